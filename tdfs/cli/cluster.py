"""The one-shot commands that look at the cluster."""

import click

from tdfs.cli import reports
from tdfs.cli.command import command, json_option, name_argument
from tdfs.cli.exits import Exit
from tdfs.cli.options import Target
from tdfs.cli.streams import Output
from tdfs.client.inspection import NodeStatus, covered, ping, probe, read_log
from tdfs.client.session import Session


@command("status", "tdfs status")
@json_option
async def status(as_json: bool) -> int:
    """Show each node, up or down.

    The exit status is 0 if all are up, 1 if some are down, and 3 if some files have no majority.
    """
    async with Target.current().open() as session:
        nodes = await probe(session, session.peers.links)
        await Output().write(reports.of_status(session.peers.view, nodes).encode(as_json))
        return _health(session, nodes)


def _health(session: Session, nodes: list[NodeStatus]) -> Exit:
    if all(node.report for node in nodes):
        return Exit.DONE
    return Exit.REFUSED if covered(session, nodes) else Exit.UNAVAILABLE


@command("ping", "tdfs ping c1")
@click.argument("name", required=False)
@json_option
async def ping_nodes(name: str | None, as_json: bool) -> None:
    """Time a round trip to every coordinator, to the one with this NAME, or to those of this file."""
    async with Target.current().open() as session:
        await Output().write(reports.of_pings(await ping(session, name)).encode(as_json))


@command("log", "tdfs log conf/app.toml")
@name_argument
@json_option
async def log(name: str, as_json: bool) -> None:
    """Show a file's raw entries, each with its slot and the role that wrote it."""
    async with Target.current().open() as session:
        entries = (entry async for slot in read_log(session, name) for entry in reports.of_slot(slot))
        await reports.print_all(Output().write, entries, as_json)


COMMANDS = [status, ping_nodes, log]
