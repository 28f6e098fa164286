"""The Paxos proposer."""

from collections.abc import Hashable, Sequence

from tdfs.paxos.messages import (
    START,
    Accept,
    Accepted,
    Ballot,
    Chosen,
    FastAccept,
    FastAccepted,
    Prepare,
    Promise,
    Proposal,
)


def majority(group_size: int) -> int:
    return group_size // 2 + 1


def possibly_chosen(accepted: Sequence[Proposal | None]) -> Proposal | None:
    """Given what each acceptor of a majority has accepted for a slot, return the one proposal that may be chosen.

    That is the classic proposal with the highest ballot (P2c in section 2.2). A fast proposal needs every acceptor, so
    it counts only if all of these have it.
    """
    if classic := [proposal for proposal in accepted if proposal and not proposal.fast]:
        return max(classic, key=lambda proposal: proposal.ballot)
    return accepted[0] if accepted.count(accepted[0]) == len(accepted) else None


class Proposer:
    """The state of one ballot: a prepare, and then one slot after another.

    The caller sends the messages and passes the replies in. After a rejection it starts a new proposer. It must never
    give the same ballot to two proposers (section 2.5).
    """

    __slots__ = (
        "_accepted_by",
        "_fast_slots",
        "_majority",
        "_promises",
        "_size",
        "ballot",
        "chosen",
        "fast",
        "in_flight",
        "prepared",
    )

    def __init__(self, ballot: Ballot, group_size: int, chosen: Chosen = START) -> None:
        self.ballot = ballot
        self.chosen = chosen  # The latest slot that is known to be chosen.
        self.prepared = False
        self.in_flight: Accept | None = None  # The caller sends this, and sends it again, until it is chosen.
        self.fast: Proposal | None = None  # What its `FastAccept` has proposed, if it has sent one.
        self._size = group_size
        self._majority = majority(group_size)
        self._fast_slots: dict[Hashable, int] = {}  # The slot for which each acceptor has taken the fast proposal.
        self._promises: dict[Hashable, Promise] = {}
        self._accepted_by: set[Hashable] = set()

    def prepare(self) -> Prepare:
        return Prepare(self.ballot)

    def fast_accept(self, value: bytes) -> FastAccept:
        """Return a request to send in place of the first `Prepare`."""
        assert not (self.prepared or self.fast), "one ballot never carries two values for a slot"
        self.fast = Proposal(self.ballot.fast(), value)
        return FastAccept(self.ballot, value)

    def on_fast_accepted(self, acceptor: Hashable, accepted: FastAccepted) -> bool:
        """Count the reply as a promise. Return whether it has chosen the value, which all must take for one slot.

        A majority is not enough, since it has not looked at what the other acceptors hold. But a majority has prepared
        the ballot, so the caller can go on with an `Accept` if the others are slow.
        """
        if self.fast is None or accepted.ballot != self.ballot:
            return False
        self.on_promise(acceptor, Promise(self.ballot, accepted.learned, self.fast))
        self._fast_slots[acceptor] = accepted.learned.slot + 1
        slot = self.chosen.slot + 1
        if list(self._fast_slots.values()).count(slot) < self._size:
            return False
        self._choose(Chosen(slot, self.fast.ballot))
        return True

    def on_promise(self, acceptor: Hashable, promise: Promise) -> None:
        """Count a promise. With a majority the ballot is prepared, and may have an adopted value in flight."""
        if self.prepared or promise.ballot != self.ballot:
            return
        self._promises[acceptor] = promise
        if promise.learned.slot > self.chosen.slot:
            self.chosen = promise.learned
        if len(self._promises) >= self._majority:
            self.prepared = True
            self._adopt()
            self._promises.clear()

    def _adopt(self) -> None:
        """Propose the value that may be chosen already for the next slot, if there is one.

        No acceptor of the majority has accepted a later slot, so every later slot is free under this ballot.
        """
        accepted = [it.accepted if it.learned.slot == self.chosen.slot else None for it in self._promises.values()]
        if rival := possibly_chosen(accepted):
            self.propose(rival.value)

    def propose(self, value: bytes) -> None:
        """Phase 2a: put a value in flight for the next slot."""
        assert self.prepared
        assert self.in_flight is None, "one ballot never carries two values for a slot"
        self.in_flight = Accept(self.chosen, Proposal(self.ballot, value))

    def on_accepted(self, acceptor: Hashable, accepted: Accepted) -> None:
        """Count an acceptor's reply. With a majority the value is chosen, and the next slot is free."""
        if self.in_flight is None or accepted.ballot != self.ballot or accepted.slot != self.in_flight.slot:
            return
        self._accepted_by.add(acceptor)
        if len(self._accepted_by) >= self._majority:
            self._choose(Chosen(accepted.slot, self.ballot))

    def _choose(self, chosen: Chosen) -> None:
        self.chosen = chosen
        self.in_flight = None
        self._accepted_by.clear()
