"""The leases by which a client keeps the chunks that it has uploaded, and the versions that it is reading."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Self

import trio

from tdfs import limits
from tdfs.errors import Replaced
from tdfs.net.messages import Hold
from tdfs.net.peers import Peers


class Holds:
    def __init__(self, peers: Peers) -> None:
        self.peers = peers
        self.open: dict[Lease, None] = {}

    async def keep(self) -> None:
        with suppress(Replaced):
            while True:
                await self.peers.outlast(self.peers.view, self.peers.host.timing.lease / limits.HEARTBEATS)
                for lease in self.open:
                    lease.renew()


class Lease:
    """It is renewed for as long as its `with` block lasts."""

    def __init__(self, holds: Holds, name: str, version: int | None = None) -> None:
        self._holds = holds
        self._name = name
        self._version = version
        self._since = trio.current_time()
        self._epoch = holds.peers.group(name).epoch
        self.chunks: dict[bytes, None] = {}

    def __enter__(self) -> Self:
        self._holds.open[self] = None
        self.renew()
        return self

    def __exit__(self, *exc_info: object) -> None:
        self._holds.open.pop(self, None)

    def renew(self) -> None:
        peers = self._holds.peers
        for request in self._requests(source=self._name if self._moved() else None):
            peers.tell(peers.group(self._name).links, self._name, request)

    async def confirm(self, timeout: float, *, always: bool = False) -> None:
        """Raise `Unavailable` if the chunks may be gone. Proposing them all the same would leave a doubt."""
        peers = self._holds.peers
        if always or self._moved() or trio.current_time() - self._since > peers.host.timing.lease / 2:
            for request in self._requests(source=self._name):
                await peers.have_kept(self._name, request, trio.current_time() + timeout)

    def _moved(self) -> bool:
        """No move carries a chunk that no entry names yet, so the new group has to be told to fetch it."""
        return self._holds.peers.group(self._name).epoch != self._epoch

    def _requests(self, source: str | None) -> Iterator[Hold]:
        chunks = tuple(self.chunks)
        if self._version is not None:
            yield Hold((), self._version)
        for start in range(0, len(chunks), limits.PAGE_ROWS):
            yield Hold(chunks[start : start + limits.PAGE_ROWS], None, source)
