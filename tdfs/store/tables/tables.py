"""The per-file tables together: checkpointing into them, installing a snapshot, and trimming them."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial

import trio
from msgspec.structs import replace

from tdfs import limits
from tdfs.cluster.view import bucket_of
from tdfs.codec import Count, Decoder, Value
from tdfs.contents.edits import REPLACING, Edit, Stat
from tdfs.contents.extents import Extent, chunks_of, inline
from tdfs.contents.layout import Layout
from tdfs.entries import chunks_in, chunks_in_batch, decode_batch
from tdfs.store.database import Database
from tdfs.store.disk.chunks import Chunks
from tdfs.store.labels import label_of
from tdfs.store.replica import Recent, Replica
from tdfs.store.tables.files import Files, is_file
from tdfs.store.tables.keys import Keys
from tdfs.store.tables.leases import Leases
from tdfs.store.tables.pieces import ALIVE, Pieces, coalesce
from tdfs.store.tables.runs import Run, RunHeader, Runs, split


class Totals(Value, frozen=True):
    """The counters of a store, saved in the table `meta`."""

    files: Count = 0
    seqno: Count = 0  # Each row of `files` takes the next sequence number when it is written.
    runs: Count = 0
    age: float = 0.0
    base: Count = 0  # The version of a file that has no row.
    relief_until: float = 0.0  # Until the store has this age, history stays short because space was short.


class Tables:
    """Changes the tables `files`, `runs`, `pieces` and `keys` together, so that each commit leaves them consistent."""

    def __init__(self, database: Database, chunks: Chunks) -> None:
        self._database = database
        self._chunks = chunks
        self.totals = database.get("totals", Decoder[Totals](Totals)) or Totals()
        # For each bucket: the number that the last removal of one of its files took from the runs.
        self.removals = database.get("removals", Decoder[dict[int, int]](dict[int, int])) or {}
        self.keys = Keys(database)
        self.files = Files(database, self.keys.last_use, self.totals.base)
        self.runs = Runs(database)
        self.pieces = Pieces(database)
        self.leases = Leases(database, self.age)
        self.rewrite_bytes = math.inf  # The most that the disk can spare for turning one file's contents into history.
        self._born_at = trio.current_time() - self.totals.age

    def age(self) -> float:
        """For how many seconds this store has been running, over all its starts. No wall clock can move it."""
        return trio.current_time() - self._born_at

    def save_age(self) -> None:
        self.totals = replace(self.totals, age=self.age())
        self._database.set("totals", self.totals)

    def extend_relief(self, seconds: float) -> None:
        """Note that history is to stay short for so much longer, even if the coordinator restarts meanwhile.

        Only the start of the period needs a write. Its end is saved together with the age, and a restart sets both
        back to the values that were saved last.
        """
        starting = self.totals.relief_until <= self.age()
        self.totals = replace(self.totals, relief_until=self.age() + seconds)
        if starting:
            self.save_age()

    def checkpoint(self, replicas: Sequence[Replica]) -> None:
        """Write the replicas' recent slots and current state to the tables, in one commit."""
        now = self.age()
        with self._database.transaction():
            for replica in replicas:
                recent = replica.recent
                for run, stat in split(recent.start, recent.slots):
                    self._add_run(replica, run, stat, now)
                if recent.keys:
                    self.keys.add(replica.name, recent.keys.items(), now)
                self._save(replica, recent.base, now)
            self.save_age()
        for replica in replicas:
            self._mark_checkpointed(replica)

    def save_leases(self, count: int) -> None:
        """Write some of the changed deadlines, and the age by which they are measured. Call it inside a transaction."""
        self.leases.save(count)
        self.save_age()

    def install(self, replica: Replica, extents: Sequence[Extent]) -> None:
        """Replace all that is stored of a file's log and contents by a snapshot."""
        name, stat = replica.name, replica.state.stat
        layout = Layout(stat.size)
        layout.extents = list(extents)
        with self._database.transaction():
            self._drop(name, ALIVE, ALIVE)
            replica.base_data = _small_contents(stat.size, extents)
            if not replica.base_data:
                self.pieces.write(name, 0, layout, stat.version)
            replica.base_run = self._next_run()
            self._save(replica, self.files.load(name).state.stat, self.age())
            self.save_age()
        self._mark_checkpointed(replica)

    def remove(self, names: Sequence[str]) -> None:
        """Drop all of some stored files but their keys, which may be many. Call it inside a transaction."""
        for name in names:
            self._drop(name, ALIVE, ALIVE)
            self.files.existing -= is_file(name, self.files.load(name).state.stat)
            self.files.remove(name)
            self.removals[bucket_of(name)] = self._next_run()
        self.totals = replace(self.totals, files=self.totals.files - len(names))
        self._database.set("removals", self.removals)
        self.save_age()

    def clear(self, base: int) -> None:
        """Drop every file. Call it inside a transaction."""
        for table in ("files", "live", "labels", "runs", "mentions", "pieces"):
            self._database.query(f"DELETE FROM {table}")
        self.keys.clear()
        self.leases.clear()
        self.files.base, self.files.existing, self.files.any_beyond_first_level = base, 0, False
        self.totals = replace(self.totals, files=0, base=base)
        self.save_age()

    def trim(self, name: str, slot: int, version: int) -> None:
        """Drop the runs that go beyond neither a slot nor a version. Call it inside a transaction."""
        if last := self.runs.last_within(name, slot, version):
            self._drop(name, *last)

    def reader(self, name: str, base: Stat, data: bytes) -> Callable[[int, int], Iterable[Extent]]:
        """Return a function that gives the extents in a range of a checkpointed version, whose row has `data`."""
        if data:
            return lambda start, stop: inline(start, data[start:stop])
        return partial(self.pieces.read, name, base.version)

    def has_chunk(self, name: str, chunk: bytes) -> bool:
        """Whether a checkpointed version or slot of this file that is still retained refers to the chunk."""
        sql = "SELECT 1 FROM {} WHERE chunk = ? AND +name = ? LIMIT 1"  # The plus picks the index of chunks.
        return any(self._database.query(sql.format(it), [chunk, label_of(name)]) for it in ("pieces", "mentions"))

    def refers_to(self, chunk: bytes) -> bool:
        return self.pieces.refers_to(chunk) or self.runs.refers_to(chunk)

    def _drop(self, name: str, slot: int, version: int) -> None:
        self._chunks.add_gc_candidates(self.runs.drop(name, slot) + self.pieces.drop(name, version))

    def _next_run(self) -> int:
        self.totals = replace(self.totals, runs=self.totals.runs + 1)
        return self.totals.runs

    def _add_run(self, replica: Replica, run: Run, stat: Stat, now: float) -> None:
        name, edits = replica.name, run.edits()
        chunks: set[bytes] = set()
        if name in self._chunks.retained:
            chunks.update(chunks_in(run.start.state.voted) if run.start else ())
            chunks.update(chunk for edit in edits for chunk in chunks_of(edit.extents))
            chunks.update(chunk for slot in run.slots for chunk in chunks_in_batch(decode_batch(slot.learned.value)))
        header = RunHeader(self._next_run(), name, run.slots[-1].learned.chosen.slot, stat.version, now)
        base_data = replica.base_data if edits else b""
        run = replace(run, checkpointed_at=now, base_run=replica.base_run, base_data=base_data)
        self.runs.add(header, run, chunks)
        if edits:
            replica.base_run = header.number
            replica.base_data = self._write_contents(name, run, edits, stat)

    def _write_contents(self, name: str, run: Run, edits: list[Edit], stat: Stat) -> bytes:
        """Store the contents that a run ends on. Return them if they are small, and so belong in the file's row."""
        base, has_pieces = run.base, run.base.size and not run.base_data
        if stat.kind in REPLACING and not has_pieces and (data := _small_contents(stat.size, edits[-1].extents)):
            return data
        layout = Layout(base.size, edits)
        if run.base_data:  # The file has no living pieces, so all of it is written anew.
            layout.extents = list(layout.over(self.reader(name, base, run.base_data), 0, stat.size))
            base = replace(base, size=0)
        if data := _small_contents(stat.size, layout.extents):
            layout = Layout(0)
        if base.size or layout.size:
            self._write_pieces(name, base, layout, stat.version)
        return data

    def _write_pieces(self, name: str, base: Stat, layout: Layout, version: int) -> None:
        layout.extents = coalesce(layout.extents)
        if layout.size >= limits.CHUNK_BYTES:
            self._chunk_full_blocks(name, base, layout)
        dropped = self._drop_what_cannot_be_kept(name, base.size, layout.size)
        self.pieces.write(name, base.size, layout, version)
        if dropped:
            self._drop(name, ALIVE, version)

    def _drop_what_cannot_be_kept(self, name: str, old_size: int, size: int) -> bool:
        """Drop the contents that are being cut off if the disk has no room to keep them as history. Return whether it
        did.

        A piece is written again when it becomes history, and a file that is too large for that must still be deletable.
        """
        if old_size - size <= self.rewrite_bytes:
            return False
        last = next(self.pieces.living(name, size)).extent.stop  # This piece may hold the new end.
        if self.pieces.inline_bytes(name, last) <= self.rewrite_bytes:
            return False
        self.pieces.drop_inline(name, last)
        return True

    def _chunk_full_blocks(self, name: str, base: Stat, layout: Layout) -> None:
        """Make a chunk of each aligned block that small writes have just filled up.

        So a file of many appends is stored, read and renamed like one that was put whole.
        """
        size = limits.CHUNK_BYTES
        grown = [extent for extent in layout.extents if extent.data and extent.stop > base.size]
        for block in sorted({n for extent in grown for n in range(extent.offset // size, extent.stop // size)}):
            start = block * size
            extents = list(layout.over(partial(self.pieces.read, name, base.version), start, start + size))
            if all(extent.data for extent in extents) and (
                chunk := self._chunks.save_now(b"".join(extent.data for extent in extents))
            ):
                layout.place(Extent(start, size, b"", chunk))

    def _save(self, replica: Replica, stored: Stat, now: float) -> None:
        if replica.state.stat.exists != stored.exists:
            self.files.existing += is_file(replica.name, replica.state.stat) - is_file(replica.name, stored)
        totals = self.totals
        self.totals = replace(totals, files=totals.files + (not replica.stored), seqno=totals.seqno + 1)
        self.files.save(replica, self.totals.seqno, now, existed=stored.exists)

    def _mark_checkpointed(self, replica: Replica) -> None:
        replica.stored = True
        replica.recent = Recent(replica.acceptor.learned, replica.state)
        if self._chunks.retained.pop(replica.name, None) is not None or replica.state.voted:
            self._chunks.retain(replica.name, replica.open_chunks())


def _small_contents(size: int, extents: Sequence[Extent]) -> bytes:
    """Return a file's contents if they fit its row and the extents hold all their bytes, and otherwise nothing."""
    data = b"".join([extent.data for extent in extents]) if size <= limits.ROW_BYTES else b""
    return data if len(data) == size else b""
