"""Reads that are under way while every member of their group is replaced."""

from dataclasses import replace
from unittest.mock import patch

import trio
from msgspec import structs

from tdfs import limits
from tdfs.client.reading.snapshot import SnapshotListing
from tdfs.cluster.changes import amended
from tdfs.cluster.config import Settings
from tdfs.cluster.placement import misplaced
from tdfs.cluster.view import MemberState
from tdfs.coordinator.membership.planner import Planner
from tdfs.quorum.config_log import amend
from tests.sim import engine
from tests.sim import stage as staging
from tests.sim.stage import CHUNK, FILE, PATIENCE, until

PIN_TTL = 10
OLD = b"".join(bytes([number]) * CHUNK for number in range(3 * limits.CHUNKS_AT_ONCE))


def play(story):
    """The cluster has six members, which have run for a while. They keep no history that is not pinned."""

    async def with_six_members(stage):
        await stage.start(*stage.spares)
        await trio.sleep(2 * PIN_TTL)
        await story(stage)

    with patch.object(staging, "TIMING", replace(staging.TIMING, pin_ttl=PIN_TTL)):
        staging.play(with_six_members, Settings(retention=0), spares=3)


async def dismiss_the_group(operator):
    def change(view):
        members = list(view.members)
        for position in view.bucket(FILE).group:
            members[position] = structs.replace(members[position], state=MemberState.LEAVING)
        return amended(view, members=tuple(members))

    await amend(operator.quorum, change, PATIENCE)


async def wait_for_the_move(operator):
    await until(lambda: not misplaced(operator.peers.view))


def stream_across(move):
    async def story(stage):
        async with stage.session() as operator, stage.client(process=engine.Process("u2")) as fs:
            await fs.create(FILE, OLD)
            async with fs.stream(FILE) as stream:
                await fs.put(FILE, b"new")
                await move(stage, operator)
                assert b"".join([piece async for piece in stream]) == OLD

    play(story)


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
