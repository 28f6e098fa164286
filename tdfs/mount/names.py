"""Between the kernel's names, which are any bytes, and those of tdfs.

A name that tdfs would change is refused, so two different names never stand for one file.
"""

import errno

from tdfs import limits
from tdfs.contents.names import normalise
from tdfs.errors import InvalidName
from tdfs.mount.failures import Failure

LOCKS = ".flock"  # The directory, at the top of the cluster, that holds the locks of `flock`. No mount shows it.


def part_to_find(directory: str, raw: bytes) -> str:
    """Return the part to look for in a directory. A name that no file can have is simply not there."""
    if len(directory.encode()) + len(raw) > limits.NAME_BYTES:
        raise Failure(errno.ENAMETOOLONG)
    if _objection(directory, raw):
        raise Failure(errno.ENOENT)
    return raw.decode()


def missing(raw: bytes) -> Failure:
    """Return the failure for a part that was not found. A long one is served only if another front has made it."""
    return Failure(errno.ENAMETOOLONG if len(raw) > limits.PART_BYTES else errno.ENOENT)


def part_to_make(directory: str, raw: bytes) -> str:
    """Return the part for a new name, which the kernel has looked up already."""
    if objection := _objection(directory, raw):
        raise Failure(errno.EINVAL, f"cannot create {raw.decode(errors='backslashreplace')!a}: {objection}")
    return raw.decode()


def _objection(directory: str, raw: bytes) -> str:
    try:
        name = directory + raw.decode()
        if normalise(name) != name:
            return "it is not in Unicode's normal form C, so it would be taken for another name"
    except UnicodeDecodeError:
        return "it is not valid UTF-8"
    except InvalidName as error:
        return str(error).rpartition(": ")[2]
    return "it is reserved for the locks of flock" if name == LOCKS else ""
