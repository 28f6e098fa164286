"""What the tests of files share."""

from itertools import count
from random import Random

import pytest
import trio

import tdfs
from tdfs.contents.extents import chunk_id
from tdfs.limits import CHUNK_BYTES
from tdfs.net.asking import ask_one
from tdfs.net.messages import Gone, ReadAt
from tdfs.runtime.host import Tcp
from tests.real.harness import PATIENCE, eventually_async

# Old versions and unused chunks go within seconds. A pin still outlasts the pauses of a busy machine.
HASTY = {"pin_ttl": 3.0, "checkpoint": 0.1, "gc_interval": 0.1, "listener_lag": 0.1}


def noise(seed, size):
    """No two chunks of it are alike, so none is shared."""
    return Random(seed).randbytes(size)


def chunks_on_disk(cluster, data, coordinators=None):
    """Return the chunk files that hold parts of `data`, if it was put whole."""
    ids = [chunk_id(data[start : start + CHUNK_BYTES]).hex() for start in range(0, len(data), CHUNK_BYTES)]
    paths = [cluster.path / node / "chunks" / id for node in coordinators or cluster.coordinators for id in ids]
    return [path for path in paths if path.exists()]


def name_in(inspector, prefix, wanted):
    """Return a name whose group, as a set, is a wanted one."""
    return next(name for n in count() if wanted(set(inspector.group(name := f"{prefix}/{n}"))))


def make_tree(root, files):
    for name, data in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_bytes(data)
    return root


def read_tree(root):
    return {path.relative_to(root).as_posix(): path.read_bytes() for path in root.rglob("*") if path.is_file()}


async def names(files, prefix, **options):
    return [info.name.removeprefix(prefix) async for info in files.list(prefix, **options)]


async def take(changes, number):
    with trio.fail_after(PATIENCE):
        return [await anext(changes) for _ in range(number)]


async def compacted(fs, name, version):
    """Wait until no coordinator keeps a version.

    Each is asked, since a client takes a majority's word while one is slow, and may then get the version from that one.
    """
    session, request = fs._session, ReadAt(0, version, 0, 0)

    async def gone():
        links = session.peers.group(name).links
        replies = [await ask_one(session.peers, link, name, request, session.deadline()) for link in links]
        return all(isinstance(reply, Gone) for reply in replies)

    await eventually_async(gone)
    with pytest.raises(tdfs.Compacted):
        await fs.stat(name, version=version)


class Meter(Tcp):
    """Counts the bytes that a client sends and receives."""

    moved = 0

    async def connect(self, address):
        return Metered(await super().connect(address), self)


class Metered(trio.abc.Stream):
    def __init__(self, stream, meter):
        self._stream, self._meter = stream, meter

    async def send_all(self, data):
        self._meter.moved += len(data)
        await self._stream.send_all(data)

    async def receive_some(self, max_bytes=None):
        data = await self._stream.receive_some(max_bytes)
        self._meter.moved += len(data)
        return data

    async def wait_send_all_might_not_block(self):
        await self._stream.wait_send_all_might_not_block()

    async def aclose(self):
        await self._stream.aclose()
