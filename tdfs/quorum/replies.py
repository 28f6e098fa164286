"""What the acceptors have answered in one Paxos round."""

from tdfs.entries import Results
from tdfs.net.group import Group
from tdfs.net.link import Link
from tdfs.net.messages import AcceptReply, Declined, Reply
from tdfs.paxos import Accepted, Ballot, Chosen, Promise, Proposer, Rejected


class Replies:
    """The replies to one request. Promises and accepts go on to the `Proposer`, which counts them."""

    __slots__ = (
        "_group",
        "_knows_recent_slot",
        "_preparing",
        "_proposer",
        "busy",
        "declined",
        "fast_chosen",
        "full",
        "learned",
        "results",
        "rival",
    )

    def __init__(self, proposer: Proposer, group: Group, knows_recent_slot: bool) -> None:
        self._proposer = proposer
        self._preparing = not proposer.prepared
        self._group = group
        self._knows_recent_slot = knows_recent_slot
        self.results: tuple[Results, ...] = ()  # Replay is deterministic, so every acceptor of a slot reports the same.
        self.fast_chosen = False
        self.busy = False  # An acceptor has said that others queue for the file.
        self.rival: Ballot | None = None  # The promise of the first acceptor that has rejected the ballot.
        self.learned: list[Chosen] = []  # Where the log ends, by each acceptor that has promised or rejected.
        self.declined = False
        self.full: list[Link] = []  # The acceptors that have declined for lack of space.

    def succeeded(self) -> bool:
        return self._proposer.prepared if self._preparing else self._proposer.in_flight is None

    def tally(self, link: Link, reply: Reply) -> bool:
        """Take one reply. Return whether the round is over."""
        if isinstance(reply, AcceptReply):
            self.results = reply.results
            self.busy |= reply.busy
            if isinstance(reply.accepted, Accepted):
                self._proposer.on_accepted(link.member.store_id, reply.accepted)
            else:
                self.fast_chosen = self._proposer.on_fast_accepted(link.member.store_id, reply.accepted)
                self.learned.append(reply.accepted.learned)
        elif isinstance(reply, Promise):
            self._proposer.on_promise(link.member.store_id, reply)
            self.learned.append(reply.learned)
        elif isinstance(reply, Rejected):
            self.rival = self.rival or reply.promised
            self.learned.append(reply.learned)
        elif isinstance(reply, Declined):
            self.declined = True
            if reply.full:
                link.full = True
                self.full.append(link)
                return self._group.lacks_space(self.full)
        if self.rival is None:
            return self.succeeded()
        # To go on through the lead, a node needs a recent slot. A newcomer must hear of one from a majority.
        return self.succeeded() or len(self.learned) >= self._group.majority or self._knows_recent_slot
