"""A data directory: its lock, and the marks that outlive a broken database."""

import fcntl
import os
import re
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

from tdfs.cluster.address import Address, parse_addresses
from tdfs.errors import ConfigError
from tdfs.store.faults import Damaged, StoreFailed, seal, unseal

_SQLITE_HEADER = re.compile(rb"SQLite format 3\0..[\1\2]{2}.{80}", re.DOTALL)


class Directory:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.database = path / "tdfs.sqlite"
        self._used = path / "used"  # Tells a database that was lost from one that was never made.
        self._damaged = path / "damaged"
        self._aside = path / "aside"  # Damaged stores, until the cluster has made up for them.
        self._peers = path / "peers"  # Outlives a damaged database, so that the next store can find the cluster.

    @property
    def used(self) -> bool:
        return self._used.exists()

    def check(self) -> None:
        if self._damaged.exists():
            raise Damaged(self._damaged.read_text(errors="replace").strip())
        if self.used:
            if not self.database.exists():
                raise Damaged("the database is missing")
            # SQLite would take a stump for a new database, and a later format for one that it may only read.
            with self.database.open("rb") as file:
                if not _SQLITE_HEADER.match(file.read(100)):
                    raise Damaged("the database is empty, or its header is damaged")

    def marked_format(self) -> int:
        """The format, as far as it can be told without opening the database. 0 if the mark is missing or torn."""
        try:
            return int.from_bytes(unseal(("format",), self._used.read_bytes()))
        except (OSError, Damaged):
            return 0

    def mark_used(self, format: int) -> None:
        if self.marked_format() != format:
            self._used.write_bytes(seal(("format",), format.to_bytes(2)))
            sync_directory(self.path)
            sync_directory(self.path.resolve().parent)

    def mark_damaged(self, damage: str) -> None:
        """Keep the store from voting after a restart, when the damage may go unseen for a while."""
        with suppress(OSError):
            self._damaged.write_text(f"{damage}\n")
            sync_directory(self.path)

    def set_aside(self) -> None:
        """Make room for a new store. The mark goes last, so a crash leaves the rest to the next start."""
        try:
            number = next(n for n in count(1) if not (self._aside / str(n) / self._damaged.name).exists())
            (target := self._aside / str(number)).mkdir(parents=True, exist_ok=True)
            parts = [self.database.name, f"{self.database.name}-wal", "witness", "chunks", "drafts", self._used.name]
            for name in [*parts, self._damaged.name]:
                with suppress(FileNotFoundError):
                    (self.path / name).rename(target / name)
                sync_directory(self.path)
        except OSError as error:
            raise StoreFailed(str(error)) from error

    @property
    def lost_a_store(self) -> bool:
        return self._aside.exists()

    def drop_aside(self) -> None:
        shutil.rmtree(self._aside, ignore_errors=True)

    def note_peers(self, addresses: Iterable[Address]) -> None:
        with suppress(OSError):
            self._peers.write_text(",".join(map(str, addresses)))

    def noted_peers(self) -> list[Address]:
        try:
            return parse_addresses(self._peers.read_text())
        except (OSError, ValueError):
            return []

    def space(self) -> tuple[int, int]:
        """Return the size of the database, and the free bytes beside it."""
        with suppress(OSError):
            size = sum(file.stat().st_size for file in self.path.glob(f"{self.database.name}*"))
            return size, shutil.disk_usage(self.path).free
        return 0, 0


class Witness:
    """The number of the last commit that was synced, kept outside the database.

    A write-ahead log that has lost its end looks like a crash, unless the witness has seen further. It is written
    after each sync and never synced itself. So a power cut may leave it behind or torn, but never ahead.
    """

    def __init__(self, directory: Directory) -> None:
        path = directory.path / "witness"
        path.touch()
        self._file = path.open("r+b", buffering=0)

    def read(self) -> int:
        try:
            return int.from_bytes(unseal(("witness",), os.pread(self._file.fileno(), 12, 0)))
        except (OSError, Damaged):
            return 0

    def write(self, commit: int) -> None:
        with suppress(OSError):
            os.pwrite(self._file.fileno(), seal(("witness",), commit.to_bytes(8)), 0)

    def close(self) -> None:
        self._file.close()


@contextmanager
def lock_directory(path: Path) -> Iterator[Directory]:
    """The lock ends with the process, however that ends."""
    try:
        path.mkdir(parents=True, exist_ok=True)
        lock = (path / "lock").open("a")
    except OSError as error:
        cause = "it is not a directory" if isinstance(error, FileExistsError) else error.strerror
        raise ConfigError(f"cannot use the data directory {path}: {cause}") from None
    with lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise ConfigError(f"the data directory {path} is in use by another process") from None
        yield Directory(path)


def sync_directory(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
