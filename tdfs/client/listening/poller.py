"""Following one file's changes."""

import math
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from functools import partial

import trio

from tdfs import limits
from tdfs.client.listening.listener import Deliver, Listener, filled_by
from tdfs.client.reading.latest import find_version, read_committed
from tdfs.client.reading.version import VersionReader, read_whole
from tdfs.client.session import Session, SharedPoll
from tdfs.client.values import Change
from tdfs.errors import Compacted, Unavailable
from tdfs.net.link import Link
from tdfs.net.messages import Delta, Gone, Poll, PollReply, Reply
from tdfs.net.round import Round
from tdfs.runtime.events import Event


class FilePoller:
    """Polls a file's coordinators, and delivers its changes in order.

    It always asks for what follows the last version that it has delivered, so it misses and repeats nothing, whoever
    answers. It asks one coordinator, the source, for the changes, and the others only for their version. So it leaves a
    source that is dead, silent or lagging as soon as another coordinator has news.
    """

    def __init__(self, session: Session, name: str, after: int) -> None:
        self._session = session
        self._name = name
        self._source = session.peers.group(name).by_health()[0]
        self.delivered = after

    async def follow(self, deliver: Deliver, until: float = math.inf) -> None:
        """Deliver the changes, at least up to the version `until`."""
        while self.delivered < until:
            for delta in await self._news():
                assert delta.stat.version == self.delivered + 1
                change = await change_of(self._session, self._name, delta)
                self._session.cache.apply(self._name, delta.stat, delta.offset, change.data)
                self.delivered += 1
                await deliver(change)

    async def _news(self) -> list[Delta]:
        """Return the next changes, if any came.

        A client's pollers that have come equally far in a file share one poll.
        """
        polls, place = self._session.polls, (self._name, self.delivered)
        if shared := polls.get(place):
            await shared.over.wait()
            return shared.deltas
        polls[place] = shared = SharedPoll()
        try:
            shared.deltas = await self._poll()
            return shared.deltas
        finally:
            del polls[place]
            shared.over.notify()

    async def _poll(self) -> list[Delta]:
        peers, timing = self._session.peers, self._session.timing(self._name)
        group = peers.group(self._name)
        if self._source not in group.links:
            self._source = group.by_health()[0]
        ahead: list[Link] = []
        replies: dict[Link, PollReply | Gone] = {}

        def tally(link: Link, reply: Reply) -> bool:
            if isinstance(reply, PollReply | Gone):
                replies[link] = reply
                if isinstance(reply, Gone) or reply.version > self.delivered:
                    ahead.append(link)
                    polls.wake()
            return self._source in replies

        with Round(peers, self._name, tally) as polls:
            polls.send([self._source], Poll(self.delivered, True), prompt=False)
            others = [link for link in group.links if link is not self._source]
            polls.send(others, Poll(self.delivered, False), prompt=False)
            over = await polls.wait(trio.current_time() + timing.poll + timing.silence)
            if not over and not self._source.silent():
                await polls.wait_while_moving(trio.current_time() + timing.hedge)

        reply = replies.get(self._source)
        if isinstance(reply, PollReply) and reply.deltas:
            return reply.deltas
        if polls.outdated:
            return []
        if reply is None:
            peers.ping(group.links)
        if not replies:
            await trio.sleep(timing.redial)
        return await self._change_source(ahead[0]) if ahead else []

    async def _change_source(self, link: Link) -> list[Delta]:
        self._session.host.counts[Event.LISTENER_CHANGED_SOURCE] += 1
        self._source = link
        reader, until = self._session.quorum.reader, trio.current_time() + self._session.timing(self._name).round
        try:
            news = await reader.from_any(self._name, 0, Poll(self.delivered, True), PollReply, until, first=link)
        except Unavailable:
            return []
        if news is None:
            raise Compacted(f"the changes to {self._name} after version {self.delivered} are no longer kept")
        return news.deltas


async def change_of(session: Session, name: str, delta: Delta) -> Change:
    """Turn a delta into a change.

    Bytes that the delta lacks are read, for as long as that takes, unless they are too many.
    """
    stat, data = delta.stat, delta.data
    while data is None and delta.length <= limits.CHANGE_BYTES:
        source = VersionReader(session, name, 0, stat.version, stat)
        with suppress(Unavailable):
            data = await read_whole(source, source.span(delta.offset, delta.length))
    return Change(name, stat.version, stat.shown_kind, delta.offset, data, delta.length, stat.size)


@asynccontextmanager
async def listen(session: Session, name: str, after: int | None) -> AsyncIterator[Listener]:
    read = partial(read_committed, session, name, session.deadline())
    # Read the contents first, so that the changes can keep the cache current.
    source = await session.call(partial(find_version, session, name, read, contents=True), name)
    if source.stat.size <= limits.CACHED_FILE_BYTES:
        with suppress(Compacted):
            await read_whole(source)
    start = source.version if after is None else after or session.peers.view.generation.base

    async def due() -> dict[str, int]:
        version = (await read_committed(session, name, session.deadline())).stat.version
        return {name: version} if version > start else {}

    with session.cache.favouring(name):
        async with filled_by(session, Listener(due, start), FilePoller(session, name, start).follow) as listener:
            yield listener
