"""`flock` across machines."""

import errno
import json
import mmap
import os
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from fcntl import LOCK_EX, LOCK_NB, LOCK_SH, LOCK_UN, flock

import pytest

from tdfs.mount.locks import lock_name
from tests.mount.harness import fails, ls, need, opened, shell
from tests.real.harness import eventually

FLAGS = os.O_RDWR | os.O_CREAT


def can_lock(file, kind=LOCK_EX):
    try:
        flock(file, kind | LOCK_NB)
    except BlockingIOError:
        return False
    return True


def has_waiter(cluster, name):
    return any(lock["waiters"] for lock in json.loads(cluster.tdfs("locks", lock_name(name), "--json").ok()))


@pytest.mark.parametrize("far", [True, False], ids=["two machines", "one machine"])
@pytest.mark.parametrize("held", [LOCK_SH, LOCK_EX])
@pytest.mark.parametrize("wanted", [LOCK_SH, LOCK_EX])
def test_only_shared_locks_go_together(a, b, far, held, wanted):
    with opened(a / "f", FLAGS) as first, opened((b if far else a) / "f", FLAGS) as second:
        flock(first, held)
        assert can_lock(second, wanted) == (held == wanted == LOCK_SH)
        assert can_lock(first, held)
        flock(first, LOCK_UN)
        assert can_lock(second, wanted)
        assert can_lock(second, LOCK_EX)


@pytest.mark.parametrize(("held", "wanted"), [(LOCK_SH, LOCK_EX), (LOCK_EX, LOCK_SH), (LOCK_EX, LOCK_EX)])
def test_a_waiter_gets_the_lock_at_the_close_and_sees_what_was_written(a, b, fs, name, cluster, held, wanted):
    (a / "f").write_text("old")
    with opened(b / "f", FLAGS) as second, ThreadPoolExecutor(1) as thread:
        assert os.read(second, 10) == b"old"
        with opened(a / "f", FLAGS) as first:
            flock(first, held)
            waiting = thread.submit(flock, second, wanted)
            eventually(
                lambda: fs.exists(lock_name(f"{name}/f")) if held == LOCK_SH else has_waiter(cluster, f"{name}/f")
            )
            os.write(first, b"new")
            assert not waiting.done()
        waiting.result()
        assert os.pread(second, 10, 0) == b"new"


def test_a_counter_under_a_lock_loses_no_update(a, b):
    def count(directory):
        with opened(directory / "counter", FLAGS) as file:
            for _ in range(15):
                flock(file, LOCK_EX)
                os.pwrite(file, b"%d" % (int(os.pread(file, 10, 0) or 0) + 1), 0)
                flock(file, LOCK_UN)

    with ThreadPoolExecutor(4) as threads:
        list(threads.map(count, [a, b, a, b]))
    assert (a / "counter").read_text() == "60"


def test_the_shell_s_way_to_lock_guards_another_file(a, b):
    need("flock")
    script = """
        echo 0 > counter
        for directory in "$A" "$B"; do
            (cd "$directory"; for n in $(seq 8); do (flock 9; n=$(<counter); echo $((n + 1)) > counter) 9> lock; done) &
        done
        wait
        cat counter
    """
    assert shell(script, a, A=a, B=b) == "16\n"


def test_a_lock_is_free_on_its_own_machine_as_soon_as_it_is_closed(a):
    for _ in range(10):
        with opened(a / "f", FLAGS) as file:
            assert can_lock(file)


def test_a_signal_ends_a_wait_and_leaves_the_queue(a, b, cluster, name, spawn):
    program = """if True:
        import fcntl, signal, sys
        signal.signal(signal.SIGUSR1, lambda *_: sys.exit(7))
        fcntl.flock(open(sys.argv[1]), fcntl.LOCK_EX)
    """
    with opened(a / "f", FLAGS) as file:
        flock(file, LOCK_EX)
        waiter = spawn(sys.executable, "-c", program, b / "f")
        eventually(lambda: has_waiter(cluster, f"{name}/f"))
        assert waiter.finish(signal.SIGUSR1).status == 7
        eventually(lambda: not has_waiter(cluster, f"{name}/f"))


def test_a_lock_holds_between_mounts_of_different_prefixes_and_shows_in_neither(a, cluster, mount, name):
    inner = mount(cluster, name, "--read-only").path
    with opened(a / "f", FLAGS) as first, opened(inner / "f", os.O_RDONLY) as second:
        flock(first, LOCK_EX)
        assert not can_lock(second, LOCK_SH)
        assert ls(inner) == ["f"]
        assert ".flock" not in ls(a.parent)
        with fails(errno.EINVAL):
            (a.parent / ".flock").mkdir()


def test_nothing_is_saved_under_a_lock_that_is_lost(a, fs, name):
    def is_refused():
        os.write(file, b"x")
        try:
            os.fsync(file)
        except OSError as error:
            return error.errno == errno.EIO
        return False

    file = os.open(a / "f", FLAGS)
    flock(file, LOCK_EX)
    fs.delete(lock_name(f"{name}/f"))
    eventually(is_refused)
    before = fs.stat(f"{name}/f")
    with fails(errno.EIO):
        os.close(file)
    eventually(lambda: (a / "f").read_bytes() == b"x" * before.size)
    assert fs.stat(f"{name}/f") == before


def test_a_mapping_that_is_changed_under_a_lock_is_saved_by_the_unlock(a, b):
    (a / "f").write_bytes(bytes(1))
    with opened(a / "f", FLAGS) as first, opened(b / "f", FLAGS) as second:
        mappings = {file: mmap.mmap(file, 0) for file in (first, second)}
        for file in [first, second] * 2:
            flock(file, LOCK_EX)
            mappings[file][0] += 1
            flock(file, LOCK_UN)
        for mapping in mappings.values():
            mapping.close()
    assert (a / "f").read_bytes() == bytes([4])
