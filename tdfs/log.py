"""Replay: what each entry does to a file. These are the only file semantics, and they are pure.

Replay never reads the contents. It keeps their `Stat`, and emits the `Edit`s that make them up.
Append keys are too many to keep in the state, so it emits those too, and is handed a way to look one up.
"""

from collections.abc import Callable

from msgspec import Struct, field
from msgspec.structs import replace

from tdfs import limits
from tdfs.codec import Count, Value, encode
from tdfs.contents.attrs import Attrs
from tdfs.contents.edits import REPLACING, Edit, Kind, Stat, TxId, attrs_after
from tdfs.contents.extents import inline
from tdfs.entries import (
    Acquire,
    Batch,
    Busy,
    Entry,
    Forget,
    KeyUse,
    LogRequest,
    Phase,
    Refusal,
    Refused,
    Release,
    Result,
    Results,
    Seen,
    Term,
    TryTXAbort,
    TryTXCommit,
    TXAbort,
    TXCommit,
    TXStart,
    TxStatus,
    Write,
    Written,
    is_optimistic,
)


class Lock(Value, frozen=True):
    """A transaction's hold on a file."""

    tx: TxId
    phase: Phase  # LOCKED, VOTED or ABORTING.
    files: tuple[str, ...] = ()  # The files that the vote lists.
    last: bool = False  # The vote was the transaction's last. The first release drops this, which costs only time.


class Remembered(Value, frozen=True):
    """A sender's latest log request, kept so that a repeat gets the same results and does not apply again."""

    serial: Count
    slot: Count
    results: tuple[Result, ...]


class FileState(Value, frozen=True):
    """All that replay knows of a file after some slot. Every replica has the same state after the same slot."""

    stat: Stat = Stat()
    lock: Lock | None = None
    voted: tuple[Write, ...] = ()  # The writes that the lock's vote carries.
    voted_time: float = 0.0
    # The transactions that have committed here, each with the files that its vote listed. A resolver may still ask
    # about them.
    commits: dict[TxId, tuple[str, ...]] = field(default_factory=dict)
    senders: dict[int, Remembered] = field(default_factory=dict)
    horizon: Count = 0  # Log requests applied at or before this slot may be forgotten.
    key_horizon: Count = 0  # Keys used at or before this version have expired.
    attrs: Attrs = ()
    # An optimistic vote names this, and takes effect only if it has not grown since. That is what lets a resolver shut
    # out a late vote, with no `TXStart` before it.
    counter: Count = 0
    term: Term | None = None  # The lease that the file belongs to. It is set exactly when `stat.leased` is.
    # Those that wait for the file as a lock, in order. Only an existing file has any.
    waiters: tuple[Acquire, ...] = ()

    def terms(self) -> list[Term]:
        """Return the terms of the file and of its waiters."""
        return [*([self.term] if self.term else []), *(waiter.term for waiter in self.waiters)]

    def phase(self, tx: TxId) -> Phase:
        if self.lock and self.lock.tx == tx:
            return self.lock.phase
        return Phase.COMMITTED if tx in self.commits else Phase.ABSENT


# Finds the latest use of a key in the slots before this one, expired or not.
KeyLookup = Callable[[str], KeyUse | None]


class Effects:
    """What a slot does apart from changing the state."""

    __slots__ = ("_earlier", "edits", "keys")

    def __init__(self, earlier: KeyLookup) -> None:
        self._earlier = earlier
        self.edits: list[Edit] = []
        self.keys: dict[str, KeyUse] = {}

    def live_use(self, state: FileState, key: str) -> KeyUse | None:
        use = self.keys.get(key) or self._earlier(key)
        return use if use and use.version > state.key_horizon else None


class Step(Struct, frozen=True):
    """What one slot does."""

    state: FileState
    results: tuple[Results, ...]  # One for each log request.
    effects: Effects


