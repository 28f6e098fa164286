"""Disks that fill. Each holds 100 MiB, and each chunk, however short, is counted as one of them."""

import itertools
from contextlib import suppress
from functools import partial
from unittest.mock import patch

import pytest
import trio
from msgspec.structs import replace

import tdfs
from tdfs import limits
from tdfs.admin.health import examine
from tdfs.cluster.config import Settings
from tdfs.cluster.rights import Grant, Rights
from tdfs.cluster.scope import Scope
from tdfs.codec import encode
from tdfs.contents.edits import Kind
from tdfs.contents.extents import Extent
from tdfs.entries import LogRequest, Role, Write
from tdfs.limits import HEALTHY_LAG, MIB
from tdfs.net.messages import AcceptReply, Declined, PinHistory
from tdfs.paxos import Accept, Ballot, Prepare, Proposal
from tdfs.runtime.events import Event
from tdfs.runtime.tasks import background, each
from tests.sim import stage as staging
from tests.sim.stage import CHUNK, FILE, ask, kept_versions, replica, until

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


async def accept_of_a_put(session, node, data=b"new", proposer=1):
    ballot = Ballot(1, 2**61, proposer)
    write = Write(Kind.PUT, len(data), (Extent(0, len(data), data),))
    value = encode([LogRequest(proposer, 1, 1, Role.CLIENT, 0.0, False, (write,))])
    return Accept((await ask(session, node, Prepare(ballot))).learned, Proposal(ballot, value))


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


def test_a_write_that_only_a_minority_had_room_for_is_done_or_else_refused_for_good():
    async def append(stage, done, letter):
        async with stage.client() as fs:
            for number in range(40):
                with suppress(tdfs.NoSpace):
                    await fs.append(FILE, f"{letter}{number} ", create=True)
                    done.append(f"{letter}{number}")
                await trio.sleep(0.03)

    async def flicker(stage):
        for nodes in itertools.cycle(itertools.combinations(stage.group, 2)):
            await leave(10, *nodes)
            make_room(*nodes)
            await trio.sleep(0.05)

    async def story(stage):
        done = []
        async with background() as nursery:
            nursery.start_soon(flicker, stage)
            await each(partial(append, stage, done), "abc")
        await trio.sleep(5)
        async with stage.client() as fs:
            assert sorted((await fs.get(FILE)).decode().split()) == sorted(done)
        assert 0 < len(done) < 120 and stage.counts[Event.WRITE_WITHDRAWN_FOR_SPACE]

    play(story)


def test_writes_that_only_the_member_with_room_has_accepted_are_not_forced_on_the_others():
    names = [f"f{number}" for number in range(20)]

    async def story(stage):
        async with stage.client() as fs:
            await each(fs.create, names)
            await leave(10, *stage.group[1:])
            await each(lambda name: assert_refused(partial(fs.append, name, "more")), names)
            assert stage.counts[Event.WRITE_WITHDRAWN_FOR_SPACE] == len(names)
            assert await each(fs.get, names) == [b""] * len(names)

    play(story)


@pytest.mark.parametrize("holders", [1, 2])
def test_an_abandoned_value_never_takes_the_last_of_a_disk(holders):
    """It is finished if those who hold it make a majority, and otherwise dropped."""

    async def story(stage):
        async with stage.client() as fs, stage.session() as session:
            await fs.create(FILE, "old")
            await until(lambda: all(replica(node).slot == 1 for node in stage.group))
            accept = await accept_of_a_put(session, stage.group[0], new := bytes(4000))
            assert {type(await ask(session, node, accept)) for node in stage.group[:holders]} == {AcceptReply}
            await leave(1, *stage.group[1:])
            assert await ask(session, stage.group[2], replace(accept, adopted=True)) == Declined(full=True)
            await trio.sleep(5)
            assert await fs.get(FILE) == (new if holders == 2 else b"old")
            await fs.delete(FILE)

    play(story)


@pytest.mark.parametrize("obstacle", ["a rival value", "a holder's death", "a member without the file"])
def test_a_small_value_that_cannot_be_dropped_is_finished_however_full_the_disks_are(obstacle):
    async def story(stage):
        a, b, c = stage.group
        async with stage.client() as fs, stage.session() as session:
            if obstacle == "a member without the file":
                await leave(3, c)
                await trio.sleep(2)
            await fs.create(FILE, "old")
            await until(lambda: replica(a).slot == replica(b).slot == 1)
            accept = await accept_of_a_put(session, a)
            assert isinstance(await ask(session, a, accept), AcceptReply)
            if obstacle == "a rival value":
                assert isinstance(await ask(session, b, await accept_of_a_put(session, b, b"new", 2)), AcceptReply)
            elif obstacle == "a holder's death":
                assert isinstance(await ask(session, b, accept), AcceptReply)
                await stage.kill(a)
            await leave(2, b, c, *[a] * (obstacle == "a rival value"))
            await trio.sleep(5)
            assert await fs.get(FILE) == b"new"
            assert [info.name async for info in fs.list("")] == [FILE]
            await fs.delete(FILE)

    play(story)


def test_a_delete_on_full_disks_does_not_wait_a_round_for_a_silent_member():
    async def story(stage):
        a, b, c = stage.group
        async with stage.client() as fs, stage.session() as session:
            await fs.create(FILE, "old")
            await leave(10, b, c)
            await assert_refused(partial(fs.create, "other", "x"))
            await trio.sleep(2)
            with stage.cut_off("u1", [c]), stage.cut_off(a.name, [c]), stage.cut_off(b.name, [c]):
                accept = replace(await accept_of_a_put(session, a), adopted=True)
                assert [type(await ask(session, node, accept)) for node in (a, b)] == [AcceptReply] * 2
                with trio.fail_after(AT_ONCE):
                    await fs.delete(FILE)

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


def test_a_value_that_may_be_chosen_is_finished_on_full_disks():
    async def story(stage):
        a, b, c = stage.group
        async with stage.client() as fs, stage.session() as session:
            await fs.create(FILE, "old")
            await until(lambda: all(replica(node).slot == 1 for node in stage.group))
            accept = await accept_of_a_put(session, a)
            assert [type(await ask(session, node, accept)) for node in (a, b)] == [AcceptReply] * 2
            await stage.kill(a)
            await leave(3, b, c)
            assert await ask(session, c, accept) == Declined(full=True)
            assert await fs.get(FILE) == b"new"
            await fs.delete(FILE)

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
