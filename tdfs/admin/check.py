"""Comparing the replicas of each file: their state, their bytes and their keys. It is safe under load."""

from collections.abc import AsyncIterator, Callable, Hashable, Sequence
from functools import partial
from hashlib import sha256
from typing import NamedTuple, TypeVar

import trio
from msgspec.structs import replace

from tdfs import limits
from tdfs.admin.backup import filled_spans, read_keys
from tdfs.client.reading.baseline import Baseline
from tdfs.client.reading.version import VersionReader
from tdfs.client.session import Session
from tdfs.codec import encode
from tdfs.contents.names import is_directory_name
from tdfs.errors import Compacted, Unavailable
from tdfs.log import FileState
from tdfs.net.asking import ask_one
from tdfs.net.link import Link
from tdfs.net.messages import LATEST, GetSnapshot, Gone, KeyPage, ListedFile, ReadAt, ReadAtReply, Request, Snapshot
from tdfs.quorum.reader import STAT
from tdfs.runtime.tasks import each, for_each

R = TypeVar("R")


class Finding(NamedTuple):
    name: str
    problem: str


class Silent(Exception):
    """A coordinator did not give what it should have."""


class Check:
    """Compares the copies of every file, and reports each file whose copies differ. It changes nothing."""

    def __init__(self, session: Session, down: set[str], report: Callable[[Finding], object]) -> None:
        """The stores that are `down` are left out."""
        self._session = session
        self._down = down
        self._report = report
        self.files = 0

    async def run(self) -> None:
        rows = Baseline(self._session, "", everything=True).rows(whole=True)
        await for_each(self._check, rows, limits.FILES_AT_ONCE)

    async def _check(self, row: ListedFile) -> None:
        self.files += row.stat.exists and not is_directory_name(row.name)
        while True:
            group = self._session.peers.group(row.name)
            try:
                problem = await self._compare(row, [it for it in group.links if it.member.store_id not in self._down])
            except Compacted:
                snapshot = await self._session.quorum.reader.latest(row.name, STAT, self._session.deadline())
                if snapshot.stat.version > row.stat.version:
                    row = ListedFile(row.name, snapshot.slot, snapshot.slot, False, snapshot.stat)
                    continue
                problem = f"a copy lacks version {row.stat.version}, which is the latest"
            except (Silent, Unavailable) as error:
                if group.epoch != self._session.peers.group(row.name).epoch:
                    continue
                problem = str(error)
            if problem:
                self._report(Finding(row.name, problem))
            return

    async def _compare(self, row: ListedFile, links: list[Link]) -> str | None:
        name, version = row.name, row.stat.version
        source = VersionReader(self._session, name, row.slot, version, row.stat)
        with source.pin():
            async for offset, limit in _pages(source):
                request = ReadAt(row.slot, version, offset, limit)
                pages = await each(partial(self._ask, name, ReadAtReply, request), links)
                if split := _split(
                    links, [(page.stat.exists, page.stat.size, page.data, page.attrs) for page in pages]
                ):
                    return f"version {version} differs in the {limit} bytes from offset {offset}: {split}"
        snapshots = await each(partial(self._ask, name, Snapshot, GetSnapshot(LATEST)), links)
        for slot in {snapshot.chosen.slot for snapshot in snapshots}:
            alike = {link: it.state for link, it in zip(links, snapshots, strict=True) if it.chosen.slot == slot}
            if split := _split(list(alike), list(map(_agreed_part, alike.values()))):
                return f"the state after slot {slot} differs: {split}"
        if len({snapshot.state.key_horizon for snapshot in snapshots}) == 1:
            split = _split(links, await each(partial(self._keys_digest, row), links))
            later = await each(partial(self._ask, name, Snapshot, GetSnapshot(LATEST)), links) if split else []
            if split and all(snapshot.state.key_horizon == snapshots[0].state.key_horizon for snapshot in later):
                return f"the append keys up to version {version} differ: {split}"
        return None

    async def _keys_digest(self, row: ListedFile, link: Link) -> bytes:
        digest = sha256()
        async for page in read_keys(lambda it: self._ask(row.name, KeyPage, it, link), row.slot, row.stat.version):
            for use in page.uses:
                digest.update(encode(use))
        return digest.digest()

    async def _ask(self, name: str, kind: type[R], request: Request, link: Link) -> R:
        """Ask one coordinator until the timeout. One that finds a bad chunk repairs it, so a later try may work."""
        deadline = self._session.deadline()
        while trio.current_time() < deadline:
            reply = await ask_one(self._session.peers, link, name, request, deadline)
            if isinstance(reply, kind):
                return reply
            if isinstance(reply, Gone):
                raise Compacted
            if link not in self._session.peers.group(name).links:
                break
            await trio.sleep(self._session.host.timing.redial)
        raise Silent(f"{link.member.name} lags, or cannot read its copy")


async def _pages(source: VersionReader) -> AsyncIterator[tuple[int, int]]:
    yield 0, min(source.stat.size, limits.READ_BYTES)
    async for span in filled_spans(source, limits.READ_BYTES):
        for offset in span[:: limits.READ_BYTES]:
            yield offset, min(span.stop - offset, limits.READ_BYTES)


def _agreed_part(state: FileState) -> bytes:
    """Return the part of a state on which all replicas must agree.

    The first release does not note which vote was the last.
    """
    return encode(replace(state, lock=state.lock and replace(state.lock, last=False)))


def _split(links: list[Link], values: Sequence[Hashable]) -> str | None:
    """Name the sides, if there is more than one."""
    sides: dict[Hashable, list[str]] = {}
    for link, value in zip(links, values, strict=True):
        sides.setdefault(value, []).append(link.member.name)
    return " against ".join(", ".join(side) for side in sides.values()) if len(sides) > 1 else None
