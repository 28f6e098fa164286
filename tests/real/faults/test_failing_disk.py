import errno
import json
import re
import signal
import subprocess
from contextlib import contextmanager

import pytest
import trio

import tdfs
from tdfs.limits import KIB, MIB
from tdfs.runtime.tasks import background
from tests.real.faults.tools import BRIEF, complaint, in_touch, logged, need, status_of, write_until_it_complains
from tests.real.harness import eventually, eventually_async


@pytest.fixture
def small_disk(tmp_path):
    path = tmp_path / "disk"
    path.mkdir()
    mount = subprocess.run(["mount", "-t", "tmpfs", "-o", "size=16m", "tmpfs", path], capture_output=True, text=True)
    if mount.returncode:
        pytest.skip(f"mounting a tmpfs is not permitted here: {mount.stderr.strip()}")
    yield path
    subprocess.run(["umount", "--lazy", path], check=True)


def fill(disk):
    with (disk / "filler").open("wb", buffering=0) as filler, pytest.raises(OSError) as full:
        while True:
            filler.write(bytes(MIB))
    assert full.value.errno == errno.ENOSPC


@pytest.fixture
def trace(spawn, tmp_path):
    """Runs strace on one of the test's own processes, for the length of a block."""
    need("strace")

    @contextmanager
    def trace(process, *options):
        output = tmp_path / "strace.txt"
        strace = spawn("strace", "-o", output, *options, "-p", process.pid)
        eventually(lambda: "attached" in strace.err or strace.poll() is not None)
        if "not permitted" in strace.err:
            pytest.skip(f"tracing a process is not permitted here: {strace.err.strip()}")
        assert status_of(process, "TracerPid") == strace.pid, strace.err
        yield output
        strace.finish(signal.SIGTERM)

    return trace


async def assert_not_acknowledged(cluster, data):
    with pytest.raises((tdfs.Unavailable, tdfs.OutcomeUnknown)):
        async with cluster.connect(timeout=BRIEF) as fs:
            await fs.create("doubtful", data)


async def append_in_vain(fs):
    await fs.append("f", "b")
    pytest.fail("it was acknowledged")


async def assert_serves(cluster, written):
    async with cluster.connect() as fs:
        await fs.create("afterwards")
        assert {name: await fs.get(name) for name in written} == written


async def test_a_full_disk_acknowledges_nothing_and_recovers_when_there_is_room(small_disk, new_cluster):
    cluster = new_cluster(twopc=0, start=False)
    (cluster.path / "c1").symlink_to(small_disk)
    cluster.restart(*cluster.coordinators)
    await in_touch(cluster)

    fill(small_disk)
    async with cluster.connect() as fs:
        written = {f"meanwhile/{number}": bytes([number]) * 64 * KIB for number in range(100)}
        for name, data in written.items():
            await fs.create(name, data)
    await eventually_async(lambda: logged(cluster, "c1", "disk is full"))
    cluster.kill("c2")
    await assert_not_acknowledged(cluster, bytes(4 * MIB))

    (small_disk / "filler").unlink()
    await assert_serves(cluster, written)
    assert not logged(cluster, "c1", "damaged")


async def test_a_coordinator_that_starts_on_a_full_disk_waits_for_room(small_disk, new_cluster):
    cluster = new_cluster(coordinators=1, per_file=1, twopc=0, start=False)
    (cluster.path / "c1").symlink_to(small_disk)
    fill(small_disk)
    cluster.restart("c1")
    assert "disk" in await complaint(cluster, "c1")
    (small_disk / "filler").unlink()
    async with cluster.connect() as fs:
        await fs.create("f", bytes(MIB))

    cluster.kill("c1")
    cluster.log("c1").write_text("")
    fill(small_disk)
    cluster.restart("c1")
    await eventually_async(lambda: logged(cluster, "c1", "c1 is "))
    await assert_not_acknowledged(cluster, bytes(4 * MIB))
    (small_disk / "filler").unlink()
    await assert_serves(cluster, {"f": bytes(MIB)})


