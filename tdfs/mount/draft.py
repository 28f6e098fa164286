"""The changes to an open file that have not been saved."""

import errno
import time
from pathlib import Path
from typing import NamedTuple

from tdfs import limits
from tdfs.contents.attrs import Attrs
from tdfs.mount.failures import Failure
from tdfs.mount.ranges import Ranges
from tdfs.mount.spool import Spool


class KeyedAppend(NamedTuple):
    """An append that has been sent, and whose outcome is not known. Its key makes it safe to send again."""

    key: str
    stop: int


class Draft:
    """Writes and truncations, laid over a stored version, its *base*.

    A byte comes from the spool if it is in `written`, otherwise from the base if it lies below `kept`, and is zero
    otherwise.
    """

    def __init__(self, base_size: int, spool_directory: Path) -> None:
        self.size = self.kept = base_size
        self.written = Ranges()
        self.appends_only = True  # Every change was made with `O_APPEND`, so it fits behind any version.
        self.appended = base_size  # The appends below this offset have been saved.
        self.diverged = False  # It rests on other contents than the stored ones, so only its appends can be saved.
        self.mtime = self.ctime = time.time_ns()
        self.atime: int | None = None
        self.append_in_doubt: KeyedAppend | None = None
        self.saves_in_doubt: list[Attrs] = []  # The attributes by which each such save would be recognised.
        self._spool = Spool(spool_directory)

    def write(self, offset: int, data: bytes | memoryview, *, appending: bool = False) -> None:
        stop = offset + len(data)
        _check_size(stop)
        if self.written.total + len(data) > limits.UNSAVED_BYTES:
            raise Failure(errno.EFBIG, f"one save holds at most {limits.UNSAVED_BYTES} bytes: call fsync on the way")
        self._spool.write(offset, data)
        self.written.add(offset, stop)
        self.size = max(self.size, stop)
        self.appends_only &= appending
        self.mtime = self.ctime = time.time_ns()

    def truncate(self, size: int) -> None:
        _check_size(size)
        self.written.cut(size)
        self.size, self.kept, self.appends_only = size, min(self.kept, size), False
        self.mtime = self.ctime = time.time_ns()

    def set_times(self, atime: int | None, mtime: int | None) -> None:
        self.atime = self.atime if atime is None else atime
        self.mtime = self.mtime if mtime is None else mtime
        self.ctime = time.time_ns()

    def parts(self, start: int, stop: int) -> list[bytes | range]:
        """Return what a stretch is made of. A range stands for the bytes of the base."""
        parts: list[bytes | range] = []
        for span, written in self.written.cover(start, stop):
            if written:
                parts.append(self._spool.read(span.start, span.stop))
                continue
            kept = span[: max(self.kept - span.start, 0)]
            parts += [part for part in (kept, bytes(len(span) - len(kept))) if part]
        return parts

    def append_to(self, other: "Draft", start: int) -> None:
        """Append to another draft all that was appended to this one from an offset on."""
        for offset in range(start, self.size, limits.CHUNK_BYTES):
            data = self._spool.read(offset, min(offset + limits.CHUNK_BYTES, self.size))
            other.write(other.size, data, appending=True)

    def close(self) -> None:
        self._spool.close()


def _check_size(size: int) -> None:
    if size > limits.FILE_BYTES:
        raise Failure(errno.EFBIG)
