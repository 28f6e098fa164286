"""What the tests of faults share."""

import shutil
import subprocess
from contextlib import ExitStack, contextmanager
from itertools import count
from pathlib import Path

import pytest

import tdfs
from tdfs.client.session import open_session
from tdfs.limits import MIB
from tdfs.runtime.host import Host
from tests.real.harness import PATIENCE, eventually_async, open_cluster

# For a call that must fail. A slow machine only makes it fail more surely.
BRIEF = 0.7
NODES = ("c1", "c2", "c3")
VOLUME = 100 * MIB


def need(program):
    if not shutil.which(program):
        pytest.fail(f"this test needs {program}")


def run_under(cluster, name, *wrapper):
    """Start this node through a program that ends in `exec`, from its next start on."""
    command = cluster.command
    cluster.command = lambda node: [*map(str, wrapper), *command(node)] if node == name else command(node)


def status_of(process, field):
    lines = Path(f"/proc/{process.pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(f"{field}:"))


def peak_memory(process):
    return 1024 * status_of(process, "VmHWM")


def logged(cluster, name, words):
    return [line for line in cluster.log(name).read_text().splitlines() if words in line]


async def complaint(cluster, name, words=""):
    """Wait for the coordinator to say why it is out of service.

    Give `words` for a cause that it learns from its peers. While they are slow to answer, it names another.
    """

    def said():
        return [line for line in logged(cluster, name, f"{name} is out of service:") if words in line]

    return (await eventually_async(said))[0]


async def in_touch(cluster):
    """Wait until every coordinator has reached the others. One that reaches only a full peer refuses new data."""

    async def done():
        nodes = await cluster.ready()
        stores = {node.member.store_id for node in nodes}
        return all(node.report and stores <= {node.member.store_id, *node.report.in_touch} for node in nodes)

    await eventually_async(done)


async def rebuilt(cluster, name):
    """Wait until a new store has taken the coordinator's place, and all of its buckets, and knows that itself."""

    async def done():
        async with open_session(Host(), [cluster.address(name)], PATIENCE) as session:
            view = session.peers.view
        names = sorted(member.name for member in view.members)
        return names == cluster.coordinators and view.members[-1].name == name and view.number > 1

    await eventually_async(done)


async def write_until_it_complains(fs, cluster, name, size=10):
    """Return what was written, all of it acknowledged."""
    written, numbers = {}, count()

    async def write():
        file = f"meanwhile/{next(numbers)}"
        written[file] = file.encode().ljust(size)
        await fs.create(file, written[file])
        return logged(cluster, name, f"{name} is out of service:")

    await eventually_async(write)
    return written


async def assert_unavailable(cluster, name):
    with pytest.raises(tdfs.Unavailable):
        async with cluster.connect(timeout=BRIEF) as fs:
            await fs.get(name)
    with pytest.raises(tdfs.Unavailable):
        async with cluster.connect(timeout=BRIEF) as fs:
            await fs.put(name, "never")


@contextmanager
def on_small_volumes(root):
    """Run a cluster whose coordinators each have a real volume of 100 MiB."""
    with ExitStack() as stack:
        for name in NODES:
            (path := root / name).mkdir()
            command = ["mount", "-t", "tmpfs", "-o", f"size={VOLUME}", "tmpfs", path]
            if (mount := subprocess.run(command, capture_output=True, text=True)).returncode:
                pytest.skip(f"mounting a tmpfs is not permitted here: {mount.stderr.strip()}")
            stack.callback(subprocess.run, ["umount", "--lazy", path], check=True)
        timing = {"pin_ttl": 3, "listener_lag": 3}  # So that space comes back sooner.
        yield stack.enter_context(open_cluster(root, timing=timing))
