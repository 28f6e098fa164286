"""One coordinator's copy of one file, in memory."""

from collections.abc import Callable

from tdfs import limits
from tdfs.codec import Value
from tdfs.contents.edits import Edit
from tdfs.contents.layout import Layout
from tdfs.contents.names import is_directory_name
from tdfs.entries import Batch, KeyUse, Phase, Results, chunks_in, chunks_in_batch, decode_batch
from tdfs.log import FileState, Step, replay
from tdfs.paxos import Accept, Accepted, Acceptor, Chosen, FastAccept, FastAccepted, Learned, Promise, Rejected

# Given a name, a key and a version, finds the key's latest checkpointed use up to that version.
StoredKeys = Callable[[str, str, int], KeyUse | None]


class Slot(Value, frozen=True):
    """A learned slot, with the edits that replay made of it."""

    learned: Learned
    edits: list[Edit]


class LogSnapshot(Value, frozen=True):
    """A snapshot of a log, without its contents and keys."""

    chosen: Chosen
    state: FileState


class Recent:
    """What a replica has learned since its last checkpoint. `start` and `base` describe the file at that checkpoint."""

    __slots__ = ("_laid", "_layout", "base", "key_horizon", "keys", "slots", "start")

    def __init__(self, chosen: Chosen, checkpointed: FileState) -> None:
        self.start = LogSnapshot(chosen, checkpointed)
        self.base = checkpointed.stat
        self.key_horizon = checkpointed.key_horizon
        self.slots: list[Slot] = []
        self.keys: dict[str, KeyUse] = {}
        self._layout: Layout | None = None
        self._laid = 0  # How many of the slots `_layout` covers.

    def layout(self) -> Layout:
        """Return the recent edits as a layout. It is worked out only on demand, since most versions are never read."""
        self._layout = self._layout or Layout(self.base.size)
        if self._laid < len(self.slots):
            self._layout.apply_all([edit for slot in self.slots[self._laid :] for edit in slot.edits])
            self._laid = len(self.slots)
        return self._layout


class Replica:
    """One file's acceptor, and its state after the last learned slot.

    An accepted value is replayed at once, so that the reply can carry its results. That replay takes effect only if the
    value is chosen. Change a replica only through `Replicas`, which journals each change.
    """

    __slots__ = (
        "_speculation",
        "_stored_keys",
        "acceptor",
        "base_data",
        "base_run",
        "name",
        "name_bytes",
        "recent",
        "state",
        "stored",
    )

    def __init__(
        self,
        name: str,
        acceptor: Acceptor,
        state: FileState,
        keys: StoredKeys,
        *,
        stored: bool,
        base_run: int = 0,
        base_data: bytes = b"",
    ) -> None:
        self.name = name
        self.name_bytes = len(name.encode())
        self.acceptor = acceptor
        self.state = state
        self.stored = stored  # Whether the file has a row in the table `files`.
        self.base_run = base_run  # The number of the run that made its checkpointed version, or 0 if that is very old.
        self.base_data = base_data  # The contents of that version, if they lie in the file's row and not in pieces.
        self.recent = Recent(acceptor.learned, state)
        self._stored_keys = keys
        self._speculation: tuple[bytes, Step] | None = None  # The accepted value, replayed.

    @property
    def slot(self) -> int:
        """The last learned slot."""
        return self.acceptor.learned.slot

    @property
    def highest(self) -> int:
        """The last slot that is learned or has an accepted value."""
        return self.acceptor.learned.slot + (self.acceptor.accepted is not None)

    @property
    def voted(self) -> bool:
        return self.state.lock is not None and self.state.lock.phase is Phase.VOTED

    @property
    def live(self) -> bool:
        """Whether a listing must hear of the file: it exists, or a write that is under way may make it exist."""
        return self.state.stat.exists or self.acceptor.accepted is not None or self.voted

    @property
    def beyond_first_level(self) -> bool:
        """Whether a backup by the first release would miss something here, or keep a leased file for good."""
        return bool(self.state.attrs or self.state.term) or (self.live and is_directory_name(self.name))

    @property
    def unfinished(self) -> bool:
        """Whether the coordinator has work to do here, even if nobody asks for the file again."""
        state = self.state
        pending = self.acceptor.accepted or state.lock or state.commits or state.term or state.waiters
        return bool(pending) or len(state.senders) > limits.KEPT_SENDERS

    @property
    def takes_space(self) -> bool:
        """Whether more than a row would be freed if the file turned out to be deleted."""
        return bool(self.state.stat.size or self.state.voted or self.acceptor.accepted)

    def holds(self, slot: int, value: bytes) -> bool:
        """Whether the value is accepted here for that slot, so that room has been kept for it already."""
        accepted = self.acceptor.accepted
        return accepted is not None and slot == self.slot + 1 and accepted.value == value

    def state_if_chosen(self) -> FileState | None:
        """Return the state that the accepted value leads to, if that is at hand."""
        return self._speculation[1].state if self._speculation else None

    def open_chunks(self) -> list[bytes]:
        """Return the chunks of the accepted value and of the open vote."""
        accepted = self.acceptor.accepted
        return chunks_in(self.state.voted) + (chunks_in_batch(decode_batch(accepted.value)) if accepted else [])

    def last_use(self, key: str) -> KeyUse | None:
        recent = self.recent
        return recent.keys.get(key) or self._stored_keys(self.name, key, recent.base.version)

    def accept(self, request: Accept, batch: Batch) -> tuple[Accepted, tuple[Results, ...]] | Rejected | None:
        """Apply the acceptor's rule, and replay the value if it is accepted.

        `batch` is the decoded value. The caller decodes it first, because a value that cannot be replayed must never be
        accepted.
        """
        reply = self.acceptor.accept(request)
        if not isinstance(reply, Accepted):
            return reply
        return reply, self._speculate(request.proposal.value, batch)

    def fast_accept(
        self, request: FastAccept, batch: Batch
    ) -> tuple[FastAccepted, tuple[Results, ...]] | Promise | Rejected:
        """Like `accept`, but the value may earn only a promise."""
        reply = self.acceptor.fast_accept(request)
        if not isinstance(reply, FastAccepted):
            return reply
        return reply, self._speculate(request.value, batch)

    def _speculate(self, value: bytes, batch: Batch) -> tuple[Results, ...]:
        step = replay(self.state, self.acceptor.learned.slot + 1, batch, self.last_use)
        self._speculation = (value, step)
        return step.results

    def learn(self, learned: Learned) -> None:
        assert learned.chosen.slot == self.acceptor.learned.slot + 1
        if self._speculation and self._speculation[0] is learned.value:
            step = self._speculation[1]
        else:
            step = replay(self.state, learned.chosen.slot, decode_batch(learned.value), self.last_use)
        self.acceptor.learn(learned.chosen)
        self.state = step.state
        self._speculation = None
        self.recent.slots.append(Slot(learned, step.effects.edits))
        self.recent.keys |= step.effects.keys
