"""What does not count as damage. The sweeps over flipped bits show that all that does is confirmed."""

import errno
import os
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from tdfs.store.database import Database
from tdfs.store.disk.directory import Directory
from tdfs.store.faults import StatementFailed, StoreFailed
from tdfs.store.integrity.audit import confirm
from tests.store.sample import DATABASE, NAMES, NOTICED, WAL, lay_out, opened, reopen


def test_a_sound_store_passes_whichever_file_is_suspected_and_serves_the_same_afterwards(path, killed, stopped):
    for step in [*killed[1:4], stopped]:
        lay_out(path, step.files)
        assert [confirm(Directory(path), name) for name in [*NAMES[:5], "absent"]] == [None] * 6
        assert reopen(path, {file.name: file.read_bytes() for file in path.iterdir()}) == step.served


@pytest.mark.parametrize(
    "sql",
    [
        "DELETE FROM runs RETURNED",
        "SELECT nothing_such FROM runs",
        "INSERT INTO meta VALUES ('format', '')",
        "SELECT ?",
    ],
)
async def test_a_bad_statement_is_no_damage_and_fails_the_database(replicas, sql):
    for statement in sql, "SELECT 1":
        with pytest.raises(StatementFailed, match="SQLite reports"):
            replicas.database.query(statement)


async def test_a_bug_within_a_transaction_keeps_later_accepts_from_joining_it(replicas):
    with pytest.raises(StatementFailed, match="ZeroDivisionError"), replicas.database.transaction():
        raise ZeroDivisionError
    with pytest.raises(StatementFailed):
        replicas.journal.sync_to(replicas.journal.lsn)


async def test_a_lack_of_memory_is_the_fault_of_the_machine(replicas):
    def rows():
        raise MemoryError
        yield

    with pytest.raises(StoreFailed, match="out of memory"):
        replicas.database.execute_many("INSERT INTO meta VALUES (?, ?)", rows())


@pytest.mark.parametrize("name", [DATABASE, WAL, "used", "damaged"])
@pytest.mark.parametrize("code", [errno.EIO, errno.EACCES, errno.ENOMEM])
async def test_a_failed_stat_is_not_taken_for_a_missing_file(path, killed, monkeypatch, name, code):
    def stat(file, **options):
        if Path(file) == path / name:
            raise OSError(code, os.strerror(code), str(file))
        return real_stat(file, **options)

    lay_out(path, killed[-1].files)
    real_stat = os.stat
    with monkeypatch.context() as patch:
        patch.setattr(os, "stat", stat)
        patch.setattr(Path, "exists", os.path.exists)  # As from Python 3.14 on.
        with pytest.raises(StoreFailed, match=f"{name}: {os.strerror(code)}"), opened(path):
            pass
    assert {file.name: file.read_bytes() for file in path.iterdir()} == killed[-1].files


def test_an_unfinished_scan_does_not_keep_a_closed_store_locked(path, stopped):
    lay_out(path, stopped.files)
    with closing(Database(Directory(path))) as database:
        next(scan := database.scan("SELECT * FROM runs"))
    with closing(sqlite3.connect(path / DATABASE, timeout=0)) as connection:
        assert connection.execute("SELECT count(*) FROM files").fetchall() == [(len(NAMES),)]
    scan.close()


@pytest.mark.parametrize(
    "change",
    [
        "DELETE FROM runs WHERE name = 'file/7' AND slot = 4",
        "DELETE FROM runs WHERE name = 'file/7' AND slot = (SELECT max(slot) FROM runs WHERE name = 'file/7')",
        "DELETE FROM pieces WHERE name = 'file/7' AND echo = 0",
        "DELETE FROM pieces WHERE name = 'file/7' AND echo < 0",
        "DELETE FROM keys WHERE key = 'key 0'",
        "DELETE FROM keys WHERE name = 'file/8' AND key = 'key 3'",
        "DELETE FROM files WHERE name = 'file/7'",
    ],
)
def test_a_row_that_has_vanished_without_a_trace_is_confirmed(path, stopped, change):
    lay_out(path, stopped.files)
    with closing(sqlite3.connect(path / DATABASE)) as connection, connection:
        assert connection.execute(change.replace("slot = 4", "slot = 4")).rowcount
    assert reopen(path, stopped.files | {DATABASE: (path / DATABASE).read_bytes()}) == NOTICED
