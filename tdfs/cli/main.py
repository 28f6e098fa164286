"""`tdfs`, and its two commands that start a shell. The shell is imported only when it is needed."""

import gc
import os
import signal
from pathlib import Path

import click
import trio

from tdfs.cli import certs, cluster, familiar, files, keys, locks, members, mirror, mount, recovery, revoke, transfers
from tdfs.cli.command import StrictCommand
from tdfs.cli.exits import Exit, Usage, complain, run_program
from tdfs.cli.options import PATH, Target, connection_options, timeout_option
from tdfs.cli.streams import STDIN
from tdfs.cluster.address import Address
from tdfs.runtime.host import Host

_S3_PORT = 7480
_MODULES = (files, familiar, transfers, mirror, mount, locks, cluster, members, recovery, certs, revoke, keys)
_SUBJECTS = {
    "Reading files": "get get-many cat stat exists ls du history listen watch",
    "Writing files": "create put append write truncate set-attrs",
    "Moving and removing files": "cp mv rm mkdir rmdir copy concat rename delete",
    "Local files": "upload download mirror mount",
    "Locks": "lock locks",
    "Shells": "shell local help",
    "Running a cluster": "status ping log check member settings upgrade abort certs revoke keys",
    "Backup and recovery": "backup restore recover reinstate",
}


class GroupBySubject(click.Group):
    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for subject, names in _SUBJECTS.items():
            with formatter.section(subject):
                rows = [(f"{it:<9}", self.commands[it].get_short_help_str(limit=200)) for it in names.split()]
                formatter.write_dl(rows)

    def get_help_option_names(self, ctx: click.Context) -> list[str]:
        return ["-h", "--help"]


@click.group(cls=GroupBySubject, commands=[command for module in _MODULES for command in module.COMMANDS])
@connection_options
@click.version_option(package_name="tdfs")
def tdfs() -> None:
    """A replicated file store with transactions.

    Exit status: 0 done, 1 refused, 2 usage, 3 unavailable and certainly not done, 4 outcome unknown.
    """


@tdfs.command("help", cls=StrictCommand, epilog="\b\nExample:\n  tdfs help put")
@click.argument("words", nargs=-1, metavar="[COMMAND]")
def show_help(words: tuple[str, ...]) -> None:
    """Show this help, or that of one command."""
    context = click.get_current_context().find_root()
    for word in words:
        if not (found := getattr(context.command, "commands", {}).get(word)):
            raise Usage(f"there is no command {word[:40]!r}: `tdfs help` lists them")
        context = click.Context(found, context, word)
    click.echo(context.get_help())


@tdfs.command(cls=StrictCommand, epilog="\b\nExample:\n  echo 'put --create f1 hello' | tdfs shell")
@click.argument("script", required=False, type=PATH)
@connection_options
def shell(script: Path | None) -> int:
    """Open the shell, or run SCRIPT or piped input."""
    from tdfs.cli.shell.start import run_shell

    target = Target.current()
    return trio.run(run_shell, target.host(), target.seeds(), target.timeout, script)


@tdfs.command(cls=StrictCommand, epilog="\b\nExample:\n  tdfs local --dir /tmp/cluster --serve")
@click.option("--dir", "path", type=PATH, default="data/local", metavar="DIR", show_default=True, help="For the data.")
@click.option("--port", type=click.IntRange(1, 65535), default=7401, metavar="N", help="The first. [default: 7401]")
@click.option("--coordinators", type=click.IntRange(1, 100), metavar="N", help="[default: 3, or as in DIR]")
@click.option("--per-file", type=click.Choice([1, 3, 5]), help="Copies of each file. [default: 3, or as in DIR]")
@click.option("--twopc", type=click.IntRange(0, 100), default=2, metavar="N", help="twopc nodes. [default: 2]")
@click.option("--serve", is_flag=True, help="Keep the nodes up without a shell.")
@timeout_option
@click.argument("script", required=False, type=PATH)
@click.option("--s3", is_flag=True, help="Also run an S3 gateway, and print a key for it.")
@click.option("--s3-port", type=click.IntRange(1, 65535), metavar="N", help=f"Implies --s3. [default: {_S3_PORT}]")
def local(
    path: Path,
    port: int,
    coordinators: int | None,
    per_file: int | None,
    twopc: int,
    serve: bool,
    script: Path | None,
    s3: bool,
    s3_port: int | None,
) -> int:
    """Run a cluster on this machine, and a shell on it. Its data stays between runs."""
    from tdfs.admin.local_cluster import LOOPBACK, local_config, run_cluster
    from tdfs.cli.shell.start import open_script, run_shell

    if script:
        open_script(script).close()
    gateway = Address(LOOPBACK, s3_port or _S3_PORT) if s3 or s3_port else None
    with run_cluster(path, local_config(path, port, coordinators, per_file), twopc, gateway) as nodes:
        for node in trio.run(nodes.ready):
            if node.problem:
                complain(node.problem)
        if gateway:
            heading, *commands = trio.run(keys.advice_for_local_gateway, nodes.addresses, gateway)
            complain(heading)
            click.echo("\n".join(commands), err=True)
        running = f"a local cluster is running at {','.join(map(str, nodes.addresses))}, with its data in {path}"
        if os.isatty(STDIN) and not (script or serve):
            complain(running)
        status: int = Exit.DONE
        if script or not serve:
            status = trio.run(run_shell, Host(), nodes.addresses, Target.current().timeout, script)
        if serve and status == Exit.DONE:
            trio.run(_serve, running)
        return status


async def _serve(announcement: str) -> None:
    with trio.open_signal_receiver(signal.SIGINT, signal.SIGTERM) as signals:
        complain(announcement)  # Only now, since whoever waits for it may send a signal at once.
        await anext(signals)


def main() -> None:
    gc.freeze()  # Or the exit would spend a tenth of a short command's time on collecting what was imported.
    run_program(tdfs, "tdfs")
