"""What one machine sees of another's writes, and what happens when both write."""

import errno
import mmap
import os
import subprocess
from concurrent.futures import ThreadPoolExecutor
from random import Random

import pytest

from tdfs import limits
from tdfs.limits import MIB
from tdfs.mount.reopening import Reopening
from tests.mount.harness import fails, ls, opened
from tests.real.harness import PATIENCE, eventually


def test_an_open_sees_what_was_closed_before_it(a, b):
    for turn, size in enumerate([5, 5, 9000, 0, 200_000, 200_000, 3]):
        writer, reader = (a, b) if turn % 3 else (b, a)
        (writer / "f").write_bytes(data := Random(turn).randbytes(size))
        with opened(reader / "f", os.O_RDONLY) as file:
            assert (os.fstat(file).st_size, os.read(file, MIB)) == (size, data)
    (a / "f").unlink()
    with fails(errno.ENOENT):
        (b / "f").read_bytes()
    (a / "f").write_text("again")
    assert (b / "f").read_text() == "again"


def test_an_open_sees_a_file_that_has_taken_the_place_of_a_link(a, b):
    (a / "f").write_text("old")
    assert (b / "f").read_text() == "old"
    (a / "target").write_text("new")
    (a / "link").symlink_to("target")
    (a / "link").rename(a / "f")
    assert (b / "f").read_text() == "new"


def test_an_open_that_has_found_a_directory_leaves_the_next_one_no_less_careful(a, b):
    (a / "f").write_text("old")
    (a / "g").write_text("old")
    assert (b / "f").read_text() == (b / "g").read_text()
    (a / "f").unlink()
    (a / "f").mkdir()
    (a / "g").write_text("newer")
    with fails(errno.EISDIR):
        (b / "f").read_text()
    assert (b / "g").read_text() == "newer"


def test_attributes_and_listings_catch_up_without_an_open(a, b):
    (a / "f").write_text("x")
    assert (b / "f").stat().st_size == 1
    (a / "f").write_text("xyz")
    (a / "f").chmod(0o600)
    eventually(lambda: ((it := (b / "f").stat()).st_size, it.st_mode & 0o777) == (3, 0o600))
    (a / "g").mkdir()
    assert ls(b) == ["f", "g"]


@pytest.mark.parametrize("end", [os.fsync, lambda file: None], ids=["fsync", "close"])
def test_many_writes_become_one_version(a, b, fs, name, end):
    (a / "f").write_bytes(b"old contents")
    before = fs.stat(f"{name}/f").version
    with opened(a / "f", os.O_WRONLY | os.O_TRUNC) as file:
        os.write(file, b"new")
        os.pwrite(file, b"end", 9)
        os.ftruncate(file, 11)
        assert (b / "f").read_bytes() == b"old contents"
        assert (a / "f").read_bytes() == b"new\0\0\0\0\0\0en"
        end(file)
        assert fs.stat(f"{name}/f").version == before + (end is os.fsync)
    assert (b / "f").read_bytes() == b"new\0\0\0\0\0\0en"
    assert fs.stat(f"{name}/f").version == before + 1


@pytest.mark.parametrize("script", ["/bin/echo new > f", "echo new > f", "{ printf n; /bin/true; /bin/echo ew; } > f"])
def test_a_shell_never_shows_the_empty_file_of_its_redirection(unhurried, fs, name, script):
    (unhurried / "f").write_text("old")
    before = fs.stat(f"{name}/f").version
    subprocess.run(["bash", "-c", script], cwd=unhurried, check=True, timeout=PATIENCE)
    data, info = fs.get_with_stat(f"{name}/f")
    assert (data, info.version) == (b"new\n", before + 1)


def test_an_open_that_only_truncates_is_saved_by_its_close(a, b):
    (a / "f").write_text("old")
    os.close(os.open(a / "f", os.O_WRONLY | os.O_TRUNC))
    assert (b / "f").read_text() == ""


def test_neither_a_child_nor_another_handle_saves_half_of_a_file(unhurried, b):
    (unhurried / "f").write_text("old")
    with opened(unhurried / "f", os.O_WRONLY | os.O_TRUNC) as file:
        os.write(file, b"half")
        subprocess.run(["true"], check=True)
        os.close(os.open(unhurried / "f", os.O_RDWR))
        assert (b / "f").read_text() == "old"


def test_a_close_saves_although_the_process_has_opened_the_file_twice(a, b):
    with opened(a / "f", os.O_RDWR | os.O_CREAT):
        (a / "f").write_text("saved")
        assert (b / "f").read_text() == "saved"


