"""The entries that a file's log holds, and the results that replay gives for them. `tdfs.log` defines their meaning."""

from collections.abc import Iterable
from enum import IntEnum, StrEnum
from typing import Annotated

from msgspec import Meta

from tdfs import limits
from tdfs.codec import Count, Decoder, Malformed, Value
from tdfs.contents.attrs import Attrs, attrs_size, attrs_weight
from tdfs.contents.edits import Kind, Stat, TxId
from tdfs.contents.extents import Extent, check_extents

Name = Annotated[str, Meta(min_length=1, max_length=limits.NAME_BYTES)]
Prefix = Annotated[str, Meta(max_length=limits.NAME_BYTES)]
Key = Annotated[str, Meta(max_length=limits.KEY_BYTES)]
Digest = Annotated[bytes, Meta(max_length=32)]
Seconds = Annotated[float, Meta(ge=0, le=limits.LONGEST_TTL)]
LeaseId = Annotated[str, Meta(max_length=32)]

OWNER_CHARACTERS = 128


class Role(StrEnum):
    """The kind of node that sends a request."""

    CLIENT = "client"
    COORDINATOR = "coordinator"
    TWOPC = "twopc"
    RESTORE = "restore"


class Phase(IntEnum):
    """Where a transaction stands in one file."""

    ABSENT = 0  # It has not held the file so far, has aborted, or is forgotten.
    LOCKED = 1
    VOTED = 2
    ABORTING = 3
    COMMITTED = 4


class KeyUse(Value, frozen=True, tag=5):
    """The append that a key stands for. It is also the result of repeating it."""

    digest: Digest
    version: Count
    offset: Count
    size: Count


class Term(Value, frozen=True):
    """Ties a file, or a place in a lock's queue, to a lease.

    It lasts for at least `seconds` from when its entry was made, and beyond that for as long as the lease is renewed.
    Replay has no clock, so it only records this. `tdfs.coordinator.leases` decides when the time is up.
    """

    lease: LeaseId
    seconds: Seconds
    owner: Annotated[str, Meta(max_length=OWNER_CHARACTERS)] = ""  # Who holds or awaits a lock, for people to read.


PERMANENT = Term("", 0.0)  # A write with this term frees the file from its lease.


class Write(Value, frozen=True, tag=1):
    """One change to a file's contents.

    `size` is the size of the new contents for `CREATE`, `PUT` and `TRUNCATE`, and the size of the new bytes for
    `APPEND`. For `WRITE`, it is the offset at which the last extent stops.
    """

    kind: Kind
    size: Count = 0
    # An append's extents start at offset 0. Replay moves them to the end of the file.
    extents: Annotated[tuple[Extent, ...], Meta(max_length=limits.WRITE_EXTENTS)] = ()
    create: bool = False  # It may create the file.
    if_version: Count | None = None  # A missing file compares as 0.
    key: Key = ""  # An append with a key applies once.
    digest: Digest = b""  # A hash of the appended bytes, which shows a key that is used again with other bytes.
    restored: Annotated[tuple[tuple[Key, KeyUse], ...], Meta(max_length=limits.PAGE_ROWS)] = ()  # Keys from a backup.
    attrs: Attrs | None = None  # From level 2 on. They replace the file's attributes, and None keeps those.
    term: Term | None = None  # From level 2 on. It replaces the file's lease, and None keeps that.
    # From level 2 on. A missing file compares as the version of its delete, so the writer knows which version it makes.
    exact: bool = False

    def __post_init__(self) -> None:
        check_extents(self.extents, self.size)
        if self.kind is Kind.SET_ATTRS:
            raise ValueError("attributes are set by an append of no bytes")
        if self.attrs and (attrs_size(self.attrs) > limits.ATTRS_BYTES or len(self.attrs) > limits.ATTRS_BYTES):
            raise ValueError("the attributes are too large")


class TXStart(Value, frozen=True, tag=2):
    """Locks the file for a transaction, unless another transaction holds it."""

    tx: TxId


