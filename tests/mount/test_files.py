"""Contents and metadata on one mount, and beside the other fronts."""

import ctypes
import errno
import fcntl
import mmap
import os
import stat
import unicodedata

import pytest

from tdfs import limits
from tdfs.limits import MIB
from tests.mount.harness import fails, ls, opened
from tests.real.harness import eventually


def fresh_stat(path):
    """A listing brings the attributes as they are now."""
    ls(path.parent)
    return path.lstat()


def test_a_small_edit_of_a_large_file_sends_only_its_bytes(a, fs, name):
    fs.write(f"{name}/f", 0, b"x" * 2 * MIB, create=True)
    version = fs.truncate(f"{name}/f", 2**40).version
    with fs.listen(f"{name}/f") as changes:
        with opened(a / "f", os.O_RDWR) as file:
            os.pwrite(file, b"edit", MIB)
        change = next(changes)
    assert (change.version, change.offset, change.data[:5]) == (version + 1, MIB, b"edit")
    assert change.size == 2**40


def test_a_hole_may_reach_to_the_largest_size(a, b):
    with opened(a / "f", os.O_WRONLY | os.O_CREAT) as file:
        os.pwrite(file, b"end", limits.FILE_BYTES - 3)
        with fails(errno.EFBIG):
            os.pwrite(file, b"!", limits.FILE_BYTES)
        with fails(errno.EFBIG):
            os.ftruncate(file, limits.FILE_BYTES + 1)
    with opened(b / "f", os.O_RDONLY) as file:
        assert os.pread(file, 10, limits.FILE_BYTES - 5) == b"\0\0end"


def test_an_edit_and_a_cut_of_a_large_file_show_together(a, fs, name):
    fs.create(f"{name}/f", b"x" * 3 * MIB)
    with opened(a / "f", os.O_RDWR) as file:
        os.pwrite(file, b"edit", 5)
        os.ftruncate(file, MIB + 1)
        os.ftruncate(file, 2 * MIB)
    assert fs.get(f"{name}/f") == b"xxxxxedit" + b"x" * (MIB - 8) + bytes(MIB - 1)


@pytest.mark.parametrize("end", ["msync", "close", "munmap"])
def test_what_is_written_to_a_mapping_is_saved(a, fs, name, end):
    libc = ctypes.CDLL(None)
    libc.mmap.restype = ctypes.c_void_p
    (a / "f").write_bytes(bytes(9000))
    file = os.open(a / "f", os.O_RDWR)
    # Python's own mapping would keep a copy of the descriptor.
    address = libc.mmap(None, ctypes.c_size_t(9000), mmap.PROT_WRITE, mmap.MAP_SHARED, file, ctypes.c_long(0))
    span, expected = (ctypes.c_void_p(address), ctypes.c_size_t(9000)), bytes(5000) + b"map" + bytes(3997)
    if end == "munmap":
        os.close(file)
    ctypes.memmove(address + 5000, b"map", 3)
    if end == "msync":
        assert libc.msync(*span, 4) == 0
        assert fs.get(f"{name}/f") == expected
    if end != "munmap":
        os.close(file)
        assert fs.get(f"{name}/f") == expected
    assert libc.munmap(*span) == 0
    eventually(lambda: fs.get(f"{name}/f") == expected)


def test_a_file_that_is_unlinked_while_open_stays_usable(a, b):
    (a / "f").write_bytes(b"x" * 2 * MIB)
    with opened(b / "f", os.O_RDWR) as file:
        (b / "f").unlink()
        (b / "f").write_text("another")
        os.pwrite(file, b"yy", MIB)
        os.fchmod(file, 0o600)
        os.fsync(file)
        assert os.pread(file, 4, MIB - 1) == b"xyyx"
        assert (os.fstat(file).st_nlink, os.fstat(file).st_mode & 0o777) == (0, 0o600)
        with opened(f"/proc/self/fd/{file}", os.O_RDONLY) as again:
            assert os.pread(again, 2, MIB) == b"yy"
    assert (ls(a), (a / "f").read_text()) == (["f"], "another")


