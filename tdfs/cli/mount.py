"""`tdfs mount`."""

import logging
import sys

import click
import trio

from tdfs.cli import completion
from tdfs.cli.command import command
from tdfs.cli.exits import Usage, complain, ending_signals
from tdfs.cli.options import Target
from tdfs.client.arguments import check_path
from tdfs.contents.names import normalise_directory


class Complaints(logging.Handler):
    """An errno cannot name a file or a cause, so the mount says more on standard error."""

    def emit(self, record: logging.LogRecord) -> None:
        complain(self.format(record))


@command("mount", "mkdir -p shared\ntdfs mount / shared", strict=True)
@click.argument("prefix", shell_complete=completion.names)
@click.argument("directory", metavar="DIR", shell_complete=completion.paths)
@click.option("--read-only", is_flag=True, help="Refuse every change.")
@click.option("--allow-other", is_flag=True, help="Let other users in, as far as the files' modes allow.")
async def mount(prefix: str, directory: str, read_only: bool, allow_other: bool) -> None:
    """Show the directory PREFIX at DIR, where / stands for all.

    It stays in the foreground, and unmounts on SIGINT or SIGTERM. Writes show elsewhere at fsync or close.
    """
    if sys.platform != "linux":
        raise Usage("a mount needs Linux")
    from tdfs.mount.mounting import Mount

    prefix = "" if prefix == "/" else normalise_directory(prefix)
    wanted = Mount(prefix, check_path(directory), read_only, allow_other)
    wanted.check()
    logging.getLogger("tdfs.mount").addHandler(Complaints())
    async with Target.current().open() as session:
        with trio.open_signal_receiver(*ending_signals()) as signals:
            await wanted.run(session, signals, lambda: complain(f"{prefix or '/'} is mounted at {directory}"))


COMMANDS = [mount]
