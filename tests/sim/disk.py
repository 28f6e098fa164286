"""The real SQLite store, on a disk that can fail. A commit is durable, and whatever is not committed is lost."""

import errno
import shutil
from collections.abc import Sequence
from pathlib import Path
from random import Random

from tdfs.store.database import Database
from tdfs.store.directory import Directory
from tests.sim.engine import Process


class Disk:
    def __init__(self, path: Path, random: Random) -> None:
        path.mkdir()
        self.directory = Directory(path)
        self.random = random
        self.failing = 0.0  # The chance that a commit fails.

    def wipe(self) -> None:
        shutil.rmtree(self.directory.path)
        self.directory.path.mkdir()


class FallibleDatabase(Database):
    def __init__(self, disk: Disk, process: Process, directory: Directory) -> None:
        self._disk = disk
        self._process = process
        super().__init__(directory)

    def check(self) -> None:
        if self._process.dead:
            self._fail(OSError(errno.EIO, "the machine is off"))
        super().check()

    def query(self, sql: str, parameters: Sequence[object] = ()) -> list:
        self.check()
        if sql != "COMMIT" and (self._connection.in_transaction or not sql.startswith(("INSERT", "DELETE"))):
            return super().query(sql, parameters)
        self._process.burn()
        if self._disk.random.random() >= self._disk.failing:
            return super().query(sql, parameters)
        if self._disk.random.random() < 0.5:
            raise self._fail(OSError(errno.ENOSPC, "the write failed"))
        super().query(sql, parameters)  # A sync that reports failure may still have worked.
        raise self._fail(OSError(errno.EIO, "the sync failed"))
