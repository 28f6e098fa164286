"""The per-file tables into which the journal is folded.

`files` holds each replica's state, `runs` its learned slots, several to a row, and `pieces` its
current contents. A row of `runs` or `pieces` is keyed by where it stops.
"""

from collections.abc import Iterator, Sequence

from tdfs import limits
from tdfs.codec import Count, Decoder, Value, encode
from tdfs.log import FileState
from tdfs.paxos import Acceptor
from tdfs.store.database import Database
from tdfs.store.faults import Damaged, seal, unseal
from tdfs.store.replica import Replica, Slot


class Totals(Value, frozen=True):
    files: Count = 0
    stamp: Count = 0  # Each row of `files` takes the next stamp when it is written.


_decode_state = Decoder[tuple[Acceptor, FileState]](tuple[Acceptor, FileState])
_decode_run = Decoder[list[Slot]](list[Slot])


class Tables:
    def __init__(self, database: Database) -> None:
        self._database = database
        self.totals = database.get("totals", Decoder[Totals](Totals)) or Totals()

    def recover(self) -> list[str]:
        """Check that every file's votes are there and whole. Return the files with unfinished work."""
        unfinished = []
        count = 0
        for name, flag, blob in self._database.scan("SELECT name, unfinished, state FROM files"):
            unseal((name,), blob)
            count += 1
            if flag:
                unfinished.append(name)
        if count != self.totals.files:
            raise Damaged(f"{count} files are stored, and there should be {self.totals.files}")
        return unfinished

    def load(self, name: str) -> Replica:
        # A row whose key was damaged looks absent. It would lie next to its place, and fail its checksum.
        for sql in ("name >= ? ORDER BY name", "name < ? ORDER BY name DESC"):
            for found, blob in self._database.query(f"SELECT name, state FROM files WHERE {sql} LIMIT 1", [name]):
                if found == name:
                    return _replica(name, blob)
                unseal((found,), blob)
        return Replica(name, Acceptor(), FileState(), stored=False)

    def starting_at(self, name: str) -> Iterator[Replica]:
        for row in self._database.scan("SELECT name, state FROM files WHERE name >= ? ORDER BY name", [name]):
            yield _replica(*row)

    def changed_after(self, stamp: int) -> Iterator[tuple[int, Replica]]:
        sql = "SELECT stamp, name, state FROM files WHERE stamp > ? ORDER BY stamp"
        for its_stamp, name, blob in self._database.scan(sql, [stamp]):
            yield its_stamp, _replica(name, blob)

    def slots_after(self, name: str, slot: int) -> Iterator[Slot]:
        """It may start somewhat earlier, as may `slots_after_version`."""
        return self._slots("slot > ? ORDER BY slot", name, slot)

    def slots_after_version(self, name: str, version: int) -> Iterator[Slot]:
        return self._slots("version > ? ORDER BY version, slot", name, version)

    def _slots(self, where: str, name: str, position: int) -> Iterator[Slot]:
        sql = f"SELECT slot, version, slots FROM runs WHERE name = ? AND {where}"
        for slot, version, blob in self._database.scan(sql, [name, position]):
            yield from _decode_run(unseal((name, slot, version), blob))

    def contents(self, name: str, start: int, stop: int) -> list[bytes]:
        pieces = []
        sql = "SELECT stop, data FROM pieces WHERE name = ? AND stop > ? ORDER BY stop"
        for its_stop, blob in self._database.scan(sql, [name, start]):
            data = unseal((name, its_stop), blob)
            its_start = its_stop - len(data)
            if its_start > start:
                break
            pieces.append(data[start - its_start : stop - its_start])
            start = its_stop
            if start >= stop:
                return pieces
        raise Damaged(f"the contents of {name!r} are missing at offset {start}")

    def fold(self, replicas: Sequence[Replica]) -> None:
        files, replaced = [], []
        runs: list[Sequence[object]] = []
        pieces: list[Sequence[object]] = []
        for stamp, replica in enumerate(replicas, self.totals.stamp + 1):
            name = replica.name
            files.append((name, stamp, replica.unfinished, seal((name,), encode((replica.acceptor, replica.state)))))
            runs.extend(_runs(replica))
            start, recent = replica.recent_contents()
            if recent and start == 0 and replica.stored:
                replaced.append((name,))
            pieces.extend(_pieces(name, start, b"".join(recent)))
        new = sum(not replica.stored for replica in replicas)
        totals = Totals(self.totals.files + new, self.totals.stamp + len(replicas))

        database = self._database
        with database.transaction():
            database.execute_many(
                "INSERT INTO files VALUES (?1, ?2, ?3, ?4) "
                "ON CONFLICT (name) DO UPDATE SET stamp = ?2, unfinished = ?3, state = ?4",
                files,
            )
            database.execute_many("INSERT INTO runs VALUES (?, ?, ?, ?)", runs)
            database.execute_many("DELETE FROM pieces WHERE name = ?", replaced)
            database.execute_many("INSERT INTO pieces VALUES (?, ?, ?)", pieces)
            database.set("totals", totals)
        self.totals = totals
        for replica in replicas:
            replica.stored = True
            replica.recent = []


def _replica(name: str, blob: object) -> Replica:
    return Replica(name, *_decode_state(unseal((name,), blob)), stored=True)


def _runs(replica: Replica) -> Iterator[tuple[str, int, int, bytes]]:
    version = replica.state.stat.version - sum(len(slot.edits) for slot in replica.recent)
    run: list[Slot] = []
    size = 0
    for slot in replica.recent:
        run.append(slot)
        size += len(slot.learned.value)
        version += len(slot.edits)
        if size >= limits.PAGE_BYTES or len(run) >= limits.PAGE_ROWS or slot is replica.recent[-1]:
            key = (replica.name, slot.learned.chosen.slot, version)
            yield *key, seal(key, encode(run))
            run, size = [], 0


def _pieces(name: str, start: int, data: bytes) -> Iterator[tuple[str, int, bytes]]:
    for offset in range(0, len(data), limits.PAGE_BYTES):
        piece = data[offset : offset + limits.PAGE_BYTES]
        key = (name, start + offset + len(piece))
        yield *key, seal(key, piece)
