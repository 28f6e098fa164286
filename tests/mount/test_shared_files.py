"""Several descriptors of one file on one mount, while another machine changes it."""

import errno
import os
import signal
import sys
from fcntl import LOCK_EX, LOCK_SH, LOCK_UN, flock

from tests.mount.harness import fails, opened
from tests.real.harness import eventually

# The opener leaves, as a daemon's parent does. Short-lived children then write through its descriptor, and close it.
WORKERS = """
import os, sys
log = os.open(sys.argv[1], os.O_WRONLY | os.O_APPEND)
if os.fork():
    os._exit(0)
for letter in b"abcd":
    if not os.fork():
        for _ in range(15):
            if not os.fork():
                for _ in range(3):
                    os.write(log, bytes([letter]) * 5999 + b"\\n")
                os._exit(0)
            os.wait()
        os._exit(0)
for _ in range(4):
    os.wait()
os.close(log)
print("done", flush=True)
"""


def test_a_close_never_saves_half_of_a_siblings_write(unhurried, fs, name, spawn):
    fs.create(log := f"{name}/log")
    workers = spawn(sys.executable, "-Sc", WORKERS, unhurried / "log")
    eventually(lambda: workers.out and fs.stat(log).size == 4 * 15 * 3 * 6000)
    assert [it.size for it in fs.history(log) if it.size % 6000] == []


def test_the_lock_of_one_descriptor_hides_no_conflict_from_another(a, b, fs, name):
    fs.create(f"{name}/f", "old")
    writer = os.open(a / "f", os.O_RDWR)
    with opened(a / "f", os.O_RDONLY) as reader:
        (b / "f").write_text("theirs")
        flock(reader, LOCK_SH)
    os.pwrite(writer, b"OLD", 0)
    with fails(errno.ESTALE):
        os.close(writer)
    assert fs.get(f"{name}/f") == b"theirs"


def test_an_appender_cannot_truncate_what_it_has_not_seen(a, fs, name):
    fs.create(f"{name}/jobs", "one\n")
    file = os.open(a / "jobs", os.O_RDWR | os.O_APPEND)
    fs.append(f"{name}/jobs", "two\n")
    eventually(lambda: (a / "jobs").stat().st_size == 8)
    os.ftruncate(file, 0)
    with fails(errno.ESTALE):
        os.close(file)
    assert fs.get(f"{name}/jobs") == b"one\ntwo\n"


def test_an_appender_goes_on_after_the_failed_save_of_another_descriptor(a, fs, name):
    fs.create(f"{name}/log", "0")
    with opened(a / "log", os.O_WRONLY | os.O_APPEND) as log:
        truncating = os.open(a / "log", os.O_WRONLY | os.O_TRUNC)
        fs.append(f"{name}/log", "1")
        with fails(errno.ESTALE):
            os.close(truncating)
        eventually(lambda: os.fstat(log).st_size)  # The kernel tells of the last close a moment later.
        os.write(log, b"2")
    assert fs.get(f"{name}/log") == b"012"


def test_unlinking_another_file_of_the_name_does_not_excuse_a_save(a, b, fs, name):
    fs.create(f"{name}/f", "old")
    os.write(file := os.open(a / "f", os.O_WRONLY), b"precious")
    (b / "f").rename(b / "kept")
    (b / "f").write_text("new")
    (a / "f").unlink()
    with fails(errno.ESTALE):
        os.close(file)


def test_an_empty_file_that_was_made_again_is_another_file(a, b, fs, name):
    ours = os.open(a / "f", flags := os.O_WRONLY | os.O_CREAT | os.O_EXCL)
    (b / "f").unlink()
    with opened(b / "f", flags) as theirs:
        os.write(ours, b"ours")
        with fails(errno.ESTALE):
            os.close(ours)
        os.write(theirs, b"theirs")
    assert fs.get(f"{name}/f") == b"theirs"


def test_what_was_written_under_a_lost_lock_is_not_saved_after_the_unlock(cluster, mount, b, fs, name):
    fs.create(f"{name}/f", "0")
    file = os.open((machine := mount(cluster, name)).path / "f", os.O_WRONLY | os.O_APPEND)
    flock(file, LOCK_EX)
    os.write(file, b"late")
    with opened(b / "f", os.O_RDONLY) as theirs:
        machine.send_signal(signal.SIGSTOP)
        try:
            flock(theirs, LOCK_EX)
        finally:
            machine.send_signal(signal.SIGCONT)
        for call in (lambda: flock(file, LOCK_UN), lambda: os.close(file)):
            with fails(errno.EIO):
                call()
    assert fs.get(f"{name}/f") == b"0"
