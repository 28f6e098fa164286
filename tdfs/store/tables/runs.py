"""The table `runs`: the retained part of each log, several slots to a row. A row is keyed by where it stops."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from msgspec import Raw

from tdfs import limits
from tdfs.codec import Count, Decoder, Value, encode
from tdfs.contents.attrs import Attrs
from tdfs.contents.edits import Edit, Stat, attrs_after
from tdfs.store.database import Database
from tdfs.store.faults import Damaged, add_checksum, check_age, verify_checksum
from tdfs.store.labels import label_of
from tdfs.store.replica import LogSnapshot, Slot


class Run(Value, frozen=True):
    """Consecutive learned slots of one file.

    While a run is kept, so are the contents of its `base`. Together they give every version in the run.
    """

    base: Stat
    slots: list[Slot]
    # The first run of each checkpoint has a snapshot. A new replica starts there, and so gets the history too.
    start: LogSnapshot | None = None
    checkpointed_at: float | None = None  # The column of that name, under the checksum.
    attrs: Attrs = ()  # The attributes of its base.
    base_run: Count = 0  # The number of the run that made its base.
    base_data: bytes = b""  # The contents of a small base, which then has no pieces. Only a run with edits has them.

    def edits(self) -> list[Edit]:
        return [edit for slot in self.slots for edit in slot.edits]


class _Aged(Value, frozen=True):
    """A `Run` of which only the age is decoded."""

    base: Raw
    slots: Raw
    start: Raw = Raw()
    checkpointed_at: float | None = None


class RunHeader(NamedTuple):
    """A row without its slots. Numbers follow the order of checkpoints, and so the order of age."""

    number: int
    name: str
    slot: int
    version: int
    checkpointed_at: float


_decode = Decoder[Run](Run)
_decode_age = Decoder[_Aged](_Aged)

# Each index lists a file's runs in the same order.
_BY_SLOT = "runs INDEXED BY idx_runs_name_slot WHERE name = ? AND {} > ? ORDER BY slot"
_BY_VERSION = "runs INDEXED BY idx_runs_name_version_slot WHERE name = ? AND {} > ? ORDER BY version, slot"


def split(start: LogSnapshot, slots: Sequence[Slot]) -> Iterator[tuple[Run, Stat]]:
    """Cut slots into runs of a page or so. Yield each with the stat that it ends on."""
    run: list[Slot] = []
    base = stat = start.state.stat
    attrs, size, rows = start.state.attrs, 0, 0
    for slot in slots:
        run.append(slot)
        size, rows = size + len(slot.learned.value), rows + (len(slot.edits) or 1)
        stat = slot.edits[-1].stat if slot.edits else stat
        if size >= limits.PAGE_BYTES or rows >= limits.PAGE_ROWS or slot is slots[-1]:
            whole = Run(base, run, start if run[0] is slots[0] and start.chosen.slot else None, attrs=attrs)
            yield whole, stat
            if slot is not slots[-1]:
                base, attrs, run, size, rows = stat, attrs_after(attrs, whole.edits()), [], 0, 0


class Runs:
    """Reads and writes the rows of `runs`, and of `mentions`, which lists the chunks that each run refers to."""

    def __init__(self, database: Database) -> None:
        self._database = database

    def after_slot(self, name: str, slot: int) -> Iterator[Run]:
        def follows(run: Run) -> bool:
            return run.slots[0].learned.chosen.slot <= slot + 1 <= run.slots[-1].learned.chosen.slot

        return self._scan(_BY_SLOT.format("slot"), _BY_VERSION.format("slot"), name, slot, follows)

    def after_version(self, name: str, version: int) -> Iterator[Run]:
        def follows(run: Run) -> bool:
            return 0 <= version - run.base.version < len(run.edits())

        return self._scan(_BY_VERSION.format("version"), _BY_SLOT.format("version"), name, version, follows)

    def _scan(
        self, index: str, other_index: str, name: str, after: int, follows: Callable[[Run], bool]
    ) -> Iterator[Run]:
        """Yield runs from one index.

        A run that an index has lost would look trimmed. So if the first run is not the one that was asked for, the
        other index must agree.
        """
        rows = self._database.scan(f"SELECT slot, version, run FROM {index}", [name, after])
        runs = (_decode(verify_checksum((name, slot, version), blob)) for slot, version, blob in rows)
        first = next(runs, None)
        if not (first and follows(first)):
            found = [(first.slots[-1].learned.chosen.slot,)] if first else []
            if found != self._database.query(f"SELECT slot FROM {other_index} LIMIT 1", [name, after]):
                raise Damaged(f"part of the log of {name!r} is missing", name)
        if first:
            yield first
            yield from runs

    def first_after(self, name: str, number: int) -> Run | None:
        """Return the file's first run whose number is higher."""
        sql = f"SELECT slot, version, run FROM {_BY_SLOT.format('number')} LIMIT 1"
        for slot, version, blob in self._database.query(sql, [name, number]):
            return _decode(verify_checksum((name, slot, version), blob))
        return None

    def headers_after(self, number: int, limit: int) -> list[RunHeader]:
        sql = "SELECT number, name, slot, version, folded_at FROM runs WHERE number > ? ORDER BY number LIMIT ?"
        headers = [RunHeader(*row) for row in self._database.query(sql, [number, limit])]
        for header in headers:
            check_age(header[1:4], header.checkpointed_at, None)
        return headers

    def check(self, header: RunHeader) -> int:
        """Check a header against its row's checksum, and return the row's size.

        Call it before trimming by that header.
        """
        key = (header.name, header.slot, header.version)
        for (blob,) in self._database.query("SELECT run FROM runs WHERE number = ?", [header.number]):
            check_age(key, header.checkpointed_at, _decode_age(verify_checksum(key, blob)).checkpointed_at)
            return len(blob)
        return 0

    def last_within(self, name: str, slot: int, version: int) -> tuple[int, int] | None:
        """Return the slot and the version of the file's last run that goes beyond neither."""
        sql = "SELECT slot, version FROM runs WHERE name = ? AND version <= ? AND +slot <= ?"
        rows = self._database.query(f"{sql} ORDER BY version DESC, slot DESC LIMIT 1", [name, version, slot])
        return rows[0] if rows else None

    def first_of_checkpoint(self, name: str, version: int) -> int:
        """Return the version to keep so that the checkpoint which made `version` keeps its first run too."""
        own = f"SELECT slot FROM {_BY_VERSION.format('version')} LIMIT 1"
        backwards = "SELECT slot, version, run FROM runs WHERE name = ? AND slot <= ? ORDER BY slot DESC"
        for (last,) in self._database.query(own, [name, version - 1]):
            for slot, end, blob in self._database.scan(backwards, [name, last]):
                run = _decode(verify_checksum((name, slot, end), blob))
                version = min(version, end)
                if run.start:
                    break
        return version

    def add(self, header: RunHeader, run: Run, chunks: set[bytes]) -> None:
        blob = add_checksum((header.name, header.slot, header.version), encode(run))
        self._database.query("INSERT INTO runs VALUES (?, ?, ?, ?, ?, ?)", (*header, blob))
        if chunks:
            label = label_of(header.name)
            rows = [(label, header.slot, chunk) for chunk in sorted(chunks)]
            self._database.execute_many("INSERT INTO mentions VALUES (?, ?, ?)", rows)

    def drop(self, name: str, slot: int) -> list[bytes]:
        """Drop the runs up to a slot. Return the chunks that they mentioned."""
        where, parameters = "WHERE name = ? AND slot <= ?", [label_of(name), slot]
        self._database.query(f"DELETE FROM runs {where}", [name, slot])
        rows = self._database.query(f"SELECT chunk FROM mentions {where}", parameters)
        if rows:
            self._database.query(f"DELETE FROM mentions {where}", parameters)
        return [chunk for (chunk,) in rows]

    def refers_to(self, chunk: bytes) -> bool:
        return bool(self._database.query("SELECT 1 FROM mentions WHERE chunk = ? LIMIT 1", [chunk]))