def test_metadata_reaches_another_machine_and_survives_renames(a, b):
    (a / "d/empty").mkdir(0o700, parents=True)
    (a / "d/f").write_text("x")
    (a / "d/f").chmod(0o4751)
    (a / "d/link").symlink_to(os.fsdecode(b"../\xff%41 target"))
    for part in ("f", "link", "empty"):
        os.utime(a / "d" / part, ns=(-5, 1_234_567_890_123_456_789), follow_symlinks=False)
    (a / "d/f").rename(a / "d/g")
    (a / "d").rename(a / "e")
    found = {path.name: path.lstat() for path in (b / "e").iterdir()}
    modes = {"g": "-rwsr-x--x", "link": "lrwxrwxrwx", "empty": "drwx------"}
    assert {part: stat.filemode(it.st_mode) for part, it in found.items()} == modes
    assert {(it.st_atime_ns, it.st_mtime_ns) for it in found.values()} == {(-5, 1_234_567_890_123_456_789)}
    assert bytes((b / "e/link").readlink()) == b"../\xff%41 target"


def test_a_time_that_is_set_before_the_close_is_saved_with_the_contents(a, b):
    for flags in (0, os.O_APPEND):
        with opened(a / f"{flags}", os.O_WRONLY | os.O_CREAT | flags) as file:
            os.write(file, b"data")
            os.utime(file, (7, 8))
        assert ((it := (b / f"{flags}").stat()).st_size, it.st_atime, it.st_mtime) == (4, 7, 8)


def test_a_stored_time_ends_with_the_contents_that_it_was_set_for(a, fs, name):
    (a / "f").write_text("old")
    os.utime(a / "f", (1, 1))
    fs.set_attrs(f"{name}/f", fs.stat(f"{name}/f").attrs | {"colour": "red"})
    assert fresh_stat(a / "f").st_mtime == 1
    fs.put(f"{name}/f", "new")
    assert fresh_stat(a / "f").st_mtime == pytest.approx(fs.stat(f"{name}/f").modified, abs=0.001)


def test_a_link_outlasts_a_move_by_another_front_but_not_new_contents(a, fs, name):
    (a / "link").symlink_to("abc")
    fs.rename(f"{name}/link", f"{name}/moved")
    assert str((a / "moved").readlink()) == "abc"
    (a / "moved").rename(a / "again")
    assert stat.S_ISLNK(fresh_stat(a / "again").st_mode)
    fs.put(f"{name}/again", "xyz")
    assert stat.S_ISREG(fresh_stat(a / "again").st_mode)
    (a / "again").chmod(0o600)
    (a / "again").rename(a / "last")
    assert (a / "last").read_text() == "xyz"


def test_attributes_that_make_no_sense_are_passed_over(a, fs, name):
    fs.create(f"{name}/f", "x", attrs={"posix.mode": "rwx", "posix.uid": "-1", "posix.mtime": "9" * 5000})
    assert ((a / "f").stat().st_mode, (a / "f").stat().st_uid) == (stat.S_IFREG | 0o644, os.getuid())


def test_a_file_whose_attributes_are_full_can_be_saved_and_renamed(a, fs, name):
    fs.create(f"{name}/f", attrs=(attrs := {"k": "v" * (limits.ATTRS_BYTES - 1)}))
    (a / "f").write_text("new")
    (a / "f").rename(a / "g")
    with fails(errno.ENOSPC):
        (a / "g").chmod(0o600)
    assert (fs.get(f"{name}/g"), fs.stat(f"{name}/g").attrs) == (b"new", attrs)


@pytest.mark.parametrize("how", ["unlink", "rename", "rmdir"])
def test_an_implied_directory_outlasts_its_last_name(a, b, fs, name, how):
    (fs.mkdir if how == "rmdir" else fs.create)(f"{name}/d/last")
    getattr(a / "d/last", how)(*[a / "elsewhere"] * (how == "rename"))
    assert ls(b / "d") == []
    (a / "d").rmdir()


def test_what_a_mount_cannot_store_is_refused(a):
    (a / "f").touch()
    with fails(errno.EPERM):
        os.link(a / "f", a / "g")
    for kind in (stat.S_IFIFO, stat.S_IFSOCK, stat.S_IFCHR, stat.S_IFBLK):
        with fails(errno.EPERM):
            os.mknod(a / "g", kind | 0o600, os.makedev(1, 3))
    with fails(errno.EOPNOTSUPP):
        os.setxattr(a / "f", "user.colour", b"red")
    assert ls(a) == ["f"]


