"""Replay: what each entry does to a file. These are the only file semantics, and they are pure.

Replay never reads the contents. It keeps their `Stat`, and emits the `Edit`s that make them up.
"""

from typing import NamedTuple

from msgspec import field
from msgspec.structs import replace

from tdfs.codec import Count, Value
from tdfs.entries import (
    Batch,
    Busy,
    Edit,
    Entry,
    Forget,
    Kind,
    Parcel,
    Phase,
    Refusal,
    Refused,
    Result,
    Results,
    Standing,
    Stat,
    TryTXAbort,
    TryTXCommit,
    TXAbort,
    TXCommit,
    TxId,
    TXStart,
    Write,
    Written,
)


class Lock(Value, frozen=True):
    tx: TxId
    phase: Phase  # LOCKED, VOTED or ABORTING.
    files: tuple[str, ...] = ()  # As the vote gave them.


class Remembered(Value, frozen=True):
    """A sender's latest parcel."""

    serial: Count
    slot: Count
    results: tuple[Result, ...]


class FileState(Value, frozen=True):
    stat: Stat = Stat()
    lock: Lock | None = None
    voted: tuple[Write, ...] = ()  # The writes that the lock's vote carries.
    voted_time: float = 0.0
    commits: dict[TxId, tuple[str, ...]] = field(default_factory=dict)  # With the files of each one's vote.
    senders: dict[int, Remembered] = field(default_factory=dict)
    horizon: Count = 0  # Parcels applied at or before this slot may be forgotten.

    def phase(self, tx: TxId) -> Phase:
        if self.lock and self.lock.tx == tx:
            return self.lock.phase
        return Phase.COMMITTED if tx in self.commits else Phase.ABSENT


class Step(NamedTuple):
    """What one slot does."""

    state: FileState
    results: tuple[Results, ...]  # One for each parcel.
    edits: list[Edit]


def replay(state: FileState, slot: int, batch: Batch) -> Step:
    edits: list[Edit] = []
    results: list[Results] = []
    for parcel in batch:
        last = state.senders.get(parcel.sender)
        if last and parcel.serial == last.serial:
            results.append(last.results)
        elif parcel.serial < last.serial if last else parcel.since < state.horizon:
            results.append(None)
        else:
            state, fresh = _apply_parcel(state, slot, parcel, edits)
            results.append(fresh)
    return Step(state, tuple(results), edits)


def _apply_parcel(
    state: FileState, slot: int, parcel: Parcel, edits: list[Edit]
) -> tuple[FileState, tuple[Result, ...]]:
    results: list[Result] = []
    result: Result
    broken = False
    for entry in parcel.entries:
        if broken:
            result = Refused(Refusal.SKIPPED, state.stat.version)
        else:
            state, result = apply(state, entry, slot, parcel.time, edits)
            broken = parcel.chained and isinstance(result, Refused)
        results.append(result)
    last = Remembered(parcel.serial, slot, tuple(results))
    return replace(state, senders={**state.senders, parcel.sender: last}), last.results


def apply(state: FileState, entry: Entry, slot: int, time: float, edits: list[Edit]) -> tuple[FileState, Result]:
    """Apply one entry, and add what it does to the contents to `edits`."""
    if state.lock and isinstance(entry, Write | TXStart):
        return state, Busy(state.lock.tx)
    if isinstance(entry, Write):
        return _write(state, entry, time, edits)
    if isinstance(entry, Forget):
        return _forget(state, entry, slot), Standing(Phase.ABSENT, state.stat)

    match entry, state.phase(entry.tx):
        case TXStart(), Phase.ABSENT:
            state = replace(state, lock=Lock(entry.tx, Phase.LOCKED))
        case TryTXCommit(files=files, writes=writes), Phase.LOCKED if _all_succeed(state.stat, writes):
            state = replace(state, lock=Lock(entry.tx, Phase.VOTED, files), voted=writes, voted_time=time)
        case TryTXAbort(), Phase.LOCKED:
            state = replace(state, lock=Lock(entry.tx, Phase.ABORTING))
        case TXCommit(), Phase.VOTED:
            state = _commit(state, edits)
        case TXAbort(), Phase.LOCKED | Phase.VOTED | Phase.ABORTING:
            state = replace(state, lock=None, voted=())
    return state, Standing(state.phase(entry.tx), state.stat)


def try_write(stat: Stat, write: Write, time: float) -> Written | Refused:
    """Decide one write. An owner uses this too, to foresee what its vote will do."""
    if write.kind is Kind.CREATE:
        if stat.exists:
            return Refused(Refusal.EXISTS, stat.version)
    elif not stat.exists and (write.kind is Kind.DELETE or not write.create):
        return Refused(Refusal.MISSING, stat.version)
    current = stat.version if stat.exists else 0
    if write.if_version is not None and write.if_version != current:
        return Refused(Refusal.WRONG_VERSION, current)

    version = stat.version + 1
    if write.kind is Kind.DELETE:
        return Written(Stat(False, version, 0, time, version), 0)
    if write.kind is Kind.APPEND and stat.size:
        return Written(Stat(True, version, stat.size + len(write.data), time, stat.origin), stat.size)
    return Written(Stat(True, version, len(write.data), time, version), 0)


def _write(state: FileState, write: Write, time: float, edits: list[Edit]) -> tuple[FileState, Result]:
    result = try_write(state.stat, write, time)
    if isinstance(result, Refused):
        return state, result
    data = b"" if write.kind is Kind.DELETE else write.data
    edits.append(Edit(result.stat.version, write.kind, result.offset, data))
    return replace(state, stat=result.stat), result


def _all_succeed(stat: Stat, writes: tuple[Write, ...]) -> bool:
    for write in writes:
        result = try_write(stat, write, 0.0)
        if isinstance(result, Refused):
            return False
        stat = result.stat
    return True


def _commit(state: FileState, edits: list[Edit]) -> FileState:
    lock = state.lock
    assert lock
    for write in state.voted:
        state, result = _write(state, write, state.voted_time, edits)
        assert isinstance(result, Written), "the vote checked it, and the lock has held since"
    return replace(state, lock=None, voted=(), commits={**state.commits, lock.tx: lock.files})


def _forget(state: FileState, forget: Forget, slot: int) -> FileState:
    # A horizon in the future would skip every parcel until then.
    horizon = max(state.horizon, min(forget.horizon, slot - 1))
    dropped = set(forget.commits)
    return replace(
        state,
        horizon=horizon,
        senders={sender: last for sender, last in state.senders.items() if last.slot > horizon},
        commits={tx: files for tx, files in state.commits.items() if tx not in dropped},
    )