def replay(state: FileState, slot: int, batch: Batch, keys: KeyLookup) -> Step:
    """Apply one slot's batch to the state.

    A log request applies only if it is new. The state remembers each sender's latest serial, as the client sessions of
    Raft do (Ongaro, "Consensus: Bridging Theory and Practice", section 6.3). Senders up to the `horizon` are forgotten,
    so a request from an unknown sender that was first sent before the horizon might be a repeat, and is skipped.
    """
    effects = Effects(keys)
    results: list[Results] = []
    for log_request in batch:
        last = state.senders.get(log_request.sender)
        too_old = (log_request.serial < last.serial) if last else (log_request.since < state.horizon)
        if len(log_request.entries) == 1 and isinstance(forget := log_request.entries[0], Forget):
            # Doing it twice does no harm, and remembering its sender would leave something to forget.
            state = _forget(state, forget, slot)
            results.append((TxStatus(Phase.ABSENT, state.stat),))
        elif last and log_request.serial == last.serial:
            results.append(last.results)
        elif too_old or (log_request.bounded and not _has_room(state, log_request)):
            results.append(None)
        else:
            state, fresh = _apply_request(state, slot, log_request, effects)
            results.append(fresh)
    return Step(state, tuple(results), effects)


def _has_room(state: FileState, log_request: LogRequest) -> bool:
    """Whether the state can remember the request's votes, waiters and results. `Forget` entries make room again."""
    entries = log_request.entries
    kept = [entry for entry in entries if isinstance(entry, TryTXCommit | Acquire)]
    return len(encode((state, kept))) + limits.RESULT_BYTES * len(entries) <= limits.STATE_BYTES


def _apply_request(
    state: FileState, slot: int, log_request: LogRequest, effects: Effects
) -> tuple[FileState, tuple[Result, ...]]:
    results: list[Result] = []
    result: Result
    broken: Refused | Busy | None = None
    for entry in log_request.entries:
        if broken:
            result = broken if isinstance(broken, Busy) else Refused(Refusal.SKIPPED, state.stat.version)
        else:
            state, result = apply(state, entry, slot, log_request.time, effects)
            broken = result if log_request.chained and isinstance(result, Refused | Busy) else None
        results.append(result)
    last = Remembered(log_request.serial, slot, tuple(results))
    return replace(state, senders={**state.senders, log_request.sender: last}), last.results


def apply(state: FileState, entry: Entry, slot: int, time: float, effects: Effects) -> tuple[FileState, Result]:
    """Apply one entry. A transaction's entry has no effect in any phase that the `match` below does not list."""
    if state.lock and isinstance(entry, Write | TXStart):
        return state, Busy(state.lock.tx)
    if isinstance(entry, Write):
        state, result = _write(state, entry, time, effects)
        return _pass_on(state, time, effects) if state.waiters else state, result
    if isinstance(entry, Acquire):
        return _acquire(state, entry, time, effects)
    if isinstance(entry, Release):
        return _release(state, entry.lease, time, effects)
    if isinstance(entry, Forget):
        return _forget(state, entry, slot), TxStatus(Phase.ABSENT, state.stat)

    match entry, state.phase(entry.tx):
        case TXStart(), Phase.ABSENT:
            state = replace(state, lock=Lock(entry.tx, Phase.LOCKED))
            return state, TxStatus(Phase.LOCKED, state.stat, state.attrs)
        case TryTXCommit() as vote, Phase.LOCKED:
            state = _vote(state, vote, time, effects)
        case TryTXCommit(seen=Seen(version, counter)) as vote, Phase.ABSENT if counter == state.counter:
            state = replace(state, counter=counter + 1)  # A vote that is refused now must not take effect later.
            if not state.lock and version == state.stat.version:
                state = _vote(state, vote, time, effects)
        case TryTXAbort(), Phase.LOCKED:
            state = replace(state, lock=Lock(entry.tx, Phase.ABORTING))
        case TryTXAbort(tx), Phase.ABSENT if is_optimistic(tx):
            # There is no lock to mark as aborting. The late vote names the old counter, and so matches no case.
            state = replace(state, counter=state.counter + 1)
        case TXCommit(), Phase.VOTED:
            state = _pass_on(_commit(state, effects), time, effects)
        case TXAbort(tx, optimistic), Phase.LOCKED | Phase.VOTED | Phase.ABORTING if optimistic == is_optimistic(tx):
            state = replace(state, lock=None, voted=(), voted_time=0.0)
    return state, TxStatus(state.phase(entry.tx), state.stat)


