"""Choosing a version of each file, such that each transaction is in all of its files or in none.

A listing is no snapshot, but it shows every transaction that had committed before it began. So list three times.
The second listing is the draft. A transaction that the draft has in some files and not in others is in none of the
first listing, and in all of the third. So the versions between those two show all its parts, and files are advanced
to take them in. What that takes in besides had committed even earlier, and is found the same way.

The listings leave out the files that were deleted before the first, unless they change or have append keys.
"""

import sqlite3
from collections.abc import AsyncIterator, Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from pathlib import Path
from tempfile import NamedTemporaryFile

import trio

from tdfs import limits
from tdfs.client.reading.baseline import Baseline
from tdfs.client.reading.history import history_pages
from tdfs.client.session import Session
from tdfs.errors import Compacted, Error
from tdfs.net.messages import ListedFile
from tdfs.runtime.events import Event
from tdfs.runtime.tasks import for_each

_ADVANCE = """
UPDATE files SET version = due.version FROM (
    SELECT name, max(version) AS version FROM parts
    WHERE tx IN (SELECT tx FROM parts JOIN files USING (name) WHERE parts.version <= files.version) GROUP BY name
) AS due WHERE files.name = due.name AND files.version < due.version"""


class Cut:
    """Chooses the versions for a backup.

    It works in a temporary database, so memory does not grow with the number of files.
    """

    def __init__(self, session: Session, database: sqlite3.Connection) -> None:
        self.highest_version = 0  # No deleted file that is left out has a higher version.
        self._session = session
        self._database = database
        self._base = session.peers.view.generation.base
        database.execute("CREATE TABLE files (name TEXT PRIMARY KEY, first INT, version INT, slot INT) WITHOUT ROWID")
        database.execute("CREATE TABLE parts (tx TEXT, name TEXT, version INT)")

    async def choose(self) -> None:
        """Choose the versions. The caller must keep all history pinned from before this call."""
        baseline = Baseline(self._session, "", everything=True)
        try:
            await self._choose(baseline, whole=False)
        except Compacted:
            if not baseline.gaps:
                raise
            # The coordinators have restarted, moved files, or seen too many changes to tell them from the old deletes.
            self._session.host.counts[Event.BACKUP_LISTED_AGAIN] += 1
            for table in ("files", "parts"):
                self._database.execute(f"DELETE FROM {table}")
            await self._choose(Baseline(self._session, "", everything=True), whole=True)

    async def _choose(self, baseline: Baseline, *, whole: bool) -> None:
        execute = self._database.execute
        async for row in baseline.rows(whole=whole):
            execute("INSERT INTO files VALUES (?1, ?2, ?2, ?3)", (row.name, row.stat.version, row.slot))
        self.highest_version = max((it.highest_version for it in baseline.positions.values()), default=0)
        async for row in baseline.rows_again():
            sql = "INSERT INTO files VALUES (?1, NULL, ?2, ?3) ON CONFLICT (name) DO UPDATE SET version = ?2, slot = ?3"
            execute(sql, (row.name, row.stat.version, row.slot))
        await for_each(partial(self._note_parts, baseline), self._changed(baseline), limits.CATCH_UP_FILES)
        while execute(_ADVANCE).rowcount:
            self._session.host.counts[Event.BACKUP_ADVANCED] += 1

    async def _changed(self, baseline: Baseline) -> AsyncIterator[tuple[ListedFile, int | None]]:
        """Yield the files that have changed since the first listing, each with its version there if it had one."""
        async for row in baseline.rows_again():
            sql = "INSERT INTO files VALUES (?1, NULL, ?2, ?3) ON CONFLICT (name) DO UPDATE SET slot = ?3"
            self._database.execute(sql, (row.name, self._base, row.slot))
            [(first,)] = self._database.execute("SELECT first FROM files WHERE name = ?", [row.name]).fetchall()
            if first is None or first < row.stat.version:
                yield row, first

    async def _note_parts(self, baseline: Baseline, change: tuple[ListedFile, int | None]) -> None:
        row, first = change
        name, last = row.name, row.stat.version
        if first is None:
            with trio.move_on_after(self._session.timeout):
                first = await baseline.version_of(name)
            if first is None:
                raise self._session.peers.group(name).unavailable(name)
        async for page in history_pages(self._session, name, row.slot, first, last, from_oldest=False):
            if page.bare:
                raise Compacted(f"the transactions of {name} after version {first} are no longer kept")
            parts = [(tx, name, version) for version, tx in page.txs.items() if version <= last]
            self._database.executemany("INSERT INTO parts VALUES (?, ?, ?)", parts)

    def versions(self) -> Iterator[tuple[str, int, int]]:
        """Yield each name in order, with a slot by which its version exists, and that version."""
        return self._database.execute(
            "SELECT name, slot, version FROM files WHERE version > ? ORDER BY name", [self._base]
        )


@contextmanager
def open_cut(session: Session, scratch: Path | None = None) -> Iterator[Cut]:
    """Open a `Cut`. A large one spills into the directory `scratch`, or else into SQLite's temporary directory."""
    from tdfs.store.database import check_sqlite  # The store is slow to import, and most commands do without it.

    check_sqlite()
    with ExitStack() as stack:
        path = (
            stack.enter_context(NamedTemporaryFile(dir=scratch, prefix=".tdfs-", suffix=".part")).name
            if scratch
            else ""
        )
        try:
            database = stack.enter_context(closing(sqlite3.connect(path)))
            for pragma in ("journal_mode = OFF", "synchronous = OFF", *(["temp_store = MEMORY"] if scratch else [])):
                database.execute(f"PRAGMA {pragma}")
            yield Cut(session, database)
        except sqlite3.OperationalError as error:
            raise Error(f"cannot keep the backup's list of files: {error}") from None
