"""More callers come than the coordinators have file descriptors for."""

import json
from contextlib import AsyncExitStack
from random import Random

import pytest
import trio

from tdfs.net.handshake import Reject, Welcome
from tests.real.faults.test_limits import Crowd
from tests.real.faults.tools import logged, need, run_under
from tests.real.harness import PATIENCE, eventually_async

DATA = Random(0).randbytes(300_000)
CAUSE = "has no room for more clients"


@pytest.fixture(params=[128, 64])
def cluster(new_cluster, request):
    need("prlimit")
    cluster = new_cluster(start=False)
    for name in cluster.coordinators:
        run_under(cluster, name, "prlimit", f"--nofile={request.param}")
    cluster.restart(*cluster.coordinators, *cluster.twopc)
    cluster.wait_ready()
    return cluster


async def command(cluster, *arguments, **options):
    return await trio.to_thread.run_sync(lambda: cluster.tdfs(*arguments, **options))


async def test_clients_are_turned_away_first_and_told_why(cluster):
    async def status():
        return json.loads((await command(cluster, "status", "--json")).out)

    async def is_told_why():
        """Every attempt must fail. One that no coordinator answers in time has no cause to give."""
        said = (await command(cluster, "create", "late", input=DATA, timeout=1)).failed(3)
        return CAUSE in said and "file descriptors" in said

    async def each_warns_once():
        """On a busy machine, a warning of a slow disk may come and go."""
        warnings = (await status())["warnings"]
        turning_away = all("turning clients away" in it["text"] for it in warnings)
        return turning_away and [it["node"] for it in warnings] == cluster.coordinators

    async def has_recovered():
        now = await status()
        return now["twopc"] and now["warnings"] == []

    async with cluster.connect() as fs:
        await fs.create("before", DATA[:-1])
        await eventually_async(lambda: all(link.connected for link in fs._session.peers.links))
        async with AsyncExitStack() as stack:
            for name in cluster.coordinators:
                crowd = Crowd(cluster.address(name), stack)
                answers = [(await crowd.knock())[1] for _ in range(150)]
                assert isinstance(answers[0], Welcome)
                assert isinstance(answers[-1], Reject) and CAUSE in answers[-1].reason

            await fs.create("during", DATA)
            await eventually_async(is_told_why)
            await eventually_async(each_warns_once)

            # Nodes still get in, so a coordinator that was away copies what it has missed.
            cluster.kill("c1", "twopc1")
            await fs.create("missed", DATA[1:])
            cluster.restart("c1", "twopc1")
            await eventually_async(lambda: len(list((cluster.path / "c1/chunks").iterdir())) == 3)
            await eventually_async(lambda: cluster.log("twopc1").read_text().count("is listening") == 2)

    await eventually_async(has_recovered)
    assert (await command(cluster, "get", "during")).ok() == DATA
    assert len(logged(cluster, "c2", "turning clients away")) == 1
    assert not any(logged(cluster, name, "open files") for name in cluster.coordinators)


async def test_connections_that_never_shake_hands_take_no_descriptor_that_the_store_needs(cluster):
    async with cluster.connect() as fs, AsyncExitStack() as stack:
        with trio.fail_after(PATIENCE):
            for name in cluster.coordinators:
                for _ in range(150):
                    await Crowd(cluster.address(name), stack).connect()
        await fs.create("f", DATA)
        assert (await command(cluster, "get", "f")).ok() == DATA
    assert not any(logged(cluster, name, "open files") for name in cluster.coordinators)
