"""A data directory: its lock, and the marks that outlive a broken database."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from tdfs.errors import ConfigError
from tdfs.store.faults import Damaged


class Directory:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.database = path / "tdfs.sqlite"
        self._used = path / "used"  # Tells a database that was lost from one that was never made.
        self._damaged = path / "damaged"

    def check(self) -> None:
        if self._damaged.exists():
            raise Damaged(self._damaged.read_text(errors="replace").strip())
        if self._used.exists() and not (self.database.exists() and self.database.stat().st_size):
            raise Damaged("the database is missing or empty")

    def mark_used(self) -> None:
        if not self._used.exists():
            self._used.touch()
            sync_directory(self.path)
            sync_directory(self.path.resolve().parent)

    def mark_damaged(self, damage: str) -> None:
        """Keep the store from voting after a restart, when the damage may go unseen for a while."""
        with suppress(OSError):
            self._damaged.write_text(f"{damage}\n")
            sync_directory(self.path)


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
