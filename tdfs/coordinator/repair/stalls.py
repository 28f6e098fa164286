"""Deciding when a catch-up does without history that it cannot copy."""

import logging
import math
from collections.abc import Set
from dataclasses import dataclass, field

import trio

from tdfs.coordinator.share import Share
from tdfs.net.link import Link
from tdfs.net.peers import Peers
from tdfs.store.replicas import Replicas

logger = logging.getLogger(__name__)


@dataclass(slots=True)
class _Stall:
    learned: int  # The slot at which the replica is stuck.
    # For each peer: the fewest bytes that an attempt has lacked, and when that figure last fell.
    progress: dict[Link, tuple[float, float]] = field(default_factory=dict)
    given_up: set[Link] = field(default_factory=set)


class Stalls:
    """Remembers the files whose catch-up keeps failing at a gap in the log, and whose history it has given up on.

    After a gap, a replica resumes at the oldest history that it can get, since a reader may need that. The history
    cannot be added later, so a failure that may pass should not cost it. But a failure that lasts must, because each
    attempt pins that history on the peer again. It would never be trimmed, and the replica would never catch up.
    """

    def __init__(self, peers: Peers, replicas: Replicas, share: Share) -> None:
        self._peers = peers
        self._replicas = replicas
        self._share = share
        self._stalls: dict[str, _Stall] = {}

    def given_up(self, name: str) -> Set[Link]:
        """Return the peers whose history of the file is not to be tried again at this gap."""
        self.forget_if_over(name)
        return self._stalls[name].given_up if name in self._stalls else frozenset()

    def give_up(self, name: str, link: Link) -> None:
        self._stall_of(name).given_up.add(link)

    def note_failure(self, name: str, link: Link, lacking: int) -> None:
        """Give up on a peer's history if the attempts at it have got no further for a while.

        `lacking` is the size of what could not be fetched or did not fit, or 0 if the attempt did not get that far.
        """
        stall, now, remaining = self._stall_of(name), trio.current_time(), lacking or math.inf
        least, since = stall.progress.setdefault(link, (remaining, now))
        if remaining < least:
            stall.progress[link] = remaining, now
        elif now >= since + self._peers.group(name).timing.background_attempt and link not in stall.given_up:
            logger.warning("cannot copy the history of %r from %s, for lack of data or of room", name, link.member.name)
            stall.given_up.add(link)

    def forget_if_over(self, name: str) -> None:
        """Forget a file's stall if the replica has got further."""
        if (stall := self._stalls.get(name)) and stall.learned != self._replicas[name].slot:
            del self._stalls[name]

    def view_changed(self) -> None:
        """Forget the files that have moved away."""
        self._stalls = {name: stall for name, stall in self._stalls.items() if self._share.keeps(name)}

    def _stall_of(self, name: str) -> _Stall:
        self.forget_if_over(name)
        return self._stalls.setdefault(name, _Stall(self._replicas[name].slot))
