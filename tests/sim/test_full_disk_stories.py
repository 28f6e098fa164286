"""Disks that fill: what is refused, what goes on, and how space comes back."""

import itertools
from contextlib import suppress
from functools import partial
from unittest.mock import patch

import pytest
import trio

import tdfs
from tdfs import limits
from tdfs.admin.health import examine
from tdfs.cluster.rights import Grant, Rights
from tdfs.cluster.scope import Scope
from tdfs.limits import HEALTHY_LAG
from tdfs.net.messages import PinHistory
from tdfs.runtime.tasks import background
from tests.sim import stage as staging
from tests.sim.small_disks import AT_ONCE, assert_refused, chunks, leave, make_room, play
from tests.sim.stage import CHUNK, FILE, kept_versions, replica, until


async def once_there_is_room(call):
    with trio.fail_after(staging.PATIENCE):
        while True:
            with suppress(tdfs.NoSpace):
                return await call()
            await trio.sleep(0.1)


async def fill(fs):
    files = 0
    with suppress(tdfs.NoSpace):
        while True:
            await fs.create(f"data/{files}", chunks(2))
            files += 1
    return files


async def warnings(stage):
    await trio.sleep(1)
    async with stage.session() as session:
        return [text for _, text in (await examine(session)).warnings()]


async def grow_in_a_transaction(fs):
    async with fs.transaction(FILE, "other") as tx:
        await tx.delete("other")
        await tx.append(FILE, "more")


GROWTH = {
    "append": lambda fs: fs.append(FILE, "more"),
    "put": lambda fs: fs.put(FILE, "new"),
    "create": lambda fs: fs.create("new"),
    "chunks": lambda fs: fs.put(FILE, chunks(3)),
    "transaction": grow_in_a_transaction,
}


@pytest.mark.parametrize("free", [10, 3])
@pytest.mark.parametrize("full", [2, 3])
@pytest.mark.parametrize("growth", GROWTH)
def test_growth_is_refused_at_once_and_never_done(growth, full, free):
    async def story(stage):
        async with stage.client() as fs:
            for name in (FILE, "other"):
                await fs.create(name, "old")
            await leave(free, *stage.group[:full])
            await trio.sleep(5)
            for _ in range(2):
                await assert_refused(partial(GROWTH[growth], fs))
            make_room(*stage.group)
            await trio.sleep(5)
            assert {it.name: await fs.get(it.name) async for it in fs.list("")} == {FILE: b"old", "other": b"old"}
            await GROWTH[growth](fs)

    play(story)


def test_full_disks_are_announced_can_be_emptied_and_then_take_writes_again():
    async def story(stage):
        async with stage.client() as fs:
            await fs.create(FILE, chunks(62))
            assert ["nearly full" in text for text in await warnings(stage)] == [True] * 3
            assert stage.group[0].role.gauges()["disk_pressure"] == 1
            files = await fill(fs)
            assert ["no space" in text for text in await warnings(stage)] == [True] * 3
            assert stage.group[0].role.gauges()["disk_writable_bytes"] == 0
            await stage.kill(*stage.group)
            await stage.start(*stage.group)
            assert len(await fs.get(FILE)) == 62 * CHUNK
            assert await fs.delete_prefix("data/") == files
            await fs.truncate(FILE, CHUNK)
            await trio.sleep(10)
            assert await warnings(stage) == []
            await fs.put(FILE, chunks(70))

    play(story)


def test_a_delete_is_not_refused_for_the_write_that_shares_its_batch():
    async def story(stage):
        async with stage.client() as fs:
            await fs.create(FILE, "old")
            await leave(10, *stage.group)
            async with trio.open_nursery() as nursery:
                for call in (partial(fs.truncate, FILE, 1), partial(fs.delete, FILE)):
                    nursery.start_soon(call)
                    await trio.sleep(1e-6)
                await assert_refused(partial(fs.create, FILE, "new"))
            assert [it async for it in fs.list("")] == []

    play(story)


def test_one_full_disk_stops_no_write_and_is_emptied_by_deletes_that_it_missed():
    async def story(stage):
        full = stage.group[0]
        async with stage.client() as fs:
            await fs.create(FILE, chunks(50))
            await until(lambda: replica(full).slot == 1)
            await leave(3, full)
            await stage.kill(full)
            await fs.create("a newer one", chunks(20))
            await fs.append(FILE, chunks(10))
            await trio.sleep(2)
            await stage.start(full)
            for _ in range(20):
                await fs.append("log", "x", create=True)
            await trio.sleep(5)
            assert len(list(full.parts.replicas.chunks.on_disk())) == 50
            await stage.kill(full)
            await fs.delete(FILE)
            await stage.start(full)
            await until(lambda: full.parts.replicas["a newer one"].slot and full.parts.replicas["log"].slot >= 20)

    play(story)


