"""The pins with which a client keeps coordinators from collecting its uploaded chunks, and the versions that it is
reading.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from typing import Self

import trio

from tdfs import limits
from tdfs.cluster.placement import place
from tdfs.cluster.view import bucket_of
from tdfs.errors import Replaced
from tdfs.net.group import Group
from tdfs.net.link import Link
from tdfs.net.messages import RenewPins
from tdfs.net.peers import Peers
from tdfs.quorum.chunks import store_on_majority


class Pins:
    """Renews all of a client's open pins at intervals, and whenever the view changes."""

    def __init__(self, peers: Peers) -> None:
        self.peers = peers
        self.open: dict[Pin, None] = {}

    async def keep(self) -> None:
        with suppress(Replaced):
            while True:
                await self.peers.wait_for_next_view(self.peers.view, self.peers.host.timing.pin_ttl / limits.HEARTBEATS)
                self._renew()

    def _renew(self) -> None:
        """Renew every pin.

        A pin on a chunk belongs to no file, so all the uploads to one group share their requests.
        """
        shared: dict[Group, tuple[str, dict[bytes, None]]] = {}
        for pin in self.open:
            if pin.plain():
                shared.setdefault(self.peers.group(pin.name), (pin.name, {}))[1].update(pin.chunks)
            else:
                pin.renew()
        for group, (name, chunks) in shared.items():
            for request in _pages(chunks, source=None):
                self.peers.tell(group.links, name, request)


def _pages(chunks: Iterable[bytes], source: str | None) -> Iterator[RenewPins]:
    pending = iter(chunks)
    while page := tuple(islice(pending, limits.PAGE_ROWS)):
        yield RenewPins(page, None, source)


class Pin:
    """A pin on some chunks, or on one version of a file. It is renewed for as long as its `with` block lasts.

    A renewal may be lost, so a writer calls `confirm` before it proposes an entry that refers to the chunks.
    """

    def __init__(self, pins: Pins, name: str, version: int | None = None) -> None:
        self._pins = pins
        self.name = name
        self._version = version
        self._since = trio.current_time()
        self._epoch = pins.peers.group(name).epoch
        self.chunks: dict[bytes, None] = {}

    def __enter__(self) -> Self:
        self._pins.open[self] = None
        self.renew()
        return self

    def __exit__(self, *exc_info: object) -> None:
        self._pins.open.pop(self, None)

    def renew(self) -> None:
        peers = self._pins.peers
        for request in self._requests(source=self.name if self._moved() else None):
            peers.tell(self._keepers(), self.name, request)

    async def confirm(self, timeout: float, *, always: bool = False) -> None:
        """Make sure that a majority still has the chunks, or raise `Unavailable`.

        A write that is proposed without its chunks would have an unknown outcome.
        """
        peers = self._pins.peers
        # A scope's claims to its chunks are kept only in memory, so restarts may have cost it those.
        if always or peers.scope or self._moved() or trio.current_time() - self._since > peers.host.timing.pin_ttl / 2:
            for request in self._requests(source=self.name):
                await store_on_majority(peers, self.name, request, trio.current_time() + timeout)

    def plain(self) -> bool:
        """Whether it is only on chunks, which are where they were sent."""
        return self._version is None and not self._moved()

    def _keepers(self) -> Sequence[Link]:
        """Return the coordinators that must hear of the pin.

        Those that are due to join the file's group copy its history ahead of the move, and trim it as members do. So
        they need a reader's pin already.
        """
        peers = self._pins.peers
        links = peers.group(self.name).links
        if self._version is None:
            return links
        target = place(bucket_of(self.name), peers.view.members, peers.view.per_file)
        return list(dict.fromkeys([*links, *(peers.links[position] for position in target)]))

    def _moved(self) -> bool:
        """Whether the file's bucket has moved.

        A move carries only the chunks that entries name, so the new group must fetch these.
        """
        return self._pins.peers.group(self.name).epoch != self._epoch

    def _requests(self, source: str | None) -> Iterator[RenewPins]:
        if self._version is not None:
            yield RenewPins((), self._version)
        yield from _pages(tuple(self.chunks), source)
