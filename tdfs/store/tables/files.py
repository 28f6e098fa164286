"""The table `files`: each replica's acceptor and state as of its last checkpoint.

The row of a deleted file stays for ever. So that listings need not pass over those, the table `live` names the others.
"""

from collections import deque
from collections.abc import Callable, Iterator
from itertools import islice

from tdfs import limits
from tdfs.cluster.reserved import is_reserved
from tdfs.codec import encode
from tdfs.contents.edits import Stat
from tdfs.contents.names import LAST_CHARACTER, is_directory_name
from tdfs.log import FileState
from tdfs.paxos import Acceptor, Chosen
from tdfs.store.database import Database
from tdfs.store.faults import Damaged, add_checksum, check_age, verify_checksum
from tdfs.store.labels import add_label, drop_label
from tdfs.store.replica import Replica, StoredKeys
from tdfs.store.rows import FullRow, RowOutline, Tombstone, decode_outline, decode_row

_NEAREST = [
    f"SELECT name, unfinished, state FROM files WHERE {where} LIMIT 1"
    for where in ("name >= ? ORDER BY name", "name < ? ORDER BY name DESC")
]
_NOT_LIVE = "DELETE FROM live WHERE name = ?"


class Files:
    """Reads and writes the rows of `files`. Each write gives the row a new sequence number, in the column `stamp`."""

    def __init__(self, database: Database, keys: StoredKeys, base: int) -> None:
        self.base = base
        self.existing = 0  # Rows of files that are not deleted. `recover` counts them, and `Tables` keeps it up.
        self.any_beyond_first_level = False  # Whether any row since the start was `Replica.beyond_first_level`.
        self.highest_version = 0  # The highest that any row has had since the start, including those of deleted files.
        self._database = database
        self._keys = keys
        # The sequence number, name and slot of the rows that were saved last. Peers that keep up ask only for these.
        self._latest: deque[tuple[int, str, int]] = deque(maxlen=limits.KEPT_CHANGES)

    def recover(self, expected: int) -> list[str]:
        """Check that every row is there and whole. Return the files with unfinished work."""
        unfinished = []
        count = self.existing = live_digest = 0
        for name, flag, blob in self._database.scan("SELECT name, unfinished, state FROM files"):
            row = decode_outline(verify_checksum((name, flag), blob))
            count += 1
            version = row.state.stat.version if isinstance(row, RowOutline) else row.version
            if version > self.highest_version:
                self.highest_version = version
            if isinstance(row, RowOutline) and row.live:
                live_digest += hash(name)
                self.existing += is_file(name, row.state.stat)
                self.any_beyond_first_level |= bool(row.state.attrs) or row.state.stat.leased or is_directory_name(name)
            if flag:
                unfinished.append(name)
        if count != expected:
            raise Damaged(f"{count} files are stored, and there should be {expected}")
        # The rows of `live` have no checksum, so they are compared with those that have.
        if live_digest != sum(hash(name) for (name,) in self._database.scan("SELECT name FROM live")):
            raise Damaged("the table of live names does not match the files")
        return unfinished

    def load(self, name: str) -> Replica:
        """Return the file's replica as of its last checkpoint, or an empty one if it has no row."""
        # A row whose key was damaged looks absent. It would lie next to its place, and fail its checksum.
        for sql in _NEAREST:
            for found, flag, blob in self._database.query(sql, [name]):
                if found == name:
                    return self._replica(name, flag, blob)
                verify_checksum((found, flag), blob)
        return Replica(name, Acceptor(), _bare(self.base), self._keys, stored=False)

    def starting_at(self, name: str, *, live: bool = False) -> Iterator[Replica]:
        source = "live CROSS JOIN files USING (name)" if live else "files"
        sql = f"SELECT name, unfinished, state FROM {source} WHERE name >= ? ORDER BY name"
        for row in self._database.scan(sql, [name]):
            yield self._replica(*row)

    def mostly_deleted(self, prefix: str, after: str) -> bool:
        """Whether so many of the next names under a prefix are deleted that it pays to leave them out."""
        names = "SELECT name FROM files WHERE name >= ?1 AND name < ?2 ORDER BY name LIMIT 2 * ?3"
        bounds = [max(prefix, after), prefix + LAST_CHARACTER, limits.FEW_DELETED]
        return bool(self._database.query(f"SELECT count(*) >= ?3 FROM ({names}) WHERE name NOT IN live", bounds)[0][0])

    def names_after(self, name: str, limit: int) -> list[str]:
        rows = self._database.query("SELECT name FROM files WHERE name > ? ORDER BY name LIMIT ?", [name, limit])
        return [name for (name,) in rows]

    def changed_after(self, seqno: int, wanted: Callable[[str], bool]) -> Iterator[tuple[int, str, int | None]]:
        """Yield each row's sequence number and name, with its last learned slot if the name is wanted.

        A row that has been saved again since may come twice.
        """
        if self._latest and (skip := seqno + 1 - self._latest[0][0]) >= 0:
            yield from (
                (it, name, slot if wanted(name) else None) for it, name, slot in islice(self._latest, skip, None)
            )
            return
        sql = "SELECT stamp, name, unfinished, state FROM files WHERE stamp > ? ORDER BY stamp"
        for its_seqno, name, flag, blob in self._database.scan(sql, [seqno]):
            payload = verify_checksum((name, flag), blob)
            yield its_seqno, name, decode_row(payload).slot if wanted(name) else None

    def deleted(self, after: int, limit: int) -> list[tuple[int, str, float]]:
        """Return deleted files that still remember senders, oldest first: each one's sequence number, name and time of
        deletion.
        """
        sql = "SELECT stamp, name, deleted_at, unfinished, state FROM files INDEXED BY files_deleted"
        where = "WHERE deleted_at NOT NULL AND stamp > ? ORDER BY stamp LIMIT ?"
        found = []
        for seqno, name, deleted_at, flag, blob in self._database.scan(f"{sql} {where}", [after, limit]):
            row = decode_row(verify_checksum((name, flag), blob))
            check_age((name,), deleted_at, row.deleted_at if isinstance(row, FullRow) else None)
            found.append((seqno, name, deleted_at))
        return found

    def save(self, replica: Replica, seqno: int, now: float, *, existed: bool) -> None:
        """`existed` says whether the file exists in the row that this replaces."""
        name, state, flag = replica.name, replica.state, int(replica.unfinished)
        deleted_at = now if state.senders and not state.stat.exists else None
        row = (seqno, name, flag, deleted_at, add_checksum((name, flag), encode(_stored_form(replica, deleted_at))))
        self._database.query("INSERT OR REPLACE INTO files VALUES (?, ?, ?, ?, ?)", row)
        if not (existed and state.stat.exists):
            self._database.query("INSERT OR IGNORE INTO live VALUES (?)" if replica.live else _NOT_LIVE, [name])
        self._latest.append((seqno, name, replica.slot))
        if not replica.stored:
            add_label(self._database, name)
        self.any_beyond_first_level |= replica.beyond_first_level
        self.highest_version = max(self.highest_version, state.stat.version)

    def remove(self, name: str) -> None:
        self._latest.clear()
        self._database.query("DELETE FROM files WHERE name = ?", [name])
        self._database.query(_NOT_LIVE, [name])
        drop_label(self._database, name)

    def _replica(self, name: str, flag: int, blob: object) -> Replica:
        row = decode_row(verify_checksum((name, flag), blob))
        if isinstance(row, FullRow):
            return Replica(
                name, row.acceptor, row.state, self._keys, stored=True, base_run=row.base_run, base_data=row.data
            )
        acceptor = Acceptor(row.promised, Chosen(row.slot, row.promised))
        state = _bare(row.version, row.horizon, row.key_horizon, row.counter)
        return Replica(name, acceptor, state, self._keys, stored=True, base_run=row.base_run)


def _stored_form(replica: Replica, deleted_at: float | None) -> FullRow | Tombstone:
    acceptor, state = replica.acceptor, replica.state
    kept = state.stat.version, state.horizon, state.key_horizon
    if state.stat.exists or acceptor.accepted or state != _bare(*kept, state.counter):
        return FullRow(acceptor, state, deleted_at, replica.base_run, replica.base_data)
    return Tombstone(acceptor.promised, replica.slot, *kept, replica.base_run, state.counter)


def _bare(version: int, horizon: int = 0, key_horizon: int = 0, counter: int = 0) -> FileState:
    return FileState(Stat(False, version), horizon=horizon, key_horizon=key_horizon, counter=counter)


def is_file(name: str, stat: Stat) -> bool:
    """Whether `status` counts it: it exists, and is neither the marker of a directory nor a reserved file."""
    return stat.exists and not is_directory_name(name) and not is_reserved(name)
