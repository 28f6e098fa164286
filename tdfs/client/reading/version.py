"""Reading one version of a file, from any coordinator that still keeps it."""

from collections import deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial
from typing import Self, TypeVar

from msgspec import Struct

from tdfs import limits
from tdfs.client.pins import Pin
from tdfs.client.scheduler import Job
from tdfs.client.session import Session
from tdfs.client.values import Info, info_of
from tdfs.contents.attrs import Attrs
from tdfs.contents.edits import Stat
from tdfs.contents.extents import Extent, inline
from tdfs.contents.layout import Layout
from tdfs.errors import Compacted, Error, TooLarge
from tdfs.net.messages import Chunk, ExtentPage, GetChunk, GetExtents, ReadAt, ReadAtReply, Request

R = TypeVar("R")


class VersionReader(Struct, frozen=True):
    """Reads ranges of one stored version, perhaps with a transaction's own writes on top.

    A version never changes, so any one coordinator that has learned `slot` can answer.
    """

    session: Session
    name: str
    slot: int  # A slot by which the version exists.
    version: int
    stat: Stat  # The file as it is with `writes` on top.
    head: bytes = b""  # The start of the stored version, as far as it is at hand.
    writes: Layout | None = None
    attrs: Attrs = ()

    @property
    def info(self) -> Info:
        return info_of(self.name, self.stat, self.attrs)

    def span(self, offset: int, length: int | None) -> range:
        size = self.stat.size
        return range(min(offset, size), size if length is None else min(offset + length, size))

    def pin(self) -> Pin:
        return Pin(self.session.pins, self.name, self.version)

    def at_hand(self, span: range) -> bytes | None:
        """Return the bytes of a range, if that takes no request."""
        if self.writes is None:
            return self.head[span.start : span.stop] if span.stop <= len(self.head) or not span else None
        parts = self._parts(span.start, span.stop)
        if any(part.stop > len(self.head) if isinstance(part, range) else part.chunk for part in parts):
            return None
        return b"".join(self.head[part.start : part.stop] if isinstance(part, range) else part.read() for part in parts)

    async def read(self, start: int, stop: int) -> bytes:
        """Return the bytes of a range, which is at most `READ_BYTES` long."""
        if (data := self.at_hand(range(start, stop))) is not None:
            return data
        parts = self._parts(start, stop)
        async with self.session.transfers:
            stored = [part for part in parts if isinstance(part, range)]
            first = stored[0].start if stored else 0
            page = (await self.page(first, stored[-1].stop - first)).data if stored else b""
            pieces = []
            chunk, data = None, b""
            for part in parts:
                if isinstance(part, range):
                    pieces.append(page[part.start - first : part.stop - first])
                    continue
                if part.chunk and part.chunk != chunk:
                    chunk, data = part.chunk, (await self._ask(GetChunk(part.chunk), Chunk)).data
                pieces.append(part.read(data))
        return b"".join(pieces)

    async def page(self, offset: int, limit: int) -> ReadAtReply:
        """Return bytes of the stored version, and its stat."""
        return await self._ask(ReadAt(self.slot, self.version, offset, limit), ReadAtReply, offset // limits.READ_BYTES)

    async def extents(self, start: int, turn: int = 0) -> list[Extent]:
        """Return the first few extents from an offset on. Each `turn` prefers another coordinator's."""
        extents: list[Extent] = []
        if not self.writes and self.stat.size == len(self.head) <= limits.INLINE_BYTES:
            return list(inline(start, self.head[start:]))
        for part in self.writes.parts(start, self.stat.size) if self.writes else [range(start, self.stat.size)]:
            if isinstance(part, Extent):
                extents.append(part)
            elif not extents:
                return (
                    await self._ask(GetExtents(self.slot, self.version, part.start, part.stop), ExtentPage, turn)
                ).extents
            if isinstance(part, range) or len(extents) >= limits.PAGE_ROWS:
                break
        return extents

    def gone(self) -> Error:
        return Compacted(f"version {self.version} of {self.name} is no longer kept")

    def _parts(self, start: int, stop: int) -> list[Extent | range]:
        return list(self.writes.parts(start, stop)) if self.writes else [range(start, stop)]

    async def _ask(self, request: Request, kind: type[R], turn: int = 0) -> R:
        reader = self.session.quorum.reader
        reply = await reader.from_any(self.name, self.slot, request, kind, self.session.deadline(), turn=turn)
        if reply is None:
            raise self.gone()
        return reply


class Stream:
    """The bytes of one version, in order and in pieces. It stays a few pieces ahead of its reader."""

    def __init__(self, source: VersionReader, span: range) -> None:
        self.info: Info = source.info
        self._source = source
        self._unasked = span
        self._asked: deque[Job[bytes]] = deque()
        self._pin = source.pin()

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> bytes:
        if not self._asked:
            raise StopAsyncIteration
        await self._asked[0].wait()  # A cancelled wait loses nothing.
        data = self._asked[0].outcome()
        self._asked.popleft()
        self._ask_ahead()
        return data

    async def _open(self) -> None:
        """Pin the version if it takes several reads, and wait for the first piece, which shows that the pin came in
        time.
        """
        if len(self._unasked) > limits.READ_BYTES and self._unasked.stop > len(self._source.head):
            self._pin.__enter__()
        self._ask_ahead()
        if self._asked:
            await self._asked[0].result()

    def _close(self) -> None:
        self._pin.__exit__()
        self._unasked = range(0)
        while self._asked:
            self._asked.pop().abandon()

    def _ask_ahead(self) -> None:
        while self._unasked and len(self._asked) < limits.CHUNKS_AT_ONCE:
            # Pieces are aligned with the chunks of a file that was put whole, so that each chunk is read once.
            piece = self._unasked[: limits.READ_BYTES - self._unasked.start % limits.READ_BYTES]
            self._unasked = self._unasked[len(piece) :]
            self._asked.append(self._source.session.start(partial(self._source.read, piece.start, piece.stop)))


@asynccontextmanager
async def open_stream(source: VersionReader, span: range) -> AsyncIterator[Stream]:
    stream = Stream(source, span)
    try:
        await stream._open()
        yield stream
    finally:
        stream._close()


async def read_whole(source: VersionReader, span: range | None = None) -> bytes:
    """Return a range of the version as one value, or by default all of it."""
    span = source.span(0, None) if span is None else span
    if len(span) > limits.GET_BYTES:
        raise TooLarge(f"{source.name} is too large to get whole: stream it, or get a range of it")
    if (data := source.at_hand(span)) is not None:
        return data
    async with open_stream(source, span) as stream:
        data = b"".join([piece async for piece in stream])
    if len(data) == source.stat.size and source.writes is None:
        source.session.cache.store(source.name, source.stat, data)
    return data
