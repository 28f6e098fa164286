"""Reads outside a transaction, and fetching contents through the cache."""

from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from typing import Any, Self

from tdfs import limits
from tdfs.client.scheduler import Job, expired
from tdfs.client.session import Session
from tdfs.client.writes import not_found
from tdfs.entries import Phase, Stat
from tdfs.errors import OutcomeUnknown
from tdfs.net.messages import Read, Snapshot
from tdfs.quorum.reader import STAT


async def read_committed(session: Session, name: str, deadline: float, request: Read = STAT) -> Snapshot:
    """A file that has voted may hold writes whose owner has been told "committed" already."""
    first_tx = None
    while True:
        snapshot = await session.access.reader.latest(name, request, deadline)
        lock = snapshot.lock
        if lock is None or lock.phase is not Phase.VOTED:
            return snapshot
        if first_tx not in (None, lock.tx):
            return snapshot  # It took its lock during this read, when these contents were the latest.
        first_tx = lock.tx
        session.host.counts["read a voted file"] += 1
        try:
            if not await session.resolver.settle(name, lock, deadline):
                return snapshot
        except OutcomeUnknown:
            raise session.peers.group(name).unavailable(name) from None


async def read_contents(session: Session, name: str, read: Callable[[Read], Awaitable[Snapshot]]) -> tuple[Stat, bytes]:
    """Return the contents of the state that `read` finds, moving only the bytes that the cache lacks."""
    while True:
        cached = session.cache.get(name)
        origin, known = (cached.origin, cached.data) if cached else (0, b"")
        snapshot = await read(Read(origin, len(known), limits.READ_BYTES))
        if (rest := await _read_rest(session, name, snapshot)) is not None:
            data = known[: snapshot.offset] + rest
            session.cache.store(name, snapshot.stat, data)
            return snapshot.stat, data


async def _read_rest(session: Session, name: str, snapshot: Snapshot) -> bytes | None:
    """Return the contents from the snapshot's offset on, or None if they were replaced meanwhile."""
    stat, pages = snapshot.stat, [snapshot.data]
    offset = snapshot.offset + len(snapshot.data)
    while offset < stat.size:
        request = Read(stat.origin, offset, min(stat.size - offset, limits.READ_BYTES))
        page = await session.access.reader.at_least(name, snapshot.slot, request, session.deadline())
        if page.stat.origin != stat.origin:
            return None
        pages.append(page.data)
        offset += len(page.data)
    return b"".join(pages)


class ReadJob(Job[tuple[Stat, bytes]]):
    """Reads that are all waiting when one starts share it. Without `contents`, the bytes are empty."""

    def __init__(self, session: Session, name: str, *, contents: bool) -> None:
        super().__init__()
        self._session = session
        self._name = name
        self._contents = contents
        self._deadline = session.deadline()

    def joins(self, first: Job[Any]) -> bool:
        return isinstance(first, ReadJob) and first._contents == self._contents and not expired(first._deadline)

    async def run(self, batch: Sequence[Self]) -> None:
        read = partial(read_committed, self._session, self._name, self._deadline)
        if self._contents:
            stat, data = await read_contents(self._session, self._name, read)
        else:
            stat, data = (await read()).stat, b""
        for job in batch:
            if stat.exists:
                job.succeed((stat, data))
            else:
                job.fail(not_found(self._name))
