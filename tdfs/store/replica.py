"""One coordinator's copy of one file, in memory."""

from tdfs import limits
from tdfs.codec import Value
from tdfs.entries import Edit, Phase, Results, decode_batch
from tdfs.log import FileState, Step, replay
from tdfs.paxos import Accept, Accepted, Acceptor, Learned, Rejected


class Slot(Value, frozen=True):
    """A learned slot, with the edits that replay made of it."""

    learned: Learned
    edits: list[Edit]


class Replica:
    __slots__ = ("_foreseen", "acceptor", "name", "recent", "state", "stored")

    def __init__(self, name: str, acceptor: Acceptor, state: FileState, *, stored: bool) -> None:
        self.name = name
        self.acceptor = acceptor
        self.state = state  # After the last learned slot.
        self.stored = stored  # It has a row.
        self.recent: list[Slot] = []  # Learned, and not folded yet.
        self._foreseen: tuple[bytes, Step] | None = None  # The accepted value, replayed.

    @property
    def slot(self) -> int:
        return self.acceptor.learned.slot

    @property
    def highest(self) -> int:
        return self.acceptor.learned.slot + (self.acceptor.accepted is not None)

    @property
    def voted(self) -> bool:
        return self.state.lock is not None and self.state.lock.phase is Phase.VOTED

    @property
    def unfinished(self) -> bool:
        """Whether the coordinator has work to do here, even if nobody asks for the file again."""
        state = self.state
        return bool(self.acceptor.accepted or state.lock or state.commits or len(state.senders) > limits.KEPT_SENDERS)

    def accept(self, request: Accept) -> tuple[Accepted, tuple[Results, ...]] | Rejected | None:
        value = request.proposal.value
        batch = decode_batch(value)  # A value that cannot be replayed must never be accepted.
        reply = self.acceptor.accept(request)
        if not isinstance(reply, Accepted):
            return reply
        step = replay(self.state, request.slot, batch)
        self._foreseen = (value, step)
        return reply, step.results

    def learn(self, learned: Learned) -> None:
        assert learned.chosen.slot == self.slot + 1
        if self._foreseen and self._foreseen[0] is learned.value:
            step = self._foreseen[1]
        else:
            step = replay(self.state, learned.chosen.slot, decode_batch(learned.value))
        self.acceptor.learn(learned.chosen)
        self.state = step.state
        self.recent.append(Slot(learned, step.edits))
        self._foreseen = None

    def recent_contents(self) -> tuple[int, list[bytes]]:
        """Return the offset at which the folded contents stop counting, and the pieces from there on."""
        start = self.state.stat.size
        pieces: list[bytes] = []
        for slot in reversed(self.recent):
            for edit in reversed(slot.edits):
                start = edit.offset
                pieces.append(edit.data)
                if start == 0:
                    return 0, pieces[::-1]
        return start, pieces[::-1]
