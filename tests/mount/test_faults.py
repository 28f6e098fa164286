"""Mounts whose coordinators die, and mounts that die themselves."""

import errno
import os
import signal
import sys
from contextlib import suppress
from fcntl import LOCK_EX, flock
from pathlib import Path

import pytest

import tdfs.sync
from tdfs.limits import MIB
from tests.mount.harness import fails, is_mounted, ls, opened
from tests.real.faults.tools import VOLUME, on_small_volumes
from tests.real.files.tools import HASTY
from tests.real.harness import PATIENCE, eventually

FOR_EVER = 100 * PATIENCE


def waits_for_a_mount(program):
    return "started" in program.out.decode() and Path(f"/proc/{program.pid}/stat").read_text().split()[2] in "SD"


@pytest.mark.parametrize("fault", ["kill", "pause"])
def test_a_lost_minority_goes_unnoticed(new_cluster, mount, fault):
    root = mount(cluster := new_cluster()).path
    (root / "old").write_bytes(data := os.urandom(3 * MIB))
    with opened(root / "new", os.O_RDWR | os.O_CREAT) as file:
        flock(file, LOCK_EX)
        os.write(file, data)
        getattr(cluster, fault)("c1")
    (root / "d").mkdir()
    (root / "new").rename(root / "d/new")
    (root / "d").rename(root / "e")
    other = mount(cluster).path
    assert (other / "old").read_bytes() == (other / "e/new").read_bytes() == data


# Its `--timeout` holds only while the file $HURRY exists. The calls that are meant to succeed have all the time.
PATIENT = f"""if True:
    import os
    from tdfs.cli.main import main
    from tdfs.client import session

    discover = session.discover
    session.discover = lambda host, seeds, role, timeout: discover(host, seeds, role, {PATIENCE})
    session.Session.timeout = property(
        lambda self: self.given_timeout if os.path.exists(os.environ["HURRY"]) else {PATIENCE},
        lambda self, timeout: setattr(self, "given_timeout", timeout),
    )
    main()
"""


def test_without_a_majority_calls_fail_and_a_later_save_applies_once(new_cluster, mount, tmp_path):
    cluster, hurry = new_cluster(), tmp_path / "hurry"
    machine = mount(cluster, timeout=2, env={"HURRY": str(hurry)}, program=(sys.executable, "-c", PATIENT))
    root = machine.path
    flags = os.O_WRONLY | os.O_CREAT
    with opened(root / "log", flags | os.O_APPEND) as log, opened(root / "edited", flags) as edited:
        for file in (log, edited):
            os.write(file, b"0")
            os.fsync(file)
            os.write(file, b"1")
        cluster.pause("c1", "c2")
        hurry.touch()
        for call in (lambda: os.fsync(log), lambda: os.fsync(edited), (root / "log").read_text):
            with fails(errno.EIO):
                call()
        hurry.unlink()
        cluster.resume("c1", "c2")
        cluster.wait_ready()
        for file in (log, edited):
            os.write(file, b"2")
    assert (root / "log").read_text() == (root / "edited").read_text() == "012"
    assert "no majority" in machine.err


LOSING_A_REPLY = """if True:
    from tdfs.cli.main import main
    from tdfs.client.autocommit import AutocommitExecutor
    from tdfs.errors import OutcomeUnknown

    apply, written = AutocommitExecutor.apply, set()

    async def lose_first_reply(self, name, write):
        receipt = await apply(self, name, write)
        if name not in written:
            written.add(name)
            raise OutcomeUnknown("the reply was lost")
        return receipt

    AutocommitExecutor.apply = lose_first_reply
    main()
"""


def test_a_save_that_applied_unknown_to_the_mount_is_no_conflict_and_is_not_repeated(cluster, mount, fs, name):
    root = mount(cluster, name, program=(sys.executable, "-c", LOSING_A_REPLY)).path
    for part, flags in {"append": os.O_APPEND, "end": 0, "truncate": os.O_TRUNC}.items():
        fs.create(f"{name}/{part}", "0")
        with opened(root / part, os.O_WRONLY | flags) as file:
            os.pwrite(file, b"1", 1)
            with fails(errno.EIO):
                os.fsync(file)
            os.pwrite(file, b"2", 2)
        assert fs.get(f"{name}/{part}") == (b"\x0012" if part == "truncate" else b"012")


def test_an_append_that_applied_unknown_to_the_mount_succeeds_after_a_link_has_taken_the_name(cluster, mount, a, name):
    root = mount(cluster, name, program=(sys.executable, "-c", LOSING_A_REPLY)).path
    (a / "log").write_text("0")
    with opened(root / "log", os.O_WRONLY | os.O_APPEND) as file:
        os.write(file, b"1")
        with fails(errno.EIO):
            os.fsync(file)
        (a / "log").rename(a / "log.1")
        (a / "log").symlink_to("log.2")
    assert ((a / "log.1").read_text(), str((a / "log").readlink())) == ("01", "log.2")