def try_write(stat: Stat, write: Write, time: float, use: KeyUse | None = None) -> Written | KeyUse | Refused:
    """Decide one write, given the live use of its key. An owner uses this too, to foresee what its vote will do."""
    kind = write.kind
    if use:
        return use if use.digest == write.digest else Refused(Refusal.KEY_REUSED, use.version)
    if kind is Kind.CREATE:
        if stat.exists:
            return Refused(Refusal.EXISTS, stat.version)
    elif not stat.exists and (kind is Kind.DELETE or not write.create):
        return Refused(Refusal.MISSING, stat.version)
    current = stat.version if stat.exists or write.exact else 0
    if write.if_version is not None and write.if_version != current:
        return Refused(Refusal.WRONG_VERSION, current)

    version = origin = stat.version + 1
    offset, size = 0, write.size
    if kind is Kind.DELETE:
        size = 0
    elif kind is Kind.APPEND:
        offset, size = stat.size, stat.size + size
        origin = stat.origin if stat.size else version
    elif kind is Kind.WRITE:
        offset, size = write.extents[0].offset if write.extents else 0, max(stat.size, size)
    elif kind is Kind.TRUNCATE:
        offset = size
    if size > limits.FILE_BYTES:
        return Refused(Refusal.TOO_LARGE, current)
    attrs_only = write.attrs is not None and kind is Kind.APPEND and not write.size
    exists, leased, token = kind is not Kind.DELETE, stat.leased, stat.token
    if write.term or not exists:
        leased, token = bool(exists and write.term and write.term.lease), 0
    return Written(Stat(exists, version, size, time, origin, kind, attrs_only, leased, token), offset)


def edit_of(write: Write, written: Written) -> Edit:
    """Return the edit that a successful write makes to the contents."""
    kind, stat, offset, attrs = write.kind, written.stat, written.offset, write.attrs
    if kind is Kind.DELETE:
        return Edit(stat, offset, 0, ())
    if kind is Kind.TRUNCATE:
        return Edit(stat, offset, 0, (), "", attrs)
    if kind in REPLACING or not offset:
        return Edit(stat, 0, write.size, write.extents, "", attrs)
    if kind is Kind.APPEND:
        return Edit(stat, offset, write.size, tuple([extent.moved(offset) for extent in write.extents]), "", attrs)
    return Edit(stat, offset, write.size - offset, write.extents, "", attrs)


def use_of(write: Write, written: Written) -> KeyUse:
    return KeyUse(write.digest, written.stat.version, written.offset, written.stat.size)


def _write(state: FileState, write: Write, time: float, effects: Effects) -> tuple[FileState, Result]:
    result = try_write(state.stat, write, time, effects.live_use(state, write.key) if write.key else None)
    if not isinstance(result, Written):
        return state, result
    effects.edits.append(edit_of(write, result))
    if write.key:
        effects.keys[write.key] = use_of(write, result)
    for key, use in write.restored:
        effects.keys[key] = replace(use, version=result.stat.version)
    if write.attrs is not None or state.attrs:
        state = replace(state, attrs=attrs_after(state.attrs, effects.edits[-1:]))
    if write.term or state.term:
        state = replace(state, term=(write.term or state.term) if result.stat.leased else None)
    return replace(state, stat=result.stat), result


def _acquire(state: FileState, acquire: Acquire, time: float, effects: Effects) -> tuple[FileState, Result]:
    stat = state.stat
    # A vote with writes may belong to a transaction that has committed, and then `stat` is out of date.
    if state.lock and (state.voted or not stat.exists):
        return state, Busy(state.lock.tx)
    if not stat.exists:
        state = _grant(state, acquire, time, effects)
        return state, Written(state.stat, 0)
    if not stat.leased:
        return state, Refused(Refusal.EXISTS, stat.version)
    # Joining the queue changes no version, so any other transaction that holds the file need not hold it up.
    if acquire.wait and all(term.lease != acquire.term.lease for term in state.terms()):
        if len(state.waiters) >= limits.LOCK_WAITERS:
            return state, Refused(Refusal.TOO_LARGE, stat.version)
        state = replace(state, waiters=(*state.waiters, acquire))
    return state, Refused(Refusal.EXISTS, stat.version, leased=True)


