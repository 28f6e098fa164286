"""Listening to a file.

The listener asks for what follows the last version that it has, so it misses and repeats nothing,
whoever answers. It asks one coordinator for the changes and the others for their version alone. So a
source that is dead, silent or lagging is left as soon as another has news.
"""

from collections import deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial
from typing import Self

import trio

from tdfs import limits
from tdfs.client.reads import read_committed, read_contents
from tdfs.client.session import Session
from tdfs.client.values import Change
from tdfs.entries import Edit
from tdfs.net.link import Link
from tdfs.net.messages import News, Poll, Reply
from tdfs.net.peers import Round
from tdfs.tasks import Signal


class Listener:
    """An endless iterator of a file's changes. A cancelled wait for the next one loses nothing."""

    def __init__(self, session: Session, name: str, after: int) -> None:
        self.version = after  # The next change is the one that follows this version.
        self._session = session
        self._name = name
        self._group = session.peers.group(name)
        self._source = self._group.by_health()[0]
        self._heard = after
        self._edits: deque[Edit] = deque()
        self._size = 0
        self._moved = Signal()  # An edit has come or gone.
        self._closed = False

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Change:
        await trio.lowlevel.checkpoint()
        while not self._edits:
            if self._closed:
                raise StopAsyncIteration
            await self._moved.wait()
        edit = self._edits.popleft()
        self._size -= len(edit.data)
        self._moved.notify()
        self.version = edit.version
        return Change(self._name, edit.version, edit.kind, edit.offset, edit.data)

    async def _run(self, scope: trio.CancelScope) -> None:
        """Stay a page ahead of the reader, and no more."""
        try:
            with scope:
                while True:
                    while self._size >= limits.PAGE_BYTES or len(self._edits) >= limits.PAGE_ROWS:
                        await self._moved.wait()
                    for edit in await self._poll():
                        assert edit.version == self._heard + 1
                        self._heard = edit.version
                        self._session.cache.apply(self._name, edit)
                        self._edits.append(edit)
                        self._size += len(edit.data)
                    self._moved.notify()
        finally:
            self._closed = True
            self._moved.notify()

    async def _poll(self) -> list[Edit]:
        peers, timing = self._session.peers, self._session.host.timing
        news: dict[Link, News] = {}

        def tally(link: Link, reply: Reply) -> bool:
            if isinstance(reply, News):
                news[link] = reply
                if reply.version > self._heard:
                    polls.wake()
            return self._source in news

        with Round(peers, self._name, tally) as polls:
            polls.send([self._source], Poll(self._heard, True), prompt=False)
            others = [link for link in self._group.links if link is not self._source]
            polls.send(others, Poll(self._heard, False), prompt=False)
            over = await polls.wait(trio.current_time() + timing.poll + timing.silence)
            if not over and not self._source.silent():
                await polls.wait_while_moving(trio.current_time() + timing.hedge)

        if self._source not in news:
            peers.ping(self._group.links)
        elif edits := news[self._source].edits:
            return edits
        if not news:
            await trio.sleep(timing.redial)
        elif ahead := [link for link, reply in news.items() if reply.version > self._heard]:
            self._session.host.counts["a listener changed its source"] += 1
            self._source = ahead[0]
            until = trio.current_time() + timing.round
            request = Poll(self._heard, True)
            reply = await peers.ask_in_turn(ahead, self._name, request, until, lambda it: isinstance(it, News))
            return reply.edits if isinstance(reply, News) else []
        return []


async def _current_version(session: Session, name: str) -> int:
    read = partial(read_committed, session, name, session.deadline())
    stat = (await read()).stat
    # With the contents as they are now, the changes keep the cache current.
    if stat.size == 0:
        session.cache.store(name, stat, b"")
    elif stat.size <= limits.READ_BYTES:
        await read_contents(session, name, read)
    return stat.version


@asynccontextmanager
async def listen(session: Session, name: str, after: int | None) -> AsyncIterator[Listener]:
    version = await session.call(partial(_current_version, session, name), name)
    listener = Listener(session, name, version if after is None else after)
    scope = trio.CancelScope()
    session.nursery.start_soon(listener._run, scope)
    session.cache.listeners[name] += 1
    try:
        yield listener
    finally:
        scope.cancel()
        session.cache.listeners[name] -= 1
        if not session.cache.listeners[name]:
            del session.cache.listeners[name]
