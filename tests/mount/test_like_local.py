"""The same random system calls give the same results on a mount and on a local directory.

MOUNT_SEEDS=100 runs more seeds than the usual few.
"""

import errno
import mmap
import os
import stat
from random import Random

import pytest

from tdfs.limits import KIB, MIB
from tests.mount.harness import ls

SEEDS = range(int(os.environ.get("MOUNT_SEEDS", "4")))
ROUNDS, CALLS = 4, 120
PATHS = ["f", "g", "é h", "d", "e", "d/f", "d/g", "d/d", "e/f", "d/d/f"]
SIZES = [0, 1, 100, 4095, 4096, 5000, 70 * KIB, MIB - 1, MIB + 5000, 2 * MIB]
LATEST_SET_TIME = 10**6  # Any later time is the moment of a call, which differs between the two sides.


class Side:
    """A directory, and the files that are open in it. Each method is one kind of call, and returns what it has seen."""

    def __init__(self, root):
        self.root = root
        self.files = {}

    def open(self, slot, path, flags, mode):
        self.close(slot)
        self.files[slot] = os.open(self.root / path, flags, mode)

    def close(self, slot):
        if slot in self.files:
            os.close(self.files.pop(slot))

    def write(self, slot, data):
        return os.write(self.files[slot], data)

    def pwrite(self, slot, data, offset):
        return os.pwrite(self.files[slot], data, offset)

    def pread(self, slot, size, offset):
        return os.pread(self.files[slot], size, offset)

    def mapped(self, slot, data, offset):
        if stat.S_ISDIR(os.fstat(self.files[slot]).st_mode) or not os.fstat(self.files[slot]).st_size:
            return None
        with mmap.mmap(self.files[slot], 0) as mapping:
            start = offset % len(mapping)
            before = mapping[start : start + len(data)]
            mapping[start : start + len(before)] = data[: len(before)]
            mapping.flush()
        return before

    def ftruncate(self, slot, size):
        os.ftruncate(self.files[slot], size)

    def fsync(self, slot):
        os.fsync(self.files[slot])

    def fstat(self, slot):
        return shown(os.fstat(self.files[slot]))

    def truncate(self, path, size):
        # File systems disagree on whether a truncation to the same size is a modification.
        os.truncate(self.root / path, size + (size == (self.root / path).stat().st_size))

    def rename(self, path, new_path):
        (self.root / path).rename(self.root / new_path)

    def symlink(self, path, target):
        (self.root / path).symlink_to(target)

    def mkdir(self, path, mode):
        (self.root / path).mkdir(mode | 0o700)

    def rmdir(self, path):
        (self.root / path).rmdir()

    def unlink(self, path):
        (self.root / path).unlink()

    def chmod(self, path, mode):
        (self.root / path).chmod(mode | (0o700 if (self.root / path).is_dir() else 0))

    def utime(self, path, time):
        os.utime(self.root / path, ns=(0, time), follow_symlinks=False)

    def lstat(self, path):
        return shown((self.root / path).lstat())

    def read(self, path):
        return (self.root / path).read_bytes()

    def listdir(self, path):
        return ls(self.root / path)

    def call(self, method, *arguments):
        try:
            return getattr(self, method)(*arguments)
        except OSError as error:
            return errno.errorcode[error.errno]


def shown(found):
    time = found.st_mtime_ns if found.st_mtime < LATEST_SET_TIME else "recent"
    return (
        (found.st_mode, time) if stat.S_ISDIR(found.st_mode) else (found.st_mode, time, found.st_size, found.st_nlink)
    )


def everything(directory):
    """A directory's time is left out, since only the machine that changes its entries sees that move."""
    found = {}
    for path in directory.iterdir():
        if path.is_symlink():
            found[path.name] = (shown(path.lstat()), path.readlink())
        elif path.is_dir():
            found[path.name] = (path.stat().st_mode, everything(path))
        else:
            found[path.name] = (shown(path.stat()), path.read_bytes())
    return found


def some_call(random, slots):
    path, size, offset = random.choice(PATHS), random.choice(SIZES), random.choice(SIZES) + random.randrange(3)
    data, mode = random.randbytes(random.choice(SIZES[1:7] * 3 + SIZES)), 0o600 | random.randrange(0o100)
    flags = random.choice([os.O_RDONLY, os.O_WRONLY, os.O_RDWR, os.O_RDWR])
    for flag, chance in ((os.O_CREAT, 0.7), (os.O_TRUNC, 0.2), (os.O_APPEND, 0.3), (os.O_EXCL, 0.1)):
        flags |= flag if random.random() < chance else 0
    calls = [
        *[("open", random.randrange(4), path, flags, mode)] * 5,
        *[("rename", path, random.choice(PATHS))] * 3,
        *[("mkdir", random.choice(["d", "e", "d/d"]), mode)] * 2,
        *[(method, path) for method in ("rmdir", "unlink", "lstat", "read", "listdir")],
        ("truncate", path, size),
        ("symlink", path, random.choice(PATHS)),
        ("chmod", path, mode),
        ("utime", path, random.randrange(LATEST_SET_TIME * 10**9)),
    ]
    if slots:
        slot = random.choice(sorted(slots))
        calls += [("write", slot, data), ("pwrite", slot, data, offset), ("pread", slot, size, offset)] * 3
        calls += [("ftruncate", slot, size), ("mapped", slot, data, offset), ("fstat", slot)] * 2
        calls += [("fsync", slot), ("close", slot)]
    return random.choice(calls)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_mount_behaves_like_a_local_directory(a, b, tmp_path, seed):
    random, local, mounted = Random(seed), Side(tmp_path), Side(a)
    for _ in range(ROUNDS):
        try:
            for _ in range(CALLS):
                call = some_call(random, local.files)
                print(*(f"<{len(it)} bytes>" if isinstance(it, bytes) else it for it in call))
                assert mounted.call(*call) == local.call(*call)
        finally:
            for side in (local, mounted):
                for slot in list(side.files):
                    side.close(slot)
        assert everything(b) == everything(tmp_path) == everything(a)