def test_a_reader_keeps_its_version_while_a_later_open_gets_the_next(a, b):
    (a / "f").write_bytes(b"o" * 3 * MIB)
    with opened(b / "f", os.O_RDONLY) as old, mmap.mmap(old, 0, prot=mmap.PROT_READ) as mapped:
        first = os.read(old, 10)
        (a / "f").write_bytes(b"n" * 2 * MIB)
        assert (b / "f").read_bytes() == b"n" * 2 * MIB
        assert first + os.read(old, 4 * MIB) == b"o" * 3 * MIB == mapped[:]


@pytest.mark.parametrize("flags", [os.O_APPEND, 0])
def test_a_reader_follows_a_file_that_only_grows(a, b, flags):
    (a / "log").write_text("one\n")
    with opened(b / "log", os.O_RDONLY) as reader, opened(a / "log", os.O_WRONLY | flags) as writer:
        assert os.read(reader, 100) == b"one\n"
        os.pwrite(writer, b"two\n", 4)
        os.fsync(writer)
        (b / "log").read_text()
        assert os.read(reader, 100) == b"two\n"


@pytest.mark.parametrize("change", ["write", "append", "unlink", "rename", "replace"])
def test_a_save_over_a_changed_version_fails(a, b, fs, name, machines, change):
    (a / "f").write_text("base")
    (a / "other").write_text("ours")
    file = os.open(b / "f", os.O_RDWR)
    match change:
        case "write":
            (a / "f").write_text("ours")
        case "append":
            fs.append(f"{name}/f", "more")
        case "unlink":
            (a / "f").unlink()
        case "rename":
            (a / "f").rename(a / "g")
        case "replace":
            (a / "other").rename(a / "f")
    before = list(fs.list(f"{name}/"))
    ls(b)  # News of the change must not make the handle forget what it has opened.
    os.write(file, b"LOST")
    with fails(errno.ESTALE):
        os.fsync(file)
    with fails(errno.ESTALE):
        os.close(file)
    assert list(fs.list(f"{name}/")) == before
    assert [path.read_text() for path in sorted(b.iterdir())] == [fs.get(it.name).decode() for it in before]
    assert f"{name}/f was not saved: somebody else has" in machines[1].err


def test_a_change_of_attributes_is_no_conflict_and_is_kept(a, b, fs, name):
    (a / "f").write_text("base")
    with opened(b / "f", os.O_RDWR) as file:
        os.write(file, b"B")
        (a / "f").chmod(0o600)
        fs.set_attrs(f"{name}/f", fs.stat(f"{name}/f").attrs | {"s3.type": "text/plain"})
    data, info = fs.get_with_stat(f"{name}/f")
    assert (data, info.attrs["posix.mode"], info.attrs["s3.type"]) == (b"Base", "600", "text/plain")


def test_a_chmod_reaches_the_file_that_has_the_name_now(a, b):
    (a / "f").write_text("old")
    with opened(b / "f", os.O_RDONLY) as old:
        (a / "f").write_text("new")
        (b / "f").chmod(0o600)
        with fails(errno.ESTALE):
            os.fchmod(old, 0o666)
    with opened(a / "f", os.O_RDONLY) as file:
        assert os.fstat(file).st_mode & 0o777 == 0o600


def test_appends_land_behind_those_of_another_machine(a, b):
    flags = os.O_RDWR | os.O_APPEND | os.O_CREAT
    with opened(a / "log", flags) as first, opened(b / "log", flags) as second:
        for file, data in [(first, b"a1 "), (second, b"b1 "), (first, b"a2 "), (second, b"b2 ")]:
            os.write(file, data)
            os.fsync(file)
        assert os.pread(second, 100, 0) == b"a1 b1 a2 b2 "
        os.fchmod(first, 0o600)
    assert (a / "log").read_bytes() == b"a1 b1 a2 b2 "


def test_a_close_saves_no_later_append_of_another_handle(a, b):
    (a / "log").touch()
    with opened(a / "log", os.O_WRONLY | os.O_APPEND) as slow:
        os.write(slow, b"1")
        with opened(a / "log", os.O_WRONLY | os.O_APPEND) as quick:
            os.write(quick, b"2")
            os.write(slow, b"3")
        assert ((a / "log").read_text(), (b / "log").read_text()) == ("123", "12")
    assert (b / "log").read_text() == "123"


