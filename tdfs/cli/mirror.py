"""`tdfs mirror`."""

import click

COMMANDS: list[click.Command] = []
