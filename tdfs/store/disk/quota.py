"""How much a coordinator may still store. A full disk can only be emptied by writing to it, so a reserve is kept."""

import math
import os
from collections.abc import Callable
from contextlib import suppress
from enum import Enum, IntEnum
from pathlib import Path
from typing import NamedTuple

import trio

from tdfs import limits
from tdfs.runtime.host import Host


class Space(NamedTuple):
    total: int
    free: int
    ballast: int


class Volume:
    """The file system that holds a data directory, and the ballast on it.

    The ballast is a file that only takes up space. It is cut short when another program has taken all the free space,
    so that deletes can still be written.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._ballast = path / "ballast"

    def measure(self) -> Space | None:
        """Return None if the file system does not say."""
        try:
            figures = os.statvfs(self._path)
        except OSError:
            return None
        ballast = 0
        with suppress(OSError):
            ballast = self._ballast.stat().st_size
        total, free = figures.f_blocks * figures.f_frsize, figures.f_bavail * figures.f_frsize
        return Space(total, free, ballast) if total else None

    def resize_ballast(self, size: int) -> None:
        """Resize the ballast. Errors are ignored, since the next measurement shows the true size."""
        with suppress(OSError):
            if not size:
                self._ballast.unlink()
                return
            with self._ballast.open("ab") as file:
                # Where blocks cannot be allocated without writing them, there is no ballast.
                if size < file.tell():
                    file.truncate(size)
                elif hasattr(os, "posix_fallocate"):
                    os.posix_fallocate(file.fileno(), 0, size)


_UNKNOWN = Space(2**60, 2**60, 0)
_BALLAST_STEPS = 16  # The ballast changes in steps, of which this many make the reserve.


class Pressure(IntEnum):
    """How short of space the disk is."""

    NONE = 0
    LOW = 1  # The operator is warned.
    SHORT = 2  # History goes sooner.
    FULL = 3  # Only the reserve is left. New data is refused.
    EXHAUSTED = 4  # Only the floor is left, which is for deleting. Nothing is copied, and no new name gets a row.


class Claim(Enum):
    """What space is wanted for, with the share of the reserve that it must leave."""

    NEW = 1.0
    CATCHING_UP = 2 / 3  # Equal disks never fill at quite the same moment, and should still end up alike.
    URGENT = 1 / 3  # A call or a move waits for it. The rest is the floor.
    ADOPTED = 1 / 6  # A proposer insists on the value, since its file takes no delete until the slot is finished.


class Quota:
    """Decides whether the disk may take more bytes.

    The ballast counts as available, since it shrinks when the free space does.
    """

    def __init__(self, host: Host, volume: Volume) -> None:
        # This returns the bytes that have been admitted and are not on the disk yet.
        self.pending: Callable[[], int] = lambda: 0
        self.available = self.reserve = 0
        self._host = host
        self._volume = volume
        self._pressure = Pressure.NONE
        self._measured_at = self._ample_until = -math.inf
        self._now = trio.lowlevel.current_clock().current_time
        self.measure()

    @property
    def pressure(self) -> Pressure:
        """The current pressure. A full disk is measured on every call, so that no write is refused on an old figure."""
        if self._pressure >= Pressure.FULL or trio.current_time() >= self._measured_at + self._host.timing.turn:
            self.measure()
        return self._pressure

    def ample(self) -> bool:
        """Whether a fresh measurement shows so much space that any value fits. This spares the fast path `admits`."""
        return self._now() < self._ample_until

    @property
    def full(self) -> bool:
        return self.pressure >= Pressure.FULL

    @property
    def exhausted(self) -> bool:
        return self.pressure is Pressure.EXHAUSTED

    def admits(self, size: int, claim: Claim = Claim.NEW) -> bool:
        """Whether so many more bytes may be stored. The write that crosses the line into the reserve still may."""
        if size >= limits.INLINE_BYTES:
            self.measure(size)
        if self.full and (claim is Claim.NEW or self.available - size < claim.value * self.reserve):
            return False
        return self.available - self.pending() - size >= min(claim.value, Claim.URGENT.value) * self.reserve

    def make_room(self) -> None:
        """Give up ballast before a commit, in case another program has filled the disk since it was last measured."""
        if self.available < limits.AMPLE_BYTES:
            self.measure()

    def measure(self, coming: int = 0) -> None:
        space = self._volume.measure() or _UNKNOWN
        self._measured_at = trio.current_time()
        self.available = space.free + space.ballast
        self._ample_until = self._measured_at + self._host.timing.turn * (self.available >= limits.AMPLE_BYTES)
        self.reserve = min(int(limits.RESERVE_SHARE * space.total), limits.RESERVE_BYTES)
        self._pressure = self._judge(space.total)
        if (ballast := self._ballast_due(coming)) != space.ballast:
            self._volume.resize_ballast(ballast)

    def _judge(self, total: int) -> Pressure:
        low = max(2.5 * self.reserve, min(limits.LOW_SHARE * total, limits.LOW_BYTES))
        thresholds = {
            Pressure.EXHAUSTED: Claim.URGENT.value * self.reserve,
            Pressure.FULL: self.reserve,
            Pressure.SHORT: 2 * self.reserve,
            Pressure.LOW: low,
        }
        for pressure, threshold in thresholds.items():
            # A stage ends a little above where it began, so that one checkpoint does not flip it back and forth.
            if self.available < threshold * (17 / 16 if pressure <= self._pressure else 1):
                return pressure
        return Pressure.NONE

    def _ballast_due(self, coming: int) -> int:
        """Return the size that the ballast should have. Half of the reserve stays free, for the WAL and checkpoints."""
        if self.available >= limits.AMPLE_BYTES:
            return 0
        spare = self.available - self.reserve // 2 - self.pending() - coming
        step = self.reserve // _BALLAST_STEPS or 1
        return max(0, min(spare, self.reserve * 3 // 4)) // step * step
