"""The one-shot commands that read and write files."""

import os
from pathlib import Path

import click

from tdfs import limits
from tdfs.cli import reports
from tdfs.cli.command import command, json_option, name_argument, open_client
from tdfs.cli.exits import Usage
from tdfs.cli.options import F, Target
from tdfs.cli.streams import Output, open_input
from tdfs.client.api import Client
from tdfs.client.values import Receipt
from tdfs.errors import TooLarge

VERSION = click.IntRange(0, 2**62)

_text_argument = click.argument("text", required=False)
_file_option = click.option("--file", type=Path, metavar="PATH", help="Take the contents from a local file.")
_if_version_option = click.option("--if-version", type=VERSION, metavar="N", help="Only if the file is at version N.")


def _write_options(function: F) -> F:
    create = click.option("--create", is_flag=True, help="Create the file if it is missing.")
    return name_argument(_text_argument(_file_option(create(_if_version_option(json_option(function))))))


@command("create", "tdfs create conf/app.toml 'workers = 4'")
@name_argument
@_text_argument
@_file_option
@json_option
async def create(name: str, text: str | None, file: Path | None, as_json: bool) -> None:
    """Make a new file."""
    data = b"" if text is None and file is None else _contents(text, file)
    async with open_client() as fs:
        await _acknowledge(await fs.create(name, data), as_json)


@command("put", "tdfs put conf/app.toml --file app.toml --create")
@_write_options
async def put(
    name: str, text: str | None, file: Path | None, create: bool, if_version: int | None, as_json: bool
) -> None:
    """Replace a file's contents with TEXT, a local file or standard input."""
    data = _contents(text, file)
    async with open_client() as fs:
        await _acknowledge(await fs.put(name, data, create=create, if_version=if_version), as_json)


@command("append", "date | tdfs append events --create")
@_write_options
async def append(
    name: str, text: str | None, file: Path | None, create: bool, if_version: int | None, as_json: bool
) -> None:
    """Add TEXT, a local file or standard input to a file's end."""
    data = _contents(text, file)
    async with open_client() as fs:
        await _acknowledge(await fs.append(name, data, create=create, if_version=if_version), as_json)


@command("delete", "tdfs delete conf/app.toml")
@name_argument
@_if_version_option
@json_option
async def delete(name: str, if_version: int | None, as_json: bool) -> None:
    """Remove a file."""
    async with open_client() as fs:
        await _acknowledge(await fs.delete(name, if_version=if_version), as_json)


@command("get", "tdfs get conf/app.toml > app.toml")
@name_argument
async def get(name: str) -> None:
    """Print a file's exact bytes."""
    async with open_client() as fs:
        await Output().write(await fs.get(name))


@command("stat", "tdfs stat conf/app.toml --json")
@name_argument
@json_option
async def stat(name: str, as_json: bool) -> None:
    """Show a file's size, version, time and coordinators."""
    async with Target.current().open() as session:
        await Output().write(reports.of_stat(await Client(session).stat(name), session.peers.view).encode(as_json))


@command("ls", "tdfs ls conf/ --long")
@click.argument("prefix", default="")
@click.option("--long", is_flag=True, help="Show sizes and times too. -l for short.")
@json_option
async def ls(prefix: str, long: bool, as_json: bool) -> None:
    """List the files whose names start with PREFIX."""
    async with open_client() as fs:
        listed = (reports.of_listed(info, long) async for info in fs.list(prefix))
        await reports.print_all(Output().write, listed, as_json)


@command("listen", "tdfs listen conf/app.toml --after 3")
@name_argument
@click.option("--after", type=VERSION, metavar="N", help="Start with the change that follows version N.")
@json_option
async def listen(name: str, after: int | None, as_json: bool) -> None:
    """Print a file's changes as they come, one to a line."""
    output = Output()
    async with open_client() as fs, fs.listen(name, after=after) as changes:
        async for change in changes:
            await output.write(reports.of_change(change).encode(as_json))


def _contents(text: str | None, file: Path | None) -> bytes:
    if text is not None:
        if file:
            raise Usage("give TEXT or --file, not both")
        return os.fsencode(text)
    try:
        with open_input(file) as source:
            data = source.read(limits.WRITE_BYTES + 1)
    except OSError as error:
        raise Usage(f"cannot read {file or 'standard input'}: {error.strerror}") from None
    if len(data) > limits.WRITE_BYTES:
        raise TooLarge(f"one write holds at most {limits.WRITE_BYTES} bytes, and {file or 'the input'} has more")
    return data


async def _acknowledge(receipt: Receipt, as_json: bool) -> None:
    if as_json:
        await Output().write(reports.of_receipt(receipt).encode(as_json))


COMMANDS = [create, put, append, delete, get, stat, ls, listen]
