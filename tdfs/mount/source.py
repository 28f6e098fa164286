"""Reading the version that an open file shows, and reading ahead in it."""

from functools import partial

import trio

from tdfs import limits
from tdfs.client.executor import Executor
from tdfs.client.pins import Pin
from tdfs.client.reading.version import VersionReader
from tdfs.client.scheduler import Job
from tdfs.mount.stored import Stored


class Source:
    """The bytes of one version. A read that is under way may outlast `close`."""

    def __init__(self, executor: Executor, stored: Stored) -> None:
        self.size = stored.stat.size
        self._executor = executor
        self._name, self._version = stored.name, stored.stat.version
        self._reader: VersionReader | None = None
        self._pin: Pin | None = None

    def offer(self, reader: VersionReader) -> None:
        """Use a reader that is at hand, with the bytes that it has brought, if it is one of this version."""
        if (reader.name, reader.version) == (self._name, self._version) and len(reader.head) <= limits.MOUNT_HEAD_BYTES:
            self._reader = reader

    def pin(self) -> None:
        """Keep the version readable until `close`, whatever becomes of the file."""
        if not self._pin and self.size > (len(self._reader.head) if self._reader else 0):
            self._pin = Pin(self._executor.session.pins, self._name, self._version).__enter__()

    async def read(self, start: int, stop: int) -> bytes:
        """Return at most `READ_BYTES`."""
        self._reader = self._reader or await self._executor.open(self._name, self._version, contents=False)
        return await self._reader.read(start, stop)

    def fetch(self, chunk: int) -> Job[bytes]:
        start = chunk * limits.CHUNK_BYTES
        return self._executor.session.start(partial(self.read, start, min(start + limits.CHUNK_BYTES, self.size)))

    def close(self) -> None:
        if self._pin:
            self._pin.__exit__()


class Streak:
    """Tells whether one reader goes through its file in order. The kernel's requests may overtake each other."""

    def __init__(self) -> None:
        self._start = self._stop = 0

    def extend(self, start: int, stop: int) -> bool:
        if abs(start - self._stop) > limits.SEQUENTIAL_BYTES:
            self._start = start
        self._stop = stop
        return stop - self._start > limits.SEQUENTIAL_BYTES


class ReadAhead:
    """The chunks that have been fetched for all the sequential readers of a mount.

    The kernel reads ahead by too little to keep three coordinators busy. When there is no room here, a reader gets just
    what it asks for, so many readers do not push out each other's chunks.
    """

    def __init__(self) -> None:
        self._chunks: dict[tuple[Source, int], tuple[Job[bytes], float]] = {}  # The least recently wanted is first.

    async def read(self, source: Source, start: int, stop: int, *, sequential: bool) -> bytes:
        pieces = []
        while start < stop:
            chunk, within = divmod(start, limits.CHUNK_BYTES)
            end = min(stop, (chunk + 1) * limits.CHUNK_BYTES)
            if sequential:
                self._ask_from(source, chunk)
            if found := self._chunks.get((source, chunk)):
                await found[0].wait()
                if found[0].error:
                    self.drop(source)
                pieces.append(found[0].outcome()[within : within + end - start])
            else:
                pieces.append(await source.read(start, end))
            start = end
        return b"".join(pieces)

    def drop(self, source: Source) -> None:
        for key in [key for key in self._chunks if key[0] is source]:
            del self._chunks[key]

    def _ask_from(self, source: Source, first: int) -> None:
        now = trio.current_time()
        self._chunks.pop((source, first - 2), None)  # A late request may still want the one in between.
        for chunk in range(first, min(first + 1 + limits.CHUNKS_AT_ONCE, -(-source.size // limits.CHUNK_BYTES))):
            found = self._chunks.pop((source, chunk), None)
            if found and not found[0].error:
                self._chunks[source, chunk] = (found[0], now)
            elif self._make_room(now):
                self._chunks[source, chunk] = (source.fetch(chunk), now)

    def _make_room(self, now: float) -> bool:
        if len(self._chunks) >= limits.READ_AHEAD_CHUNKS:
            key, (job, wanted) = next(iter(self._chunks.items()))
            if job.ended and now - wanted > limits.READ_AHEAD_IDLE:
                del self._chunks[key]
        return len(self._chunks) < limits.READ_AHEAD_CHUNKS