@pytest.mark.parametrize("fault", ["kill", "pause"])
def test_a_signal_ends_a_call_that_has_no_majority(new_cluster, mount, spawn, fault):
    root = mount(cluster := new_cluster(), timeout=FOR_EVER).path
    program = "import os, sys; print('started', flush=True); os.listdir(sys.argv[1])"
    getattr(cluster, fault)("c1", "c2")
    callers = {number: spawn(sys.executable, "-uc", program, root) for number in (signal.SIGTERM, signal.SIGKILL)}
    for number, caller in callers.items():
        eventually(lambda: waits_for_a_mount(caller))  # noqa: B023
        caller.send_signal(number)
    assert [caller.wait(PATIENCE) for caller in callers.values()] == [-number for number in callers]
    cluster.restart("c1", "c2")
    (root / "f").write_text("back")


def test_a_timer_s_signals_fail_no_call(unhurried, spawn):
    program = """if True:
        import ctypes, fcntl, os, signal, sys
        flock, file = ctypes.CDLL(None).flock, os.open(f"{sys.argv[1]}/lock", os.O_CREAT)  # Python's own would retry.
        signal.signal(signal.SIGALRM, lambda *_: None)
        signal.setitimer(signal.ITIMER_REAL, 0.001, 0.001)
        for name in range(10):
            os.mkdir(f"{sys.argv[1]}/{name}")
            os.rename(f"{sys.argv[1]}/{name}", f"{sys.argv[1]}/{name}.new")
            assert flock(file, fcntl.LOCK_EX) == flock(file, fcntl.LOCK_UN) == 0
        signal.setitimer(signal.ITIMER_REAL, 0)
    """
    spawn(sys.executable, "-c", program, unhurried).finish().ok()
    assert len(ls(unhurried)) == 11


def test_a_killed_mount_loses_only_what_was_not_synced(a, cluster, mount, name):
    machine = mount(cluster, name)
    (machine.path / "closed").write_text("closed")
    file = os.open(machine.path / "open", os.O_WRONLY | os.O_CREAT)
    flock(file, LOCK_EX)
    os.write(file, b"synced")
    os.fsync(file)
    os.write(file, b" and lost")
    machine.finish(signal.SIGKILL)
    with fails(errno.ENOTCONN):
        os.close(file)
    assert {path.name: path.read_text() for path in a.iterdir()} == {"closed": "closed", "open": "synced"}
    assert "fusermount3 -u" in cluster.tdfs("mount", name, machine.path).failed(2)
    with opened(a / "open", os.O_RDONLY) as file:
        flock(file, LOCK_EX)


def test_an_open_file_stays_readable_after_its_history_is_trimmed(new_cluster, mount):
    # The mount has the usual timing, so it renews its pins only every six seconds.
    cluster = new_cluster(twopc=0, retention=0, timing=HASTY | {"pin_ttl": 15})
    root = mount(cluster).path
    with tdfs.sync.connect(cluster.seeds, timeout=PATIENCE) as fs:
        fs.create("open", b"x" * 2 * MIB)
        fs.create("witness")
        with opened(root / "open", os.O_RDONLY) as file:
            (root / "open").unlink()
            fs.put("witness", "replaced")
            eventually(lambda: len(list(fs.history("witness"))) == 1)
            assert os.read(file, 3 * MIB) == b"x" * 2 * MIB


def test_a_full_local_disk_fails_the_write_and_names_the_cause(cluster, mount, name):
    machine = mount(cluster, name, program=("prlimit", f"--fsize={MIB}", sys.executable, "-m", "tdfs"))
    with opened(machine.path / "f", os.O_WRONLY | os.O_CREAT) as file:
        os.write(file, b"x" * MIB)
        with fails(errno.ENOSPC):
            os.write(file, b"y")
    assert (machine.path / "f").stat().st_size == MIB
    assert "cannot keep unsaved bytes in" in machine.err


@pytest.fixture
def small_volumes(tmp_path):
    with on_small_volumes(tmp_path) as cluster:
        yield cluster


def test_full_disks_fail_the_save_and_a_removal_makes_room(small_volumes, mount):
    root, data = (machine := mount(small_volumes)).path, os.urandom(8 * MIB)
    numbers = range(2 * VOLUME // len(data))
    for number in numbers:  # A save may just fit and leave the disks full. They would then refuse a new name instead.
        (root / str(number)).touch()
    with fails(errno.ENOSPC):
        for number in numbers:
            (root / str(number)).write_bytes(number.to_bytes(8) * (number + 1) + data)
    assert "no space" in machine.err
    assert (root / "0").read_bytes() == bytes(8) + data
    assert (root / str(number)).read_bytes() == b""
    for path in root.iterdir():
        path.unlink()

    def has_room():
        with suppress(OSError):
            return (root / "again").write_bytes(data)

    eventually(has_room)


def test_a_restore_of_the_cluster_ends_the_mount(new_cluster, mount, tmp_path):
    (source := new_cluster(coordinators=1, per_file=1, twopc=0)).tdfs("create", "f", "saved").ok()
    assert source.tdfs("backup", tmp_path / "backup").status == 0
    machine = mount(empty := new_cluster(coordinators=1, per_file=1, twopc=0))
    assert empty.tdfs("restore", tmp_path / "backup").status == 0
    assert machine.wait(PATIENCE) != 0
    assert "has been replaced" in machine.err
    assert not is_mounted(machine.path)
