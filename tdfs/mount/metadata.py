"""Modes, owners, times and symbolic links, as they are kept in a file's attributes.

Other fronts keep a file's attributes when they change its contents. So the times and the mark of a link count only
together with a *stamp*, which names the contents that they were set for.
"""

import re
from typing import NamedTuple
from urllib.parse import quote, unquote_to_bytes
from zlib import crc32

from tdfs import limits
from tdfs.contents.attrs import Attrs, attrs_size
from tdfs.contents.edits import Stat
from tdfs.mount.fuse.protocol import NANOSECONDS

MODE, UID, GID = "posix.mode", "posix.uid", "posix.gid"
ATIME, MTIME, LINK, STAMP = "posix.atime", "posix.mtime", "posix.link", "posix.stamp"
_OURS = frozenset((MODE, UID, GID, ATIME, MTIME, LINK, STAMP))

_MODE = re.compile("[0-7]{1,4}")
_INTEGER = re.compile("-?[0-9]{1,28}")
_IDS = range(2**32 - 1)
_TIMES = range(-(2**63) * NANOSECONDS, 2**63 * NANOSECONDS)


class Metadata(NamedTuple):
    """Times are in nanoseconds. None stands for the default, which for an owner is whoever has mounted."""

    mode: int | None = None
    uid: int | None = None
    gid: int | None = None
    atime: int | None = None  # It is the `mtime` until it is set.
    mtime: int | None = None
    link: bytes | None = None  # The target of a symbolic link, which is also the file's contents.


def metadata_of(name: str, stat: Stat, attrs: Attrs) -> Metadata:
    """Read a version's attributes. Anybody may have written them, so a value that makes no sense is passed over."""
    modified = int(stat.modified * NANOSECONDS) if stat.exists else None
    if not attrs:
        return Metadata(mtime=modified)
    pairs = dict(attrs)
    mode = int(pairs[MODE], 8) if _MODE.fullmatch(pairs.get(MODE, "")) else None
    uid, gid = _integer(pairs.get(UID), _IDS), _integer(pairs.get(GID), _IDS)
    if pairs.get(STAMP) != _stamp(name, stat):
        return Metadata(mode, uid, gid, mtime=modified)
    atime, mtime = _integer(pairs.get(ATIME), _TIMES), _integer(pairs.get(MTIME), _TIMES)
    return Metadata(mode, uid, gid, atime, modified if mtime is None else mtime, claimed_link(stat, attrs))


def is_stamped(name: str, stat: Stat, attrs: Attrs) -> bool:
    """Whether a mount has written these attributes for these very contents."""
    return (STAMP, _stamp(name, stat)) in attrs


def claimed_link(stat: Stat, attrs: Attrs) -> bytes | None:
    """Return the target that the attributes name. Without a stamp, the file is a link only if it holds those bytes."""
    for key, value in attrs:
        if key == LINK:
            target = unquote_to_bytes(value)
            return target if 0 < len(target) == stat.size < limits.LINK_BYTES and b"\0" not in target else None
    return None


def attrs_with(metadata: Metadata, older: Attrs, name: str, stat: Stat) -> Attrs:
    """Return the attributes for the version that will have this `stat`. Those of other fronts stay."""
    ours = {
        MODE: None if metadata.mode is None else f"{metadata.mode:o}",
        UID: metadata.uid,
        GID: metadata.gid,
        ATIME: metadata.atime,
        MTIME: metadata.mtime,
        LINK: None if metadata.link is None else quote(metadata.link),
        STAMP: _stamp(name, stat),
    }
    theirs = [(key, value) for key, value in older if key not in _OURS]
    return tuple(sorted([*theirs, *((key, str(value)) for key, value in ours.items() if value is not None)]))


def fits(attrs: Attrs) -> bool:
    return attrs_size(attrs) <= limits.ATTRS_BYTES


def _stamp(name: str, stat: Stat) -> str:
    """Under one name, the origin and the size tell any two contents apart. A copy takes them to another name."""
    return f"{stat.origin}.{stat.size}.{crc32(name.encode()):x}"


def _integer(text: str | None, allowed: range) -> int | None:
    return int(text) if text and _INTEGER.fullmatch(text) and int(text) in allowed else None
