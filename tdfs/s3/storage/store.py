"""Reading a file, deciding, and writing it, as one linearizable step."""

from collections.abc import AsyncIterable, AsyncIterator, Awaitable, Callable, Iterable
from contextlib import asynccontextmanager, suppress
from functools import partial
from typing import TypeVar
from weakref import WeakValueDictionary

import trio
from msgspec.structs import replace

from tdfs import limits
from tdfs.client.autocommit import AutocommitExecutor
from tdfs.client.executor import Executor
from tdfs.client.reading.latest import ReadJob, read_committed
from tdfs.client.reading.listing import list_files
from tdfs.client.reading.version import VersionReader
from tdfs.client.session import Session
from tdfs.client.transactions.retrying import transact
from tdfs.client.values import Info
from tdfs.client.writing.upload import Upload
from tdfs.contents.edits import Kind
from tdfs.contents.extents import Extent
from tdfs.entries import KeyUse, Write
from tdfs.errors import KeyReused, NotFound, VersionMismatch
from tdfs.net.messages import Read
from tdfs.runtime.tasks import first_of
from tdfs.s3.errors import Code, S3Error
from tdfs.s3.storage.objects import Object, Place

T = TypeVar("T")

# Given a file as it is, this returns the write to make, if any, or raises an `S3Error`. It may be called again.
Decide = Callable[[VersionReader], Write | None]

DELETE = Write(Kind.DELETE)


class Store:
    """The files of one cluster, as the operations use them. Names are taken as they are, and never normalised.

    Every write that depends on a read names the version that was read, or runs in a transaction. So the cluster decides
    each condition, and it holds across gateways and other fronts. Nothing is cached here.
    """

    def __init__(self, session: Session) -> None:
        self.session = session
        self.files = AutocommitExecutor(session)
        self._turns = WeakValueDictionary[str, trio.Lock]()

    async def open(self, place: Place, *, contents: bool = False) -> tuple[VersionReader, Object]:
        """Return the latest version of an object that must exist."""
        reader = await self.files.latest(place.name, contents=contents)
        if found := Object.found_by(reader):
            return reader, found
        await self.require_bucket(place.bucket)
        raise place.missing()

    async def look_before_writing(self, place: Place) -> VersionReader:
        """Return the latest version of a file, which may be missing. Its bucket must exist."""
        directory = f"{place.bucket}/"
        # The marker is read meanwhile. As a job, that costs far less than a nursery would.
        marker = self.session.scheduler.submit(ReadJob(self.session, directory, contents=False), (directory,))
        reader = await self.files.latest(place.name, contents=False)
        if not (reader.stat.exists or (await marker.result()).stat.exists):
            await self.require_bucket(place.bucket)
        return reader

    async def find_bucket(self, bucket: str) -> Info | None:
        """Return the bucket's marker. A directory that other fronts have only implied has version 0."""
        directory = f"{bucket}/"
        if (marker := await self.files.latest(directory, contents=False)).stat.exists:
            return marker.info
        implied = await first_of(list_files(self.session, directory, directories=True))
        return Info(directory, 0, 0, 0.0) if implied else None

    async def require_bucket(self, bucket: str) -> Info:
        if info := await self.find_bucket(bucket):
            return info
        raise no_such_bucket(bucket)

    async def change(
        self, name: str, decide: Decide, seen: VersionReader | None = None, key: str = "", digest: bytes = b""
    ) -> int | None:
        """Make the write that `decide` returns, and return its version. `seen` must have been read during this request.

        An SDK repeats a request whose outcome it does not know. If the first try has taken effect, the second would
        fail its condition, or take effect again. So a write with a `key` applies once, as an append does, and a repeat
        gets the first one's version. The `digest` stands for its contents.
        """
        try:
            return await self._change(name, decide, seen, key, digest)
        except KeyReused:
            raise _other_contents() from None
        except S3Error:
            if not (use := await self.use_of(name, key)):
                raise
        if use.digest != digest:
            raise _other_contents()
        return use.version

    async def use_of(self, name: str, key: str) -> KeyUse | None:
        read = partial(read_committed, self.session, name, self.session.deadline(), Read(key=key))
        return (await self.session.call(read)).use if key else None

    async def _change(
        self, name: str, decide: Decide, seen: VersionReader | None, key: str, digest: bytes
    ) -> int | None:
        """Write if the file is still as `decide` has seen it, and else try again.

        After a few lost races the file is locked, so that no writer starves. An `OutcomeUnknown` always comes out,
        since another try could meet this request's own write, and take it for a rival's.
        """

        async def attempt(executor: Executor, reader: VersionReader | None = None) -> int | None:
            reader = reader or await executor.latest(name, contents=False)
            if not (write := decide(reader)):
                return None
            write = replace(write, if_version=reader.stat.version, exact=True, key=key, digest=digest if key else b"")
            return (await executor.apply(name, write)).version

        async with self._turn(name) as waited:
            for tries in range(limits.OPTIMISTIC_ATTEMPTS):
                with suppress(VersionMismatch, NotFound):
                    return await attempt(self.files, None if waited or tries else seen)
            return await transact(self.session, attempt, (name,))

    async def transact(self, function: Callable[[Executor], Awaitable[T]], names: Iterable[str]) -> T:
        """Run a function on several files. It is optimistic only once, because each attempt may move many chunks."""
        return await transact(self.session, function, names, limits.VOTE_FILES, unlocked=1)

    @asynccontextmanager
    async def stage(self, name: str, pieces: AsyncIterable[bytes]) -> AsyncIterator[tuple[Extent, ...]]:
        """Upload contents for a file, and keep their chunks pinned during the block. Nothing shows without a write."""
        with Upload(self.session, name) as upload:
            offset = 0
            async for piece in pieces:
                await upload.add(offset, piece)
                offset += len(piece)
            yield await upload.finish(limits.INLINE_BYTES)

    @asynccontextmanager
    async def _turn(self, name: str) -> AsyncIterator[bool]:
        """Let this gateway's writers of a file go one by one, since all but one would lose. Yield whether it waited."""
        lock = self._turns.setdefault(name, trio.Lock())
        if waited := lock.locked():
            with trio.move_on_after(self.session.timeout) as scope:
                await lock.acquire()
            if scope.cancelled_caught:
                raise S3Error(Code.SLOW_DOWN, "Earlier writes to this key have taken all the time.")
        else:
            lock.acquire_nowait()
        try:
            yield waited
        finally:
            lock.release()


def no_such_bucket(bucket: str) -> S3Error:
    return S3Error(Code.NO_SUCH_BUCKET, f"The bucket {bucket[:300]!r} does not exist.")


def _other_contents() -> S3Error:
    return S3Error(Code.INVALID_REQUEST, "An earlier request with this amz-sdk-invocation-id had other contents.")
