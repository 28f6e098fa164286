"""Looking at the cluster and its logs, for operators."""

from collections.abc import AsyncIterator, Sequence
from typing import NamedTuple

import trio

from tdfs.client.arguments import not_found
from tdfs.client.session import Session
from tdfs.cluster.view import Member
from tdfs.errors import Unavailable
from tdfs.names import normalise
from tdfs.net.link import Link
from tdfs.net.messages import Fetch, Report, Slots, Status
from tdfs.paxos import Learned
from tdfs.quorum.reader import STAT
from tdfs.tasks import each


class NodeStatus(NamedTuple):
    member: Member
    report: Report | None  # None if it is down.
    problem: str | None
    seconds: float  # The round trip.


async def probe(session: Session, links: Sequence[Link]) -> list[NodeStatus]:
    timing = session.host.timing

    async def ask(link: Link) -> NodeStatus:
        until = trio.current_time() + min(session.timeout, timing.round)
        if not link.connected:
            await trio.sleep(timing.redial if link.problem else 0)
            await session.peers.ask(link, "", Status(), until)  # So that connecting is not in the figure.
        start = trio.current_time()
        reply = await session.peers.ask(link, "", Status(), until)
        seconds = trio.current_time() - start
        if isinstance(reply, Report):
            return NodeStatus(link.member, reply, None, seconds)
        return NodeStatus(link.member, None, link.problem or "no answer", seconds)

    return await each(ask, links)


async def ping(session: Session, name: str | None) -> list[NodeStatus]:
    """Probe every coordinator, the one with this name, or else those of the file with this name."""
    links: Sequence[Link] = session.peers.links
    if name is not None:
        links = [link for link in links if link.member.name == name] or session.peers.group(normalise(name)).links
    nodes = await probe(session, links)
    if not any(node.report for node in nodes):
        raise Unavailable(f"no answer ({'; '.join(link.trouble() for link in links)})")
    return nodes


async def read_log(session: Session, name: str) -> AsyncIterator[Learned | range]:
    """Yield every slot that was chosen before this call, or a range of those no longer kept. It resolves nothing."""
    last = (await session.access.reader.latest(name, STAT, session.deadline())).slot
    if not last:
        raise not_found(name)
    after = 0
    while after < last:
        page = await session.access.reader.from_any(name, last, Fetch(after, last), Slots, session.deadline())
        if not (page and page.slots):
            break
        for learned in page.slots:
            if learned.chosen.slot > after + 1:
                yield range(after + 1, learned.chosen.slot)
            yield learned
            after = learned.chosen.slot
    if after < last:
        yield range(after + 1, last + 1)