def test_history_gives_way_but_not_under_a_reader():
    async def story(stage):
        async with stage.client() as fs:
            await fs.create(FILE, first := chunks(10))
            async with fs.stream(FILE) as stream:
                await fs.put(FILE, chunks(1))
                for _ in range(12):
                    await once_there_is_room(lambda: fs.put("busy", chunks(10), create=True))
                assert b"".join([piece async for piece in stream]) == first
            with pytest.raises(tdfs.Compacted):
                await fs.get("busy", version=1)

    play(story)


def test_history_stays_for_a_backup():
    async def retain(session):
        while True:
            session.peers.tell(session.peers.links, "", PinHistory("backup"))
            await trio.sleep(0.2)

    async def story(stage):
        async with stage.client() as fs, stage.session() as session:
            await trio.sleep(3)
            async with background() as nursery:
                nursery.start_soon(retain, session)
                await fs.create(FILE, first := chunks(10))
                await fill(fs)
                await fs.delete(FILE)
                await trio.sleep(20)
                assert await fs.get(FILE, version=1) == first
            await once_there_is_room(lambda: fs.create(FILE, chunks(5)))

    play(story)


def test_disks_that_fill_at_almost_the_same_moment_end_up_alike_and_healthy():
    async def story(stage):
        first = stage.group[0]
        async with stage.client() as fs, stage.session() as session:
            await leave(16, first)
            await fs.create(FILE, chunks(2))
            await leave(16, *stage.group[1:])
            await trio.sleep(2 * HEALTHY_LAG)
            assert replica(first).slot == 1
            assert (await examine(session)).well()
            await assert_refused(partial(fs.append, FILE, "more"))

    play(story)


def test_a_full_disk_that_lags_does_not_skip_a_version_that_is_being_read():
    async def story(stage):
        full = stage.group[0]
        async with stage.client() as fs:
            await fs.create(FILE, chunks(5))
            await until(lambda: replica(full).slot == 1)
            await leave(3, full)
            async with fs.stream(FILE):
                await fs.append(FILE, chunks(1))
                await fs.delete(FILE)
                await trio.sleep(10)
                assert 1 in kept_versions(full)
            await until(lambda: replica(full).state.stat.version == 3)

    play(story)


def test_a_disk_with_ballast_is_measured_right_before_each_commit():
    """Another program may have filled it since, and only a measurement gives the ballast up."""

    async def story(stage):
        node = stage.group[0]
        volume, connection = node.disk.volume, node.parts.replicas.database._connection
        steps, measure = [], volume.measure

        def note(sql):
            if sql in ("BEGIN", "COMMIT") or (sql.startswith("INSERT") and not connection.in_transaction):
                steps.append(("write", trio.current_time()))

        volume.measure = lambda: steps.append(("measure", trio.current_time())) or measure()
        node.parts._quota.measure()
        connection.set_trace_callback(note)
        async with stage.client() as fs:
            await fs.create(FILE, "small")
            await until(lambda: replica(node).stored)
            await trio.sleep(2)
        writes = [(before, step) for before, step in itertools.pairwise(steps) if step[0] == "write"]
        assert len(writes) > 4
        assert [step for before, step in writes if before != ("measure", step[1])] == []

    play(story)


@pytest.mark.parametrize("free", [10, 25])
def test_a_client_with_prefixes_is_refused_at_once_and_can_still_delete(free):
    """It has no route but the leads, whose own disks are full too."""

    async def story(stage):
        stage.certify("u1", Grant(Rights.READ_WRITE, Scope.of([FILE])))
        async with stage.client() as fs:
            await fs.create(FILE, "old")
            await leave(free, *stage.group)
            # With 25 MiB there is room, but not for a write that costs this much.
            with patch.object(limits, "VALUE_COPIES", 10**6), trio.fail_after(AT_ONCE), pytest.raises(tdfs.NoSpace):
                await fs.put(FILE, "new")
            assert [node.parts._quota.full for node in stage.group] == [free == 10] * 3
            assert await fs.get(FILE) == b"old"
            await fs.delete(FILE)
            make_room(*stage.group)
            await once_there_is_room(lambda: fs.create(FILE))

    play(story)
