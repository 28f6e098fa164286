"""Reads that are under way while every member of their group is replaced."""

from unittest.mock import patch

import pytest
import trio

from tdfs import limits
from tdfs.admin import backup
from tdfs.client.reading.snapshot import SnapshotListing
from tdfs.coordinator.membership.planner import Planner
from tdfs.coordinator.repair.catch_up import CatchUp
from tdfs.net.messages import Fetch
from tests.sim import engine
from tests.sim.moving import (
    FORGET_KEYS,
    OLD,
    PIN_TTL,
    dismiss_the_group,
    drain,
    members_and_others,
    play,
    replace_the_group,
    stream_across,
    wait_for_the_move,
)
from tests.sim.stage import CHUNK, FILE, PATIENCE, replica, until


def test_a_stream_keeps_its_version_while_the_new_members_copy_ahead_for_long():
    async def move(stage, operator):
        with patch.object(Planner, "_plan", lambda *_: trio.sleep(1)):
            await dismiss_the_group(operator)
            await trio.sleep(3 * PIN_TTL)
        await wait_for_the_move(operator)

    stream_across(move)


def test_a_stream_keeps_its_version_if_its_client_hears_late_of_the_move():
    async def move(stage, operator):
        with stage.cut_off("u2"):
            await dismiss_the_group(operator)
            await trio.sleep(PIN_TTL / 2)
        await wait_for_the_move(operator)
        await trio.sleep(PIN_TTL)

    stream_across(move)


def test_a_stream_keeps_its_version_if_the_new_members_restart_before_they_hear_of_it():
    async def move(stage, operator):
        _, newcomers = members_and_others(stage, operator)
        with patch.object(Planner, "_plan", lambda *_: trio.sleep(1)), stage.cut_off("u2", newcomers):
            await dismiss_the_group(operator)
            await trio.sleep(0.5)
            await stage.kill(*newcomers)
            await stage.start(*newcomers)
            await trio.sleep(0.7 * PIN_TTL)
        await wait_for_the_move(operator)

    stream_across(move)


@pytest.mark.parametrize("rank", range(3))
def test_a_stream_keeps_its_version_if_one_old_member_has_trimmed_it(rank):
    async def move(stage, operator):
        members, _ = members_and_others(stage, operator)
        with stage.cut_off("u2", [members[rank]]):
            await trio.sleep(1.5 * PIN_TTL)
        await replace_the_group(operator)

    stream_across(move)


def test_a_stream_keeps_its_version_if_one_attempt_to_copy_it_overtakes_another():
    real_ask, real_install, begun = CatchUp._ask, CatchUp._install, set()

    async def ask(attempt, request, kind):
        """All but a node's first attempt hear of the gap only when that one has installed its snapshot."""
        reply, node = await real_ask(attempt, request, kind), engine.CURRENT.get()
        if attempt._name == FILE and request == Fetch(0):
            if node in begun:
                await until(attempt._slot)
            begun.add(node)
        return reply

    async def install(attempt, learned):
        await trio.sleep(0.5)
        await real_install(attempt, learned)

    async def move(stage, operator):
        await trio.sleep(3)
        with patch.multiple(CatchUp, _ask=ask, _install=install):
            await replace_the_group(operator)

    stream_across(move)


def test_a_stream_keeps_a_version_that_lies_in_a_later_run_of_its_checkpoint():
    async def story(stage):
        async with stage.session() as operator, stage.client(process=engine.Process("u2")) as fs:
            await fs.create(FILE, OLD)
            await trio.sleep(3)
            for _ in range(10):
                await fs.append(FILE, b"x")
            async with fs.stream(FILE) as stream:
                await fs.append(FILE, b"y")
                await trio.sleep(3)
                await replace_the_group(operator)
                assert await drain(stream) == OLD + b"x" * 10

    with patch.object(limits, "PAGE_ROWS", 4):
        play(story)


async def create_with_a_key_that_is_about_to_expire(fs):
    await fs.create(FILE)
    await fs.append(FILE, OLD, key="key")
    await trio.sleep(FORGET_KEYS - 1)


async def append_and_move_once_the_key_is_due(fs, operator):
    await fs.append(FILE, b"more")
    await trio.sleep(FORGET_KEYS / 2)
    await replace_the_group(operator)


def test_a_stream_keeps_its_version_while_a_key_of_its_file_falls_due():
    async def story(stage):
        async with stage.session() as operator, stage.client(process=engine.Process("u2")) as fs:
            await create_with_a_key_that_is_about_to_expire(fs)
            async with fs.stream(FILE) as stream:
                await append_and_move_once_the_key_is_due(fs, operator)
                assert await drain(stream) == OLD

    play(story)


def test_a_backup_keeps_its_version_while_a_key_of_its_file_falls_due():
    real_write, written = backup.write_backup, bytearray()

    async def sink(data):
        written.extend(data)

    async def story(stage):
        async def write_after_a_move(*arguments):
            await append_and_move_once_the_key_is_due(fs, operator)
            return await real_write(*arguments)

        async with stage.session() as operator, stage.client(process=engine.Process("u2")) as fs:
            await create_with_a_key_that_is_about_to_expire(fs)
            with patch.object(backup, "write_backup", write_after_a_move):
                await backup.back_up(operator, sink)

    play(story)
    assert OLD[-CHUNK:] in written
    assert b"more" not in written


def test_the_keys_of_a_file_that_is_always_being_read_expire_all_the_same():
    async def story(stage):
        async with stage.session() as operator, stage.client(process=engine.Process("u2")) as fs:
            await create_with_a_key_that_is_about_to_expire(fs)
            members, _ = members_and_others(stage, operator)
            async with fs.stream(FILE):
                await until(lambda: all(replica(node).state.key_horizon for node in members))

    play(story)


def test_a_snapshot_listing_starts_over_when_none_of_its_coordinators_is_left():
    names, real_ask = [f"d/{number}" for number in range(5)], SnapshotListing._ask_for_changes

    async def story(stage):
        async def ask_after_a_move(listing, session):
            if len(session.peers.links) == 6:
                # Only the group has answered so far, and it leaves.
                group = {link.member.store_id for link in session.peers.group(FILE).links}
                listing._places = {store: place for store, place in listing._places.items() if store in group}
                await dismiss_the_group(session)
                await until(lambda: len(session.peers.links) == 3)
            await real_ask(listing, session)

        async with stage.client(PATIENCE) as fs:
            for name in names:
                await fs.create(name)
            with patch.object(SnapshotListing, "_ask_for_changes", ask_after_a_move):
                assert [info.name async for info in fs.list("d/", snapshot=True)] == names

    with patch.object(limits, "PAGE_ROWS", 2):
        play(story)