async def test_a_failed_sync_acknowledges_nothing_and_the_others_go_on(new_cluster, trace):
    cluster = new_cluster(twopc=0)
    with trace(cluster.processes["c1"], "-e", "trace=fsync,fdatasync", "-e", "inject=fsync,fdatasync:error=EIO"):
        async with cluster.connect() as fs:
            written = await write_until_it_complains(fs, cluster, "c1")
        assert "its disk failed" in await complaint(cluster, "c1")
        cluster.kill("c2")
        await assert_not_acknowledged(cluster, "x")
    await assert_serves(cluster, written)


@pytest.mark.parametrize("fault", ["fsync,fdatasync:error=EIO", "pwrite64:error=ENOSPC"])
async def test_the_write_whose_own_commit_fails_is_not_acknowledged(new_cluster, trace, fault):
    cluster = new_cluster(coordinators=1, per_file=1, twopc=0)
    async with cluster.connect() as fs:
        await fs.create("f", "a")
        with trace(cluster.processes["c1"], "-e", f"inject={fault}"):
            # This client holds the file's ballot, so the first commit to fail is that of its accept.
            async with trio.open_nursery() as nursery:
                nursery.start_soon(append_in_vain, fs)
                await complaint(cluster, "c1")
                await trio.sleep(BRIEF)
                nursery.cancel_scope.cancel()
        await fs.append("f", "c")
        assert await fs.get("f") in (b"ac", b"abc")


async def test_the_system_calls_show_the_sync_before_the_reply(new_cluster, trace):
    cluster = new_cluster(coordinators=1, per_file=1, twopc=0)
    values = [f"value-{number:02}" for number in range(20)]
    options = ["-y", "-s", 5000, "-e", "trace=recvfrom,sendto,pwrite64,fsync,fdatasync"]
    async with cluster.connect() as fs:
        await fs.create("f")
        with trace(cluster.processes["c1"], *options) as output:
            for value in values:
                await fs.put("f", value)
            await fs.stat("f")  # So that the last reply is in the trace.
    calls = output.read_text().splitlines()

    def first(pattern, after):
        return next(number for number in range(after + 1, len(calls)) if re.match(pattern, calls[number]))

    for value in values:
        request = first(rf"recvfrom\(.*{value}", -1)
        write = first(rf"pwrite64\(\d+<[^>]*-wal>.*{value}", request)
        sync = first(r"f(data)?sync\(\d+<[^>]*-wal>\) += 0", write)
        assert sync < first(r"sendto\(.*put", request)  # The reply names the kind of write. Idle polls do not.


async def test_a_slow_disk_is_named_and_its_coordinator_is_not_called_down(new_cluster, trace):
    async def keep_writing(fs):
        while True:
            await fs.append("f", "x", create=True)

    async def slow_disks():
        status = json.loads((await trio.to_thread.run_sync(cluster.tdfs, "status", "--json")).out)
        assert [it["up"] for it in status["coordinators"]] == [True] * 3, status["coordinators"][0]["problem"]
        return [it["node"] for it in status["warnings"] if "disk is slow" in it["text"]]

    async def c1_is_slow():
        return "c1" in await slow_disks()  # On a busy machine, another disk may be named first.

    async def none_is_slow():
        return not await slow_disks()

    async def all_have_met():
        return all(len(node.report.in_touch) == 3 for node in await cluster.ready())

    cluster = new_cluster(twopc=0)
    await eventually_async(all_have_met)  # Nobody can vouch for a coordinator that it has never heard.
    delay = ["-f", "-e", "trace=fsync,fdatasync", "-e", "inject=fsync,fdatasync:delay_exit=2000000"]
    with trace(cluster.processes["c1"], *delay):
        async with cluster.connect() as fs, background() as nursery:
            nursery.start_soon(keep_writing, fs)
            await eventually_async(c1_is_slow)
            for _ in range(5):
                assert await c1_is_slow()
            # Its peers may have named it before it has noticed.
            await eventually_async(lambda: logged(cluster, "c1", "disk is slow"))
    await eventually_async(none_is_slow)
