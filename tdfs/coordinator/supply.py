"""Chunks at a coordinator: taking them, giving them, and getting from peers what is missing or damaged."""

from collections.abc import Awaitable, Callable, Iterable
from functools import partial

import trio

from tdfs import limits
from tdfs.coordinator.site import Parked, Site
from tdfs.net.messages import Chunk, Declined, GetChunk, Gone, Hold, Kept, PutChunk, Reply
from tdfs.tasks import each


class Supply:
    def __init__(self, site: Site) -> None:
        self._site = site
        self._chunks = site.replicas.chunks
        self._in_hand = 0
        self._fetching: dict[bytes, trio.Event] = {}
        self._fetches = trio.Semaphore(limits.CLIENT_CHUNKS)

    async def bounded(self, work: Callable[[], Awaitable[Reply]]) -> Reply:
        """Run a request that holds a chunk in memory, unless too many do."""
        if self._in_hand >= limits.NODE_CHUNKS:
            return Declined()
        self._in_hand += 1
        try:
            return await work()
        finally:
            self._in_hand -= 1

    async def put(self, request: PutChunk) -> Reply:
        return Kept() if await self._chunks.save(request.chunk, request.data) else Declined()

    async def get(self, name: str, request: GetChunk) -> Reply:
        was_there = self._chunks.has(request.chunk)
        data = await self._chunks.load(request.chunk)
        if data is None and was_there:
            self._site.chores.start(("repair", request.chunk), partial(self.obtain, name, [request.chunk]))
        return Gone() if data is None else Chunk(data)

    def hold(self, name: str, request: Hold) -> Reply | Parked:
        if request.version is not None:
            self._site.compaction.lease(name, request.version)
        self._chunks.lease(request.chunks)
        if all(map(self._chunks.has, request.chunks)):
            return Kept()
        return partial(self._hold_when_obtained, request.source, request.chunks) if request.source else Gone()

    async def _hold_when_obtained(self, source: str, chunks: tuple[bytes, ...]) -> Reply:
        await self.obtain(source, chunks)
        self._chunks.lease(chunks)
        return Kept() if all(map(self._chunks.has, chunks)) else Gone()

    async def load(self, name: str, chunk: bytes) -> bytes | None:
        """Read a chunk of a file. If it is damaged, replace it first."""
        data = await self._chunks.load(chunk)
        return await self._chunks.load(chunk) if data is None and await self.obtain(name, [chunk]) else data

    async def obtain(self, name: str, chunks: Iterable[bytes]) -> bool:
        """Get the chunks that are not here from a file's group. Return whether they all are here now."""
        wanted = list(dict.fromkeys(chunks))
        pending, failed = iter(wanted), False

        async def work(_: int) -> None:
            nonlocal failed
            while not failed and (chunk := next(pending, None)):
                failed |= not await self._obtain(name, chunk)

        with self._chunks.using(wanted):
            if not all(map(self._chunks.has, wanted)):
                await each(work, range(min(len(wanted), limits.CHUNKS_AT_ONCE)))
                return all(map(self._chunks.has, wanted))
        return True

    async def _obtain(self, name: str, chunk: bytes) -> bool:
        await self._chunks.settled(chunk)
        if chunk in self._fetching:
            await self._fetching[chunk].wait()
        elif not self._chunks.has(chunk):
            self._fetching[chunk] = trio.Event()
            try:
                async with self._fetches:
                    await self._fetch(name, chunk)
            finally:
                self._fetching.pop(chunk).set()
        return self._chunks.has(chunk)

    async def _fetch(self, name: str, chunk: bytes) -> None:
        peers = self._site.peers
        links = [link for link in peers.group(name).by_health() if link is not self._site.me]
        until = trio.current_time() + self._site.host.timing.round
        if reply := await peers.ask_in_turn(links, name, GetChunk(chunk), until, Chunk):
            self._site.host.counts["fetched a chunk"] += 1
            await self._chunks.save(chunk, reply.data)