def _release(state: FileState, lease: str, time: float, effects: Effects) -> tuple[FileState, Result]:
    # A write may have given the file to a lease that also waits for it, so the queue is cleared of it in any case.
    state = replace(state, waiters=tuple([waiter for waiter in state.waiters if waiter.term.lease != lease]))
    terms = [state.term, *(write.term for write in state.voted)]  # The vote's transaction may have committed.
    if not any(term and term.lease == lease for term in terms):
        return state, Refused(Refusal.MISSING, state.stat.version)
    if state.lock:
        return state, Busy(state.lock.tx)
    state, result = _write(state, Write(Kind.DELETE), time, effects)
    return _pass_on(state, time, effects), result


def _pass_on(state: FileState, time: float, effects: Effects) -> FileState:
    """If a lock's file has just been deleted, give the lock to its first waiter. No reader sees it free meanwhile."""
    if state.stat.exists or not state.waiters:
        return state
    return _grant(replace(state, waiters=state.waiters[1:]), state.waiters[0], time, effects)


def _grant(state: FileState, acquire: Acquire, time: float, effects: Effects) -> FileState:
    """Create the file of a lock. Versions only grow, so the new version serves as the holder's token."""
    write = Write(Kind.CREATE, len(acquire.value), inline(0, acquire.value), term=acquire.term)
    state, _ = _write(state, write, time, effects)
    stat = replace(state.stat, token=state.stat.version)
    effects.edits[-1] = replace(effects.edits[-1], stat=stat)
    return replace(state, stat=stat)


def _vote(state: FileState, vote: TryTXCommit, time: float, effects: Effects) -> FileState:
    if not _all_succeed(state, vote.writes, effects):
        return state
    return replace(state, lock=Lock(vote.tx, Phase.VOTED, vote.files, vote.last), voted=vote.writes, voted_time=time)


def _all_succeed(state: FileState, writes: tuple[Write, ...], effects: Effects) -> bool:
    """A file may vote only if every write will succeed, because the commit can no longer refuse one."""
    stat, keys = state.stat, [write.key for write in writes if write.key]
    if len(set(keys)) < len(keys) or any(effects.live_use(state, key) for key in keys):
        return False
    attrs = state.attrs
    for write in writes:
        result = try_write(stat, write, 0.0)
        if write.restored or not isinstance(result, Written):
            return False
        # A client of the first release would rename a file without its attributes, and this delete may be part of a
        # rename. A newer client shows that it has seen them by clearing them.
        if write.kind is Kind.DELETE and attrs and write.attrs is None:
            return False
        stat = result.stat
        if write.attrs is not None:
            attrs = attrs_after(attrs, [edit_of(write, result)])
    return True


def _commit(state: FileState, effects: Effects) -> FileState:
    lock = state.lock
    assert lock
    for write in state.voted:
        state, result = _write(state, write, state.voted_time, effects)
        assert isinstance(result, Written), "the vote checked it, and the lock has held since"
        effects.edits[-1] = replace(effects.edits[-1], tx=lock.tx)
    return replace(state, lock=None, voted=(), voted_time=0.0, commits={**state.commits, lock.tx: lock.files})


def _forget(state: FileState, forget: Forget, slot: int) -> FileState:
    # A horizon in the future would skip every log request, or expire every key, until then.
    horizon = max(state.horizon, min(forget.horizon, slot - 1))
    senders = {sender: last for sender, last in state.senders.items() if last.slot > horizon}
    dropped = set(forget.commits)
    return replace(
        state,
        stat=state.stat if state.stat.exists or senders else Stat(False, state.stat.version),
        horizon=horizon,
        senders=senders,
        commits={tx: files for tx, files in state.commits.items() if tx not in dropped},
        key_horizon=max(state.key_horizon, min(forget.keys, state.stat.version)),
    )
