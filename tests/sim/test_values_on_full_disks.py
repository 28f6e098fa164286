"""Values that some acceptors hold and others have no room for: which are finished, and which are dropped."""

import dataclasses
import itertools
import os
from contextlib import suppress
from functools import partial
from unittest.mock import patch

import pytest
import trio
from msgspec.structs import replace

import tdfs
from tdfs.codec import encode
from tdfs.contents.edits import Kind
from tdfs.contents.extents import Extent
from tdfs.entries import LogRequest, Role, Write
from tdfs.limits import DEFAULT_TIMEOUT, KIB, MIB
from tdfs.net.messages import AcceptReply, Declined
from tdfs.paxos import Accept, Ballot, Chosen, Prepare, Proposal
from tdfs.runtime.events import Event
from tdfs.runtime.tasks import background, each
from tests.sim import engine
from tests.sim import stage as staging
from tests.sim.small_disks import AT_ONCE, assert_refused, leave, make_room, play
from tests.sim.stage import FILE, ask, kept_versions, replica, until

# The stage's files forget a sender after two seconds, which is less than a write takes on a slow disk.
LONG_MEMORY = dataclasses.replace(staging.TIMING, fresh_slot=30, forget_senders=120)


async def accept_of_a_put(session, majority, data=b"new", proposer=1, round=2**61):
    """Get the promises of a majority for a high ballot, and return the `Accept` that its proposer would send."""
    ballot = Ballot(1, round, proposer)
    write = Write(Kind.PUT, len(data), (Extent(0, len(data), data),))
    value = encode([LogRequest(proposer, 1, 1, Role.CLIENT, 0.0, False, (write,))])
    promises = [await ask(session, node, Prepare(ballot)) for node in majority]
    return Accept(promises[0].learned, Proposal(ballot, value))


async def create_everywhere(stage, fs):
    await fs.create(FILE, "old")
    await until(lambda: all(replica(node).slot == 1 for node in stage.group))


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
            await create_everywhere(stage, fs)
            accept = await accept_of_a_put(session, stage.group[:2], new := bytes(4000))
            assert {type(await ask(session, node, accept)) for node in stage.group[:holders]} == {AcceptReply}
            await leave(1, *stage.group[1:])
            assert await ask(session, stage.group[2], replace(accept, insists=True)) == Declined(full=True)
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
            accept = await accept_of_a_put(session, [a, b])
            assert isinstance(await ask(session, a, accept), AcceptReply)
            if obstacle == "a rival value":
                rival = await accept_of_a_put(session, [b, c], b"new", 2)
                assert isinstance(await ask(session, b, rival), AcceptReply)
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
                accept = replace(await accept_of_a_put(session, [a, b]), insists=True)
                assert [type(await ask(session, node, accept)) for node in (a, b)] == [AcceptReply] * 2
                with trio.fail_after(AT_ONCE):
                    await fs.delete(FILE)

    play(story)