def test_a_rename_may_be_told_not_to_replace_but_cannot_exchange(a):
    def rename(old, new, flags):
        libc = ctypes.CDLL(None, use_errno=True)
        return libc.renameat2(-100, bytes(a / old), -100, bytes(a / new), flags) and ctypes.get_errno()

    (a / "f").touch()
    (a / "d").mkdir()
    assert [rename("f", "d", 1), rename("f", "d", 2)] == [errno.EEXIST, errno.EINVAL]
    assert [rename("f", "g", 1), rename("d", "e", 1), ls(a)] == [0, 0, ["e", "g"]]


@pytest.mark.parametrize("part", [unicodedata.normalize("NFD", "é").encode(), b"\xff", b"a\nb", b"\xc2\x85"])
def test_a_name_that_tdfs_would_change_or_refuse_is_not_created(a, machines, part):
    (a / "é").write_text("composed")
    path = bytes(a) + b"/" + part
    with fails(errno.ENOENT):
        os.stat(path)  # noqa: PTH116
    for make in (os.mkdir, os.mknod, lambda path: (a / "é").rename(os.fsdecode(path))):
        with fails(errno.EINVAL):
            make(path)
    assert ls(a) == ["é"]
    assert "cannot create" in machines[0].err


def test_a_long_part_is_served_but_not_created(a, fs, name):
    (a / ("x" * 255)).touch()
    with fails(errno.ENAMETOOLONG):
        (a / ("x" * 256)).touch()
    fs.create(f"{name}/{(part := 'y' * (limits.NAME_BYTES - len(name) - 1))}", "long")
    assert ls(a) == ["x" * 255, part]
    (a / part).rename(a / "short")
    assert (a / "short").read_text() == "long"


def test_a_whole_name_is_limited_too(a, name):
    (deep := a.joinpath(*["d" * 249] * 4)).mkdir(parents=True)
    room = limits.NAME_BYTES - len(name) - 1001
    (deep / ("f" * room)).touch()
    (deep / ("d" * (room - 1))).mkdir()
    for make in (
        (deep / ("f" * (room + 1))).touch,
        (deep / ("d" * room)).mkdir,
        lambda: (a / ("d" * 249)).rename(a / ("d" * 250)),
    ):
        with fails(errno.ENAMETOOLONG):
            make()


def test_the_longest_link_is_kept(a, b):
    (a / "link").symlink_to("t" * 4095)
    assert str((b / "link").readlink()) == "t" * 4095


def test_a_file_hides_a_directory_of_the_same_name(a, fs, name, machines):
    for part in ("x", "x.txt", "x/inner"):
        fs.create(f"{name}/{part}", part)
    assert (ls(a), (a / "x").read_text()) == (["x", "x.txt"], "x")
    assert f"the directory {name}/x/ is not shown" in machines[0].err
    (a / "x").unlink()
    assert (a / "x/inner").read_text() == "x/inner"


def test_a_listing_has_each_name_once_while_its_reader_deletes(a, fs, name):
    parts = [f"{number:03}{'x' * 200}" for number in range(300)]
    with fs.transaction() as tx:
        for part in parts:
            tx.create(f"{name}/{part}")
    seen = []
    with os.scandir(a) as entries:
        for entry in entries:
            seen.append(entry.name)
            if len(seen) % 50 == 0:
                (a / entry.name).unlink()
    assert seen == parts


def test_a_lock_of_fcntl_holds_only_on_its_own_mount(a, b):
    whole = bytes(ctypes.c_short(fcntl.F_WRLCK)).ljust(32, b"\0")
    (a / "f").touch()
    with opened(a / "f", os.O_RDWR) as one, opened(a / "f", os.O_RDWR) as two, opened(b / "f", os.O_RDWR) as far:
        fcntl.fcntl(one, fcntl.F_OFD_SETLK, whole)
        with fails(errno.EAGAIN):
            fcntl.fcntl(two, fcntl.F_OFD_SETLK, whole)
        fcntl.fcntl(far, fcntl.F_OFD_SETLK, whole)
