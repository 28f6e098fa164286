"""The kernel's table of mounts, which knows where a mount is after its directory has been moved or reused."""

import os
import re
from pathlib import Path
from typing import NamedTuple

_ESCAPE = re.compile(rb"\\([0-7]{3})")


class MountId(NamedTuple):
    """The kernel reuses a mount's number once it is out of the tree, but its device only once nobody uses it."""

    number: bytes
    device: bytes


def mount_at(path: Path) -> MountId | None:
    """Return the mount that shows at an absolute path."""
    return next((id for id, point in reversed(_mounts().items()) if point == path), None)


def path_of(id: MountId) -> Path | None:
    """Return where a mount is now, or None if it is out of the tree. A later mount may cover it there."""
    return _mounts().get(id)


def _mounts() -> dict[MountId, Path]:
    lines = [line.split(b" ") for line in Path("/proc/self/mountinfo").read_bytes().split(b"\n") if line]
    return {MountId(number, device): _unescaped(point) for number, _, device, _, point, *_ in lines}


def _unescaped(field: bytes) -> Path:
    return Path(os.fsdecode(_ESCAPE.sub(lambda match: bytes([int(match[1], 8)]), field)))