# From level 2 on, a transaction may be optimistic: it votes without `TXStart`. Its id then starts with this, so that
# every entry about it says so, even one that a resolver of the first release has written.
OPTIMISTIC = "opt-"


def is_optimistic(tx: str) -> bool:
    return tx.startswith(OPTIMISTIC)


class Seen(Value, frozen=True):
    """A file as an optimistic transaction has read it."""

    version: Count
    counter: Count  # See `FileState.counter`.


class TryTXCommit(Value, frozen=True, tag=3):
    """The file's vote to commit, with the writes that a commit will apply. It has no effect unless the file is
    `LOCKED`, or else is free and still as an optimistic transaction has `seen` it.

    `files` starts with the transaction's first file. Only that file's own vote lists the others.
    """

    tx: TxId
    files: Annotated[tuple[Name, ...], Meta(min_length=1, max_length=limits.VOTE_FILES)]
    writes: Annotated[tuple[Write, ...], Meta(max_length=limits.TRANSACTION_WRITES)]
    last: bool = False  # All the other files had voted when it was sent, so it commits the transaction.
    seen: Seen | None = None


class TryTXAbort(Value, frozen=True, tag=4):
    """Keeps a file from ever voting. It has no effect if the file's vote is ahead of it in the log."""

    tx: TxId


NO_EFFECT = TryTXAbort("")  # No transaction has this id, so it changes no file and is answered with `ABSENT`.


class TXCommit(Value, frozen=True, tag=5):
    """Applies the writes of the file's vote, and frees the file."""

    tx: TxId


class TXAbort(Value, frozen=True, tag=6):
    """Frees the file, and drops its vote if it has one. Use `abort_of` to make one."""

    tx: TxId
    # A resolver of the first release takes a file that has not voted yet for one that has aborted. It never sets this,
    # and so cannot drop an optimistic vote.
    optimistic: bool = False


def abort_of(tx: str) -> TXAbort:
    return TXAbort(tx, is_optimistic(tx))


class Forget(Value, frozen=True, tag=7):
    """Drops senders up to the slot `horizon`, commits that every file has, and keys up to the version `keys`."""

    horizon: Count = 0
    commits: Annotated[tuple[TxId, ...], Meta(max_length=limits.PAGE_ROWS)] = ()
    keys: Count = 0


class Acquire(Value, frozen=True, tag=8):
    """Takes the lock that the file stands for, by creating the file with `value` under a lease.

    If the file exists under another lease and `wait` is set, the entry joins the file's queue instead. Whenever the
    file is deleted, the first in the queue creates it again.
    """

    term: Term
    value: Annotated[bytes, Meta(max_length=limits.LOCK_VALUE_BYTES)]
    wait: bool

    def __post_init__(self) -> None:
        if not self.term.lease:
            raise ValueError("a lock needs a lease")


class Release(Value, frozen=True, tag=9):
    """Deletes the file if it belongs to this lease, or else takes the lease out of the file's queue."""

    lease: LeaseId


Outcome = TXCommit | TXAbort
Entry = Write | TXStart | TryTXCommit | TryTXAbort | TXCommit | TXAbort | Forget | Acquire | Release


class LogRequest(Value, frozen=True):
    """Entries that one sender has sent together. Replay applies a log request at most once.

    A sender has one log request at a time on its way to a file, and its serials grow. So the sender and the serial
    identify a request, however often it is sent and in however many slots it is chosen.
    """

    sender: Count
    serial: Count
    since: Count  # A slot that was chosen before this request was first sent.
    role: Role
    time: float  # The sender's wall clock. It becomes `modified`, and decides nothing.
    chained: bool  # Each write depends on the success of the one before it.
    entries: Annotated[tuple[Entry, ...], Meta(min_length=1, max_length=limits.BATCH_ENTRIES + 1)]
    bounded: bool = False  # From level 2 on. Its sender is not trusted, so replay skips it if the state is too large.