def test_a_value_that_may_be_chosen_is_finished_on_full_disks():
    async def story(stage):
        a, b, c = stage.group
        async with stage.client() as fs, stage.session() as session:
            await create_everywhere(stage, fs)
            accept = await accept_of_a_put(session, [a, b])
            assert [type(await ask(session, node, accept)) for node in (a, b)] == [AcceptReply] * 2
            await stage.kill(a)
            await leave(3, b, c)
            assert await ask(session, c, accept) == Declined(full=True)
            assert await fs.get(FILE) == b"new"
            await fs.delete(FILE)

    play(story)


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize(("sync_time", "timeout"), [(0.3, 10), (0.8, 60)])
def test_a_value_of_a_minority_is_dropped_though_the_majority_without_it_is_slow(sync_time, timeout, seed):
    async def story(stage):
        a, b, c = stage.group
        async with stage.client(timeout) as fs, stage.session() as session:
            await create_everywhere(stage, fs)
            accept = await accept_of_a_put(session, [a, b], bytes(4000))
            assert isinstance(await ask(session, a, accept), AcceptReply)
            c.process.sync_time = sync_time
            await leave(1, b, c)
            assert await fs.get(FILE) == b"old"
            await fs.delete(FILE)

    with patch.object(staging, "TIMING", LONG_MEMORY):
        play(story, seed=seed)


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))), ids=str)
def test_a_value_of_a_minority_is_dropped_though_a_member_that_lags_holds_an_older_one(order):
    async def story(stage):
        holder, laggard, full = (stage.group[position] for position in order)
        async with stage.client() as fs, stage.session() as session:
            await create_everywhere(stage, fs)
            with (
                stage.cut_off(laggard.name, [holder, full]),
                stage.cut_off(holder.name, [laggard]),
                stage.cut_off(full.name, [laggard]),
            ):
                await ask(session, laggard, await accept_of_a_put(session, [holder, laggard], b"loser"))
                await leave(1, laggard)
                winner = await accept_of_a_put(session, [holder, full], b"winner", 2)
                for node in (holder, full):
                    await ask(session, node, winner)
                await until(lambda: replica(holder).slot == replica(full).slot == 2)
            await trio.sleep(8)
            accept = await accept_of_a_put(session, [holder, full], bytes(4000), 3, 2**62)
            assert isinstance(await ask(session, holder, accept), AcceptReply)
            assert (replica(laggard).slot, replica(laggard).highest) == (1, 2)
            laggard.process.sync_time = 0.01
            await leave(1, full)
            with trio.fail_after(2):
                assert await fs.get(FILE) == b"winner"

    play(story)


@pytest.mark.parametrize("exist", [True, False], ids=["known files", "new files"])
def test_writes_that_miss_their_fast_round_are_not_forced_on_a_full_member(exist):
    names = [f"f{number}" for number in range(100)]

    async def story(stage):
        full = stage.group[2]
        async with stage.client() as fs:
            await each(fs.create, names if exist else [FILE])
            await trio.sleep(31)  # The ballots are no longer of use.
            full.process.sync_time = 0.004
            await leave(0, full)
            for name in names:
                await fs.append(name, bytes(800), create=True)
            await trio.sleep(2)
        assert stage.counts[Event.FAST_ROUND_MISSED]
        assert [name for name in names if full.parts.replicas[name].state.stat.size] == []

    with patch.dict(staging.LIMITS, INLINE_BYTES=64 * KIB, CHUNK_BYTES=MIB):
        play(story)


def test_an_abandoned_value_is_not_forced_on_a_full_member_if_the_others_can_finish_it():
    async def story(stage):
        a, b, c = stage.group
        async with stage.client() as fs, stage.session() as session:
            await create_everywhere(stage, fs)
            await leave(0, c)
            accept = await accept_of_a_put(session, [a, b])
            assert [type(await ask(session, node, accept)) for node in (a, b)] == [AcceptReply] * 2
            await trio.sleep(5)
            assert await fs.get(FILE) == b"new"
            assert replica(c).highest == 1

    play(story)


@pytest.mark.parametrize("trimmed", [False, True], ids=["by slots", "by a snapshot"])
def test_the_room_kept_for_a_value_that_has_lost_does_not_keep_out_the_winner(trimmed):
    async def story(stage):
        a, b, c = stage.group
        async with stage.client() as fs, stage.session() as session:
            await create_everywhere(stage, fs)
            with stage.cut_off(c.name, [a, b]):
                accept = await accept_of_a_put(session, [a, c], bytes(7 * MIB))
                assert isinstance(await ask(session, c, accept), AcceptReply)
                await trio.sleep(3)
                await stage.kill(c)
                for _ in range(1 + trimmed):
                    await fs.put(FILE, os.urandom(MIB))
                    await trio.sleep(1)
                if trimmed:
                    await leave(10, a, b)
                    await until(lambda: all(2 not in kept_versions(node) for node in (a, b)))
                await leave(20, c)
            await stage.start(c)
            await until(lambda: replica(c).slot == replica(a).slot)
            assert bool(stage.counts[Event.SNAPSHOT_INSTALLED]) == trimmed

    with patch.dict(staging.LIMITS, CHUNK_BYTES=MIB, READ_BYTES=MIB):
        play(story)


