"""Connections that go silent at a chosen moment."""

from contextlib import asynccontextmanager
from random import Random

import pytest
import trio
import trio.testing

import tdfs
from tdfs.runtime.events import Event
from tdfs.runtime.tasks import background, each
from tests.real.faults.proxy import ProxiedCluster
from tests.real.harness import PATIENCE, eventually_async
from tests.real.inspection import inspect


@asynccontextmanager
async def proxied(path, ports, lock_timeout=2.0, timing=None):
    cluster = ProxiedCluster(path, ports, Random(0), twopc=0, lock_timeout=lock_timeout, timing=timing)
    try:
        async with background() as nursery:
            for proxy in cluster.proxies.values():
                await nursery.start(proxy.run)
            cluster.restart(*cluster.coordinators)
            await cluster.ready()
            yield cluster
    finally:
        cluster.close()


async def test_writers_leave_a_lead_that_hears_them_but_not_its_peers(tmp_path, ports):
    async with proxied(tmp_path, ports) as cluster, inspect(cluster) as inspector:
        lead, *peers = inspector.group("f")
        cluster.proxies[lead].shunned = set(peers)
        for peer in peers:
            cluster.proxies[peer].shunned = {lead}
        written = []

        async def write(fs):
            record = f"<{len(written)}>"
            written.append(record)
            offset = (await fs.append("f", record, create=True)).offset
            assert await fs.get("f", offset=offset, length=len(record)) == record.encode()

        async def race():
            await each(write, clients)
            return len(written) > 50 and all(fs._session.host.counts[Event.LEAD_ABANDONED] for fs in clients)

        async with cluster.connect() as one, cluster.connect() as two:
            clients = [one, two]
            await eventually_async(race)
            assert (await one.stat("f")).size == len("".join(written))


@pytest.mark.parametrize(("lost", "outcome"), [("replies", b"new"), ("requests", b"old")])
async def test_a_client_that_is_closed_during_a_commit_says_that_the_outcome_is_unknown(tmp_path, ports, lost, outcome):
    async def commit(fs):
        with pytest.raises(tdfs.OutcomeUnknown):
            async with fs.transaction("a", "b") as tx:
                await tx.put("a", "new")
                await tx.put("b", "new")
                for proxy in cluster.proxies.values():
                    proxy.swallowing = {lost}
                committing.set()

    async def read(tx):
        return [await tx.get("a"), await tx.get("b")]

    committing = trio.Event()
    # A client that hears nothing can send its votes only once. So no coordinator may take its ballot first, by
    # finishing a slot for it, and the locks may expire only where the votes are meant to be lost.
    lock_timeout = PATIENCE if lost == "replies" else 2.0
    async with proxied(tmp_path, ports, lock_timeout, timing={"stalled_slot": PATIENCE}) as cluster:
        with trio.fail_after(PATIENCE / 2):
            async with trio.open_nursery() as nursery, cluster.connect() as fs:
                await each(lambda name: fs.create(name, "old"), "ab")
                nursery.start_soon(commit, fs)
                await committing.wait()
                await trio.testing.wait_all_tasks_blocked()
        for proxy in cluster.proxies.values():
            proxy.swallowing = set()
            proxy.cut()
        async with cluster.connect() as fs:
            assert await fs.transact(read, "a", "b") == [outcome] * 2
