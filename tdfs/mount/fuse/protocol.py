"""The messages of FUSE 7.31, as `linux/fuse.h` lays them out. Fields that the mount does not use are padding here."""

import os
from enum import IntEnum
from struct import Struct
from typing import NamedTuple

MAJOR, MINOR = 7, 31
OLDEST_MINOR = 28  # Linux 4.20. All the layouts below have held since then.
ROOT = 1  # The node id of the mount point.
NANOSECONDS = 10**9
PAGE_BYTES = os.sysconf("SC_PAGE_SIZE")


class Opcode(IntEnum):
    LOOKUP = 1
    FORGET = 2
    GETATTR = 3
    SETATTR = 4
    READLINK = 5
    SYMLINK = 6
    MKNOD = 8
    MKDIR = 9
    UNLINK = 10
    RMDIR = 11
    RENAME = 12
    LINK = 13
    OPEN = 14
    READ = 15
    WRITE = 16
    STATFS = 17
    RELEASE = 18
    FSYNC = 20
    FLUSH = 25
    INIT = 26
    OPENDIR = 27
    RELEASEDIR = 29
    SETLK = 32
    SETLKW = 33
    CREATE = 35
    INTERRUPT = 36
    BATCH_FORGET = 42
    FALLOCATE = 43
    READDIRPLUS = 44
    RENAME2 = 45


# What a file system may ask for in its reply to INIT.
ASYNC_READ = 1 << 0
ATOMIC_O_TRUNC = 1 << 3  # `O_TRUNC` comes with the OPEN, and not as a SETATTR of its own.
BIG_WRITES = 1 << 5
FLOCK_LOCKS = 1 << 10
DO_READDIRPLUS = 1 << 13
PARALLEL_DIROPS = 1 << 18
MAX_PAGES = 1 << 22

# Which fields of a SETATTR count.
SET_MODE, SET_UID, SET_GID, SET_SIZE, SET_ATIME, SET_MTIME, SET_HANDLE, SET_ATIME_NOW, SET_MTIME_NOW = (
    1 << bit for bit in range(9)
)

KEEP_CACHE = 1 << 1  # Without this in the reply to an OPEN, the kernel drops the file's pages.
NO_FLUSH = 1 << 5  # Closing the file needs no FLUSH.
WRITE_CACHE = 1 << 0  # The WRITE brings pages of a mapping, and its handle is only a guess.
RENAME_NOREPLACE = 1 << 0
NOTIFY_INVAL_INODE = 2

IN_HEADER = Struct("=IIQQIII4x")  # length, opcode, unique, node, uid, gid, pid
OUT_HEADER = Struct("=IiQ")  # length, negative errno or kind of notice, unique

INIT_IN = Struct("=IIII")  # major, minor, max_readahead, flags
NUMBER_IN = Struct("=Q")  # The handle, the count of lookups or the unique with which several requests start.
BATCH_FORGET_IN = Struct("=I4x")  # count
FORGET_ONE = Struct("=QQ")  # node, lookups
SETATTR_IN = Struct("=I4xQQ8xqq8xII4xI4xII4x")  # valid, handle, size, atime, mtime, their nanoseconds, mode, uid, gid
MKNOD_IN = Struct("=I12x")  # mode
MKDIR_IN = Struct("=I4x")  # mode
RENAME2_IN = Struct("=QI4x")  # new directory, flags
OPEN_IN = Struct("=I4x")  # flags
CREATE_IN = Struct("=II8x")  # flags, mode
READ_IN = Struct("=QQI")  # handle, offset, size
WRITE_IN = Struct("=QQ4xI8xI4x")  # handle, offset, write flags, the file's flags
LOCK_IN = Struct("=Q24xI")  # handle, type
FALLOCATE_IN = Struct("=QQQI")  # handle, offset, length, mode

# major, minor, max_readahead, flags, max_background, congestion_threshold, max_write, time_gran, max_pages
INIT_OUT = Struct("=IIIIHHIIH34x")
OPEN_OUT = Struct("=QI4x")  # handle, flags
WRITE_OUT = Struct("=I4x")  # size
STATFS_OUT = Struct("=QQQQQIII28x")  # blocks, free, available, files, free files, block size, name length, fragment
INVAL_INODE_OUT = Struct("=Qqq")  # node, offset, length

_ATTR = Struct("=QQQqqqIIIIIII4xI4x")
_ATTR_OUT = Struct("=QI4x")
_ENTRY_OUT = Struct("=Q8xQQII")
_DIRENT = Struct("=QQII")
_NO_ENTRY = bytes(_ENTRY_OUT.size + _ATTR.size)


class Request(NamedTuple):
    opcode: int
    unique: int
    node: int
    uid: int
    gid: int
    pid: int  # The calling thread, or 0 if it has no id in the mount's namespace.
    body: bytes

    def number(self) -> int:
        return int(NUMBER_IN.unpack_from(self.body)[0])

    def names(self, start: int = 0) -> list[bytes]:
        """Return the strings with which the body ends."""
        return self.body[start:-1].split(b"\0")


class Attributes(NamedTuple):
    """What `stat` shows. Times are in nanoseconds."""

    node: int
    mode: int
    size: int
    links: int
    uid: int
    gid: int
    atime: int
    mtime: int
    ctime: int
    block_size: int

    def pack(self) -> bytes:
        node, mode, size, links, uid, gid, atime, mtime, ctime, block_size = self
        return _ATTR.pack(
            *(node, size, (size + 511) // 512),
            *(atime // NANOSECONDS, mtime // NANOSECONDS, ctime // NANOSECONDS),
            *(atime % NANOSECONDS, mtime % NANOSECONDS, ctime % NANOSECONDS),
            *(mode, links, uid, gid, block_size),
        )


def attributes_reply(attributes: Attributes, valid: float) -> bytes:
    """The kernel may keep the attributes for `valid` seconds."""
    return _ATTR_OUT.pack(*divmod(int(valid * NANOSECONDS), NANOSECONDS)) + attributes.pack()


def entry_reply(attributes: Attributes, valid: float) -> bytes:
    """The kernel counts one more lookup of the node, and may keep its name and attributes for `valid` seconds."""
    seconds, rest = divmod(int(valid * NANOSECONDS), NANOSECONDS)
    return _ENTRY_OUT.pack(attributes.node, seconds, seconds, rest, rest) + attributes.pack()


def directory_entry(name: bytes, node: int, mode: int, next_offset: int, entry: bytes = _NO_ENTRY) -> bytes:
    """Return one item of the reply to a READDIRPLUS. "." and ".." have no `entry`."""
    return entry + _DIRENT.pack(node, next_offset, len(name), mode >> 12) + name + bytes(-len(name) % 8)


def directory_entry_size(name: bytes) -> int:
    return len(_NO_ENTRY) + _DIRENT.size + len(name) + -len(name) % 8
