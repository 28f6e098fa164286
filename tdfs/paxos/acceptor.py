"""The acceptor, which is a learner too."""

import msgspec

from tdfs.paxos.messages import (
    NO_BALLOT,
    START,
    Accept,
    Accepted,
    Ballot,
    Chosen,
    Inherited,
    Prepare,
    Promise,
    Proposal,
    Rejected,
)


class Acceptor(msgspec.Struct, array_like=True, gc=False):
    """The caller puts this state on disk before a `Promise` or an `Accepted` leaves."""

    promised: Ballot = NO_BALLOT
    learned: Chosen = START
    accepted: Proposal | None = None  # For the slot that follows `learned`.

    def prepare(self, request: Prepare) -> Promise | Rejected:
        if request.ballot < self.promised:
            return Rejected(self.promised, self.learned)
        self.promised = request.ballot
        return Promise(request.ballot, self.learned, self.accepted)

    def rejects(self, request: Accept) -> bool:
        return request.proposal.ballot < self.promised or request.after.slot < self.learned.slot

    def accept(self, request: Accept) -> Accepted | Rejected | None:
        """Return None if this acceptor lags: it may answer once it has learned `request.after`."""
        ballot = request.proposal.ballot
        if self.rejects(request):
            return Rejected(self.promised, self.learned)
        if request.after.slot > self.learned.slot:
            return None
        self.promised = ballot
        self.accepted = request.proposal
        return Accepted(request.slot, ballot)

    def inherits(self, vote: Inherited) -> bool:
        """Whether it is later than our own. The caller has first learned `vote.after`."""
        assert vote.after.slot <= self.learned.slot
        own = self.accepted.ballot if self.accepted else NO_BALLOT
        return vote.after.slot == self.learned.slot and vote.proposal.ballot > own

    def inherit(self, vote: Inherited) -> None:
        """A new epoch opens once a majority of its acceptors have each inherited from a majority of the old."""
        if self.inherits(vote):
            self.promised = max(self.promised, vote.proposal.ballot)
            self.accepted = vote.proposal

    def value_of(self, chosen: Chosen) -> bytes | None:
        """Return the value that a notice speaks of, if it is the one accepted here.

        Once a value is chosen under a ballot, every higher ballot carries that same value.
        """
        if self.accepted and chosen.slot == self.learned.slot + 1 and self.accepted.ballot >= chosen.ballot:
            return self.accepted.value
        return None

    def learn(self, chosen: Chosen) -> None:
        """Move on. The caller has the chosen value, from `value_of` or from another learner, and keeps it."""
        assert chosen.slot > self.learned.slot
        self.promised = max(self.promised, chosen.ballot)
        self.learned = chosen
        self.accepted = None