async def read_until_done(stage, number):
    async with stage.client(process=engine.Process(f"r{number}")) as fs:
        await trio.sleep(0.37 * number)
        while True:
            with suppress(tdfs.Unavailable):
                return await fs.get(FILE)


@pytest.mark.parametrize("seed", range(3))
def test_many_proposers_that_wait_for_a_slow_member_still_drop_a_value(seed):
    async def story(stage):
        a, b, c = stage.group
        async with stage.client() as fs, stage.session() as session:
            await create_everywhere(stage, fs)
            await ask(session, a, await accept_of_a_put(session, [a, b], bytes(4000)))
            c.process.sync_time = 0.3
            await leave(1, a, b, c)
            with trio.fail_after(30):
                assert await each(partial(read_until_done, stage), range(12)) == [b"old"] * 12

    with patch.object(staging, "TIMING", LONG_MEMORY):
        play(story, seed=seed)


@pytest.mark.parametrize("free_mib", [None, 10], ids=["ample room", "disks that still count as full"])
@pytest.mark.parametrize(("sync_time", "readers"), [(0.3, 4), (0.3, 12), (0.6, 4), (0.6, 12)])
def test_proposers_that_have_long_lacked_room_do_not_duel_once_it_is_back(sync_time, readers, free_mib):
    async def story(stage):
        a, b, c = stage.group
        async with stage.client() as fs, stage.session() as session:
            await create_everywhere(stage, fs)
            await ask(session, a, await accept_of_a_put(session, [a, b], bytes(4000)))
            await ask(session, b, await accept_of_a_put(session, [b, c], bytes(4001), 2))
            c.process.sync_time = sync_time
            await leave(1, a, b, c)
            # On disks that count as full, the pause after a duel may itself be longer than four seconds.
            with trio.fail_after(12 + (DEFAULT_TIMEOUT if free_mib else 4)):
                async with trio.open_nursery() as nursery:
                    for number in range(readers):
                        nursery.start_soon(read_until_done, stage, number)
                    await trio.sleep(12)
                    assert len(nursery.child_tasks) == readers
                    if free_mib is None:
                        make_room(a, b, c)
                    else:
                        await leave(free_mib, a, b, c)

    with patch.object(staging, "TIMING", LONG_MEMORY):
        play(story)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("end", ["room is back", "the slot is settled"])
def test_the_long_pauses_of_a_duel_on_full_disks_end_with_their_cause(end, seed):
    async def read_and_then_write(stage, over, number):
        async with stage.client(process=engine.Process(f"r{number}")) as fs:
            with trio.move_on_after(12):
                await trio.sleep(0.37 * number)
                while True:
                    with suppress(tdfs.Unavailable):
                        await fs.get(FILE)
            await over.wait()
            with trio.fail_after(1), suppress(tdfs.NotFound):
                await fs.delete(FILE)

    async def story(stage):
        a, b, c = stage.group
        async with stage.client() as fs, stage.session() as session, trio.open_nursery() as nursery:
            await create_everywhere(stage, fs)
            await ask(session, a, await accept_of_a_put(session, [a, b], bytes(4000)))
            await ask(session, b, await accept_of_a_put(session, [b, c], bytes(4001), 2))
            await leave(1, a, b, c)
            over = trio.Event()
            for number in range(4):
                nursery.start_soon(read_and_then_write, stage, over, number)
            await trio.sleep(12)
            if end == "room is back":
                make_room(a, b, c)
            else:
                await leave(10, a, b, c)
                await fs.get(FILE)
                await trio.sleep(20)
            over.set()

    with patch.object(staging, "TIMING", LONG_MEMORY):
        play(story, seed=seed)


def test_holding_a_value_makes_no_room_for_it_in_a_second_slot():
    async def story(stage):
        a, b, _ = stage.group
        async with stage.client() as fs, stage.session() as session:
            await create_everywhere(stage, fs)
            accept = await accept_of_a_put(session, [a, b], bytes(MIB))
            assert [type(await ask(session, node, accept)) for node in (a, b)] == [AcceptReply] * 2
            await leave(0, b)
            again = replace(accept, after=Chosen(accept.slot, accept.proposal.ballot))
            assert await ask(session, b, again) == Declined(full=True)

    play(story)
