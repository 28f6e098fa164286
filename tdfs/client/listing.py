"""Listing files, by merging what a majority of every group knows."""

from collections.abc import AsyncIterator
from functools import partial

import trio

from tdfs.client.reads import read_committed
from tdfs.client.session import Session
from tdfs.client.values import Info, info_of
from tdfs.errors import Unavailable
from tdfs.net.link import Link
from tdfs.net.messages import List, Listed, Reply, Row
from tdfs.net.peers import Round
from tdfs.tasks import each


async def list_files(session: Session, prefix: str) -> AsyncIterator[Info]:
    after: str | None = ""
    while after is not None:
        page, after = await session.call(partial(_page, session, prefix, after))
        for info in page:
            yield info


async def _page(session: Session, prefix: str, after: str) -> tuple[list[Info], str | None]:
    """Return some files, and the name after which to go on if there may be more."""
    deadline = session.deadline()
    pages = await _ask_everyone(session, List(prefix, after), deadline)
    # Beyond the end of the shortest page, some coordinator's rows are not in yet.
    end = min((page.rows[-1].name for page in pages if page.more), default=None)
    rows = [row for page in pages for row in page.rows if end is None or row.name <= end]
    return await _merge(session, rows, deadline), end


async def _ask_everyone(session: Session, request: List, deadline: float) -> list[Listed]:
    peers = session.peers
    pages: dict[Link, Listed] = {}

    def covered() -> bool:
        return all(sum(link in pages for link in group.links) >= group.majority for group in peers.groups.values())

    def tally(link: Link, reply: Reply) -> bool:
        if isinstance(reply, Listed):
            pages[link] = reply
        return covered()

    session.access.lanes.notices.send_all()
    while True:
        with Round(peers, "", tally) as round:
            round.send([link for link in peers.links if link not in pages], request)
            await round.wait(min(deadline, trio.current_time() + session.host.timing.round))
        if covered():
            return list(pages.values())
        await session.host.back_off()
        if trio.current_time() >= deadline:
            missing = "; ".join(link.trouble() for link in peers.links if link not in pages)
            raise Unavailable(f"cannot list the files: no majority answered for some of them ({missing})")


async def _merge(session: Session, rows: list[Row], deadline: float) -> list[Info]:
    latest = {row.name: row for row in sorted(rows, key=lambda row: (row.name, row.slot))}
    stats = {name: row.stat for name, row in latest.items()}
    unsettled = {row.name: None for row in rows if row.highest > latest[row.name].slot or latest[row.name].voted}

    async def read(name: str) -> None:
        stats[name] = (await read_committed(session, name, deadline)).stat

    await each(read, list(unsettled))
    return [info_of(name, stat) for name, stat in stats.items() if stat.exists]