def test_appends_follow_a_rename_on_their_own_machine(a, b):
    (a / "log").write_text("0")
    with opened(a / "log", os.O_WRONLY | os.O_APPEND) as file:
        os.write(file, b"2")
        with (b / "log").open("a") as other:
            other.write("1")
        assert (a / "log").read_text() == "01"
        (a / "log").rename(a / "log.1")
    assert (ls(b), (b / "log.1").read_text()) == (["log.1"], "012")


def test_a_file_that_is_renamed_before_its_close_never_shows_empty(a, b):
    (a / "f").write_text("old")
    with opened(a / "f.tmp", os.O_WRONLY | os.O_CREAT) as file:
        os.write(file, b"new")
        (a / "f.tmp").rename(a / "f")
        assert (b / "f").read_text() == "new"
        os.write(file, b"er")
    assert (b / "f").read_text() == "newer"


def test_an_open_file_moves_with_its_directory(a, b):
    (a / "d").mkdir()
    (a / "d/f").write_text("old")
    with opened(a / "d/f", os.O_RDWR) as file:
        os.write(file, b"n")
        (a / "d").rename(a / "e")
        assert (b / "e/f").read_text() == "old"
    assert ((b / "e/f").read_text(), ls(b)) == ("nld", ["e"])


def race(*functions):
    """Call the functions at once, and return the errno of each, or 0."""

    def attempt(function):
        try:
            function()
        except OSError as error:
            return error.errno
        return 0

    with ThreadPoolExecutor(len(functions)) as threads:
        return list(threads.map(attempt, functions))


@pytest.mark.parametrize("rival", ["create", "mkdir"])
def test_one_of_two_machines_makes_a_name(a, b, rival):
    def create(path):
        os.close(os.open(path, os.O_CREAT | os.O_EXCL))

    for name in map(str, range(8)):
        other = create if rival == "create" else os.mkdir
        assert sorted(race(lambda: create(a / name), lambda: other(b / name))) == [0, errno.EEXIST]  # noqa: B023


def test_two_machines_may_both_open_a_name_into_being(a, b):
    for name in map(str, range(8)):
        assert race(*[(it / name).touch for it in (a, b)]) == [0, 0]


def test_two_directories_are_never_merged_by_a_race_for_one_name(a, b):
    for turn in range(4):
        for side in "xy":
            (a / side).mkdir(exist_ok=True)
            (a / side / side).touch()
        results = race(lambda: (a / "x").rename(a / f"{turn}"), lambda: (b / "y").rename(b / f"{turn}"))  # noqa: B023
        assert sorted(results) == [0, errno.ENOTEMPTY]
        assert ls(a / f"{turn}") == ["xy"[results.index(0)]]


@pytest.mark.parametrize("how", ["rename", "rmdir"])
def test_no_file_is_created_in_a_directory_that_has_gone(a, b, fs, name, how):
    for turn in range(6):
        old, new = f"old{turn}", f"new{turn}"
        (a / old).mkdir()
        (b / old).stat()
        remove = (a / old).rmdir if how == "rmdir" else lambda: (a / old).rename(a / new)  # noqa: B023
        results = race(remove, lambda: os.mknod(b / old / "f"))  # noqa: B023
        expected = {
            (0, errno.ENOENT): [],
            (0, 0): [f"{name}/{new}/f"],
            (errno.ENOTEMPTY, 0): [f"{name}/{old}/f"],
        }[tuple(results)]
        assert [it.name for it in fs.list(f"{name}/") if f"{turn}/f" in it.name] == expected


def test_a_save_of_more_ranges_than_the_limit_changes_only_those_bytes(a, b, fs, name):
    expected = bytearray(os.urandom(40 * limits.SAVED_RANGES))
    (a / "f").write_bytes(expected)
    version = fs.stat(f"{name}/f").version
    with opened(a / "f", os.O_WRONLY) as file:
        for offset in Random(0).sample(range(0, len(expected), 2), 2 * limits.SAVED_RANGES):
            expected[offset] ^= 1
            os.pwrite(file, expected[offset : offset + 1], offset)
    assert (b / "f").read_bytes() == expected
    assert fs.stat(f"{name}/f").version == version + 1


async def test_callers_without_a_process_id_share_no_second_attempt(mock_clock):
    """One's `open` would otherwise skip its read because of another's, and miss a save that was closed before it."""
    reopening = Reopening()
    for thread in (0, 7):
        reopening.expect(thread, "f")
    assert [reopening.take(thread) for thread in (0, 7, 7)] == [None, "f", None]
