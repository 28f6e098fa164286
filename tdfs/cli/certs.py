"""`tdfs certs`."""

import click

COMMANDS: list[click.Command] = []
