"""The local file in which unsaved bytes wait."""

import errno
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from io import FileIO
from pathlib import Path

from tdfs import limits
from tdfs.mount.failures import Failure


def spool_directory() -> Path:
    """The default is not /tmp, since that is often in memory."""
    return Path(os.environ.get("TMPDIR") or "/var/tmp").resolve()


class Spool:
    """Bytes at any offsets, in a file that has no name and so goes with the process.

    Each block of offsets gets its place when it is first written, so the offsets may exceed what the local disk allows.
    """

    def __init__(self, directory: Path) -> None:
        self._directory = directory
        self._file: FileIO | None = None
        self._places: dict[int, int] = {}

    def write(self, offset: int, data: bytes | memoryview) -> None:
        rest = memoryview(data)
        with self._explaining():
            self._file = self._file or tempfile.TemporaryFile(dir=self._directory, buffering=0)  # noqa: SIM115
            while rest:
                place, room = self._place(offset)
                written = os.pwrite(self._file.fileno(), rest[:room], place)
                offset, rest = offset + written, rest[written:]

    def read(self, start: int, stop: int) -> bytes:
        """Return bytes that have all been written."""
        assert self._file
        pieces = []
        with self._explaining():
            while start < stop:
                place, room = self._place(start)
                pieces.append(os.pread(self._file.fileno(), min(room, stop - start), place))
                assert pieces[-1]
                start += len(pieces[-1])
        return b"".join(pieces)

    def close(self) -> None:
        if self._file:
            self._file.close()

    def _place(self, offset: int) -> tuple[int, int]:
        """Return where an offset lies in the file, and how many bytes follow it in its block."""
        block, within = divmod(offset, limits.CHUNK_BYTES)
        place = self._places.setdefault(block, len(self._places) * limits.CHUNK_BYTES)
        return place + within, limits.CHUNK_BYTES - within

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            code = errno.ENOSPC if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG) else errno.EIO
            raise Failure(code, f"cannot keep unsaved bytes in {self._directory}: {error.strerror}") from None