# A batch is the value of one slot. An empty one is the no-op.
Batch = tuple[LogRequest, ...]
_MOST_ENTRIES = limits.BATCH_ENTRIES + 1  # A log request may carry an earlier transaction's outcome too.
_decode_batch = Decoder[Batch](Annotated[Batch, Meta(max_length=_MOST_ENTRIES)])


def decode_batch(value: bytes) -> Batch:
    batch = _decode_batch(value)
    if len(batch) > 1 and sum(len(log_request.entries) for log_request in batch) > _MOST_ENTRIES:
        raise Malformed("a batch has so many entries that their results might not fit a frame")
    return batch


def weight(entry: Entry) -> int:
    """About how many bytes an entry takes."""
    if isinstance(entry, Write):
        keys = 2 * len(entry.key) + (4 * limits.KEY_BYTES + 64) * len(entry.restored)
        attrs = attrs_weight(entry.attrs) if entry.attrs else 0
        term = 48 + 4 * len(entry.term.owner) if entry.term else 0
        return 56 + keys + attrs + term + sum([64 + len(extent.data) for extent in entry.extents])
    if isinstance(entry, TryTXCommit):
        return sum(map(weight, entry.writes)) + sum(len(name.encode()) + 3 for name in entry.files)
    if isinstance(entry, Acquire):
        return 80 + 4 * len(entry.term.owner) + len(entry.value)
    return 80 * len(entry.commits) + 16 if isinstance(entry, Forget) else 80


def grows(entries: Iterable[Entry]) -> bool:
    """Whether they bring new contents, attributes or files. A full disk refuses these, and takes all others."""
    return any(map(_grows, entries))


def _grows(entry: Entry) -> bool:
    if type(entry) is Write:
        return bool(entry.extents or entry.attrs) or entry.create or entry.kind is Kind.CREATE
    return grows(entry.writes) if type(entry) is TryTXCommit else type(entry) is Acquire


def batch_grows(batch: Batch) -> bool:
    return any(grows(log_request.entries) for log_request in batch)


def chunks_in(entries: Iterable[Entry]) -> list[bytes]:
    chunks: list[bytes] = []
    for entry in entries:
        if type(entry) is Write:
            for extent in entry.extents:
                if extent.chunk:
                    chunks.append(extent.chunk)
        elif type(entry) is TryTXCommit:
            chunks += chunks_in(entry.writes)
    return chunks


def chunks_in_batch(batch: Batch) -> list[bytes]:
    chunks: list[bytes] = []
    for log_request in batch:
        chunks += chunks_in(log_request.entries)
    return chunks


class Refusal(IntEnum):
    """Why replay did not apply a write."""

    MISSING = 1
    EXISTS = 2
    WRONG_VERSION = 3
    SKIPPED = 4  # The write that it was chained to did not succeed.
    KEY_REUSED = 5
    TOO_LARGE = 6  # The file would be too large, or the lock's queue too long.


class Written(Value, frozen=True, tag=1):
    """The write has applied. `stat` describes the new version, and `offset` is where the bytes went."""

    stat: Stat
    offset: Count


class Refused(Value, frozen=True, tag=2):
    """The write has changed nothing. `version` is the version that it met."""

    reason: Refusal
    version: Count
    leased: bool = False  # An `Acquire` has met another lease. If it was willing to wait, it is now in the queue.


class Busy(Value, frozen=True, tag=3):
    """Another transaction holds the file."""

    tx: TxId


class TxStatus(Value, frozen=True, tag=4):
    """Where the entry's transaction stands in the file, after the entry."""

    phase: Phase
    stat: Stat
    attrs: Attrs = ()  # Only the result of a `TXStart` has the file's attributes.


Result = Written | KeyUse | Refused | Busy | TxStatus
# A log request has one result for each entry. None means that replay skipped it, as too old or for lack of room, and
# cannot tell whether another copy of it applies.
Results = tuple[Result, ...] | None
