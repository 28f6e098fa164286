"""Ballots, and the messages between proposers, acceptors and learners."""

from typing import Annotated

from msgspec import Meta

from tdfs.codec import Count, Value
from tdfs.limits import VALUE_BYTES


class Ballot(Value, frozen=True, order=True):
    """A proposal number. Ballots compare field by field.

    Each group of acceptors has its own epoch, and every ballot of a later epoch is higher. So the old group need not
    hand its promises on to the new one. A proposer's rounds start at 1, and round 0 marks a fast proposal.
    """

    epoch: Count
    round: Count
    proposer: Count

    def fast(self) -> "Ballot":
        """Return the ballot under which the value of this ballot's `FastAccept` is accepted, and perhaps chosen."""
        return Ballot(self.epoch, 0, self.proposer)


NO_BALLOT = Ballot(0, 0, 0)


class Proposal(Value, frozen=True):
    """A value, and the ballot under which it is proposed."""

    ballot: Ballot
    value: Annotated[bytes, Meta(max_length=VALUE_BYTES)]

    @property
    def fast(self) -> bool:
        """Whether no prepare came before it. It then says nothing about what earlier ballots may have chosen."""
        return not self.ballot.round

    def classic(self) -> "Proposal":
        """Return a fast proposal as an ordinary one of its epoch, for when it is known that nothing else is chosen."""
        return Proposal(Ballot(self.ballot.epoch, 1, self.ballot.proposer), self.value)


class Chosen(Value, frozen=True, tag=1):
    """A majority has accepted one value for `slot` under `ballot`, or all acceptors have if the ballot is fast.

    The proposer sends this notice to the learners (section 2.3). It leaves the value out, since most have accepted it.
    """

    slot: Count
    ballot: Ballot


START = Chosen(0, NO_BALLOT)  # Where an empty log ends.


class Prepare(Value, frozen=True, tag=2):
    """Phase 1a, for all slots at once (section 3)."""

    ballot: Ballot


class Promise(Value, frozen=True, tag=3):
    """Phase 1b. `accepted` is the acceptor's proposal for the slot that follows `learned`."""

    ballot: Ballot
    learned: Chosen
    accepted: Proposal | None


class Accept(Value, frozen=True, tag=4):
    """Phase 2a, for the slot that follows `after`. It also tells the acceptor that `after` is chosen."""

    after: Chosen
    proposal: Proposal
    # The value may be chosen already, and too few acceptors have room for it, so they are to use their reserves. Safety
    # does not depend on this flag.
    insists: bool = False

    @property
    def slot(self) -> int:
        return self.after.slot + 1


class Accepted(Value, frozen=True, tag=5):
    """Phase 2b."""

    slot: Count
    ballot: Ballot


class FastAccept(Value, frozen=True, tag=9):
    """A `Prepare` that brings a value, for whichever slot is next. An acceptor takes it if that slot is empty."""

    ballot: Ballot
    value: Annotated[bytes, Meta(max_length=VALUE_BYTES)]


class FastAccepted(Value, frozen=True, tag=65):
    """A promise of `ballot`, by an acceptor that has also taken the value for the slot that follows `learned`."""

    ballot: Ballot
    learned: Chosen


class Rejected(Value, frozen=True, tag=6):
    """The ballot is below the acceptor's promise, or the slot is decided already."""

    promised: Ballot
    learned: Chosen


class Learned(Value, frozen=True, tag=7):
    """A chosen value, which one learner passes to another."""

    chosen: Chosen
    value: bytes


class Inherited(Value, frozen=True, tag=8):
    """What an acceptor of an earlier, sealed epoch had accepted for the slot that follows `after`."""

    after: Chosen
    proposal: Proposal
