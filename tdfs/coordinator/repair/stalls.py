"""Deciding when a catch-up does without history that it cannot copy."""

import logging
import math
from dataclasses import dataclass

import trio

from tdfs.coordinator.share import Share
from tdfs.net.peers import Peers
from tdfs.store.replicas import Replicas

logger = logging.getLogger(__name__)


@dataclass(slots=True)
class _Stall:
    learned: int  # The slot at which the replica is stuck.
    skipped: int = 0  # The last slot that has been given up on.
    patience: float = 1.0  # The share of the full wait that the next slot gets.
    lacking: float = math.inf  # The fewest bytes that an attempt at that slot has failed to get.
    since: float = math.inf  # When the attempts at that slot last got further.


class Stalls:
    """Remembers the files whose catch-up keeps failing at a gap in the log, as it does for lack of a chunk or of room.

    After a gap, a replica resumes at the oldest history that it can get, since a reader may need that. The history
    cannot be added later, so a failure that may pass must not cost it. But a failure that lasts must, because each
    attempt pins that history on the peer again. It would never be trimmed, and the replica would never catch up.

    So a slot is given up once the attempts at it have got no further for a while. That wait halves each time, because
    one damaged chunk may spoil thousands of snapshots.
    """

    def __init__(self, peers: Peers, replicas: Replicas, share: Share) -> None:
        self._peers = peers
        self._replicas = replicas
        self._share = share
        self._stalls: dict[str, _Stall] = {}

    def first_wanted(self, name: str) -> int:
        """Return the earliest slot at which the replica should try to resume."""
        stall = self._stalls.get(name)
        return max(self._replicas[name].slot, stall.skipped if stall else 0) + 1

    def note_failure(self, name: str, slot: int, lacking: float) -> None:
        """Note that a slot, or the snapshot at that slot, could not be installed for want of `lacking` bytes."""
        now, learned = trio.current_time(), self._replicas[name].slot
        stall = self._stalls.get(name)
        if not stall or stall.learned != learned:
            stall = self._stalls[name] = _Stall(learned)
        if slot <= stall.skipped:
            return
        if lacking < stall.lacking or stall.since == math.inf:
            stall.lacking, stall.since = lacking, now
        elif now >= stall.since + stall.patience * self._peers.group(name).timing.background_attempt:
            if not stall.skipped:
                logger.warning("cannot copy slot %d of %r, so later slots are tried: check the disks", slot, name)
            self._stalls[name] = _Stall(learned, slot, stall.patience / 2)

    def forget_if_over(self, name: str) -> None:
        """Forget a file's stall if the replica has got further."""
        if (stall := self._stalls.get(name)) and stall.learned != self._replicas[name].slot:
            del self._stalls[name]

    def view_changed(self) -> None:
        """Forget the files that have moved away."""
        self._stalls = {name: stall for name, stall in self._stalls.items() if self._share.keeps(name)}
