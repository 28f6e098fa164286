"""Stories on disks of 100 MiB. Each chunk, however short, is counted as one of those MiB."""

import itertools

import pytest
import trio

import tdfs
from tdfs.cluster.config import Settings
from tdfs.limits import MIB
from tests.sim import stage as staging
from tests.sim.stage import CHUNK

AT_ONCE = 0.5  # Simulated seconds.
_numbers = itertools.count()


def play(story, **options):
    async def on_small_disks(stage):
        for node in stage.group:
            node.disk.volume.total, node.disk.volume.chunk_weight = 100 * MIB, MIB
        await story(stage)

    staging.play(on_small_disks, Settings(), **options)


def chunks(count):
    return b"".join(next(_numbers).to_bytes(CHUNK) for _ in range(count))


async def leave(free, *nodes):
    """Have a foreign file take all but so many MiB."""
    for node in nodes:
        node.disk.volume.leave(free * MIB)
    await trio.sleep(0.05)


def make_room(*nodes):
    for node in nodes:
        node.disk.volume.foreign = 0


async def assert_refused(call):
    with trio.fail_after(AT_ONCE), pytest.raises(tdfs.NoSpace, match=r"no space for .* is full"):
        await call()
