"""Backups while coordinators restart, and clients whose cluster a restore has replaced."""

import io

import pytest
import trio

import tdfs
from tdfs import limits
from tdfs.admin.archive import verify
from tdfs.admin.backup import back_up
from tdfs.cluster.config import Settings
from tests.sim.stage import FILE, TIMING, play

NAMES = [f"f{number:02}" for number in range(limits.FILES_AT_ONCE + 2)]  # The last are read after the first pause.


@pytest.mark.parametrize("restart", ["in turn", "all at once", "of one that was down at first"])
def test_restarts_do_not_cost_a_backup_the_versions_that_it_has_chosen(restart):
    async def story(stage):
        saved = io.BytesIO()

        async def overwrite():
            for name in NAMES:
                await fs.put(name, "newer")
            await trio.sleep(TIMING.pin_ttl)

        async def cycle(*nodes):
            await stage.kill(*nodes)
            await stage.start(*nodes)
            await trio.sleep(3 * TIMING.pin_ttl)

        async def sink(data):
            if not saved.tell():
                await overwrite()
                if restart == "in turn":
                    for node in stage.group:
                        await cycle(node)
                elif restart == "all at once":
                    await cycle(*stage.group)
                else:
                    await cycle(stage.group[0])
                    await stage.kill(stage.group[1])
                    await cycle(stage.group[2])
            saved.write(data)

        async with stage.client() as fs, stage.session() as session:
            for name in NAMES:
                await fs.create(name, "old")
            await trio.sleep(TIMING.pin_ttl)
            if restart == "of one that was down at first":
                await stage.kill(stage.group[0])
            await back_up(session, sink)
            saved.seek(0)
            assert verify(saved).size == len("old") * len(NAMES)

            # Once it is over, the history goes.
            await trio.sleep(3 * TIMING.pin_ttl)
            assert len([version async for version in fs.history(NAMES[-1])]) == 1

    play(story, Settings(retention=0))


@pytest.mark.parametrize("route", ["its own ballot", "the lead"])
def test_a_write_that_follows_the_news_of_a_restore_is_certainly_not_done(route):
    async def story(stage):
        async with stage.session() as session:
            fs = tdfs.Client(session)
            await fs.create(FILE)
            await fs.put(FILE, "old")
            if route == "the lead":
                session.quorum.proposers[FILE].collide()
            session.peers.abandon()
            with pytest.raises(tdfs.Replaced):
                await fs.put(FILE, "stale")

    play(story, Settings())
