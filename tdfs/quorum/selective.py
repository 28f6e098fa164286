"""How a proposer prepares and pauses when it knows of full disks, and so would rather adopt no value."""

import math
from functools import partial

from tdfs.codec import Malformed
from tdfs.entries import batch_grows, chunks_in_batch, decode_batch
from tdfs.limits import Timing
from tdfs.net.group import Group
from tdfs.net.link import Link
from tdfs.net.messages import Reply
from tdfs.net.peers import Peers
from tdfs.net.round import Round
from tdfs.paxos import Prepare, Promise
from tdfs.quorum.replies import Replies

_MOST_DOUBLINGS = 4  # By then the wait is longer than a round, which ends it anyway.
_PAUSE_PER_WAIT = 4  # With half of this, a dozen simulated rivals took up to three times as long to settle a slot.


class Shortage:
    """A slot that full disks have kept a proposer from finishing. The proposer drops this once the slot is chosen."""

    def __init__(self, peers: Peers, slot: int) -> None:
        self._peers = peers
        self._paused_until = -math.inf
        self.slot = slot
        self.failures = 0  # How many `Accept` rounds have failed for lack of room.

    def pause(self, now: float) -> None:
        """Pause after a lost duel. The pause grows as the prepares do, or rivals would overtake each other for ever."""
        # The host's waits do not grow with the round trips, so the pause stays below a call's default timeout.
        host = self._peers.host
        self._paused_until = now + host.random.uniform(0, _PAUSE_PER_WAIT * _patience(host.timing, self.failures))

    def holds_back(self, group: Group, now: float, *, writing: bool) -> bool:
        """Whether the pause goes on. It ends early for a write, which nobody else will make, when room is back."""
        if now >= self._paused_until or (writing and not group.seems_full()):
            return False
        if writing:
            _ask_for_room(self._peers, group)
        return True


class SelectivePrepare:
    """Counts last the promises that carry an accepted value, and the very last those whose values need the most room.

    That is safe, because any majority of promises will do, and a promise that is counted late might as well have
    arrived late. A value that only a minority had room for is then dropped, and not adopted and forced on the others.
    """

    def __init__(self, peers: Peers, group: Group, replies: Replies, failures: int) -> None:
        """Each of the earlier `failures` for lack of room doubles the wait, since the better majority may be slow.

        That holds only while the group seems full, because a long prepare is likely to be overtaken by a rival's.
        """
        self._peers = peers
        self._group = group
        self._patience = _patience(group.timing, failures if group.seems_full() else 0)
        self._replies = replies
        self._deferring = True
        self._deferred: list[tuple[Link, Promise]] = []

    def send(self, round: Round, request: Prepare) -> None:
        """Start the round, which must have been made with this object's `tally`."""
        _ask_for_room(self._peers, self._group)
        round.send(self._group.links, request)
        self._peers.timers.at(self._peers.now() + self._patience, partial(self._stop_waiting, round))

    def tally(self, link: Link, reply: Reply) -> bool:
        """Take one reply. Return whether the round is over."""
        if self._deferring and isinstance(reply, Promise) and reply.accepted:
            self._deferred.append((link, reply))
            return False
        return self._replies.tally(link, reply) or (self._replies.rival is not None and self.count_deferred())

    def count_deferred(self) -> bool:
        """Count the promises that were put off, and put off no more. Return whether they have ended the round.

        Call it when the round is over, at the latest. Any later call does nothing.
        """
        deferred, self._deferred, self._deferring = self._deferred, [], False
        over = False
        for link, promise in sorted(deferred, key=lambda pair: _cost(pair[1])):
            over |= self._replies.tally(link, promise)
        return over

    def _stop_waiting(self, round: Round) -> None:
        """Make do with the promises that have come, since the members that have not answered by now seem to be gone."""
        if self.count_deferred():
            round.wake()


def _patience(timing: Timing, failures: int) -> float:
    return timing.silence * (1 << min(failures, _MOST_DOUBLINGS))


def _ask_for_room(peers: Peers, group: Group) -> None:
    """Ping the members that were full. Their replies show when they have room again."""
    peers.ping([link for link in group.links if link.full])


def _cost(promise: Promise) -> tuple[int, bool, float, int]:
    """Rank a promise by how hard its value would be to finish on full disks.

    A member that lags comes first, because its value is for a slot that is already decided, and is not adopted.
    """
    assert promise.accepted
    try:
        batch = decode_batch(value := promise.accepted.value)
    except Malformed:  # A later release may have written it. A proposer can finish a value that it cannot read.
        return promise.learned.slot, True, math.inf, len(value)
    return promise.learned.slot, batch_grows(batch), len(chunks_in_batch(batch)), len(value)
