"""A stage on which every member of a file's group is replaced."""

from dataclasses import replace
from unittest.mock import patch

import trio
from msgspec import structs

from tdfs import limits
from tdfs.cluster.changes import amended
from tdfs.cluster.config import Settings
from tdfs.cluster.placement import misplaced
from tdfs.cluster.view import MemberState
from tdfs.quorum.config_log import amend
from tests.sim import engine
from tests.sim import stage as staging
from tests.sim.stage import CHUNK, FILE, PATIENCE, until

PIN_TTL = 10
FORGET_KEYS = 30
OLD = b"".join(bytes([number]) * CHUNK for number in range(3 * limits.CHUNKS_AT_ONCE))


def play(story):
    """The cluster has six members, which have run for a while. They keep no history that is not pinned."""

    async def with_six_members(stage):
        await stage.start(*stage.spares)
        await trio.sleep(2 * PIN_TTL)
        await story(stage)

    with patch.object(staging, "TIMING", replace(staging.TIMING, pin_ttl=PIN_TTL, forget_keys=FORGET_KEYS)):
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


async def replace_the_group(operator):
    await dismiss_the_group(operator)
    await wait_for_the_move(operator)


def members_and_others(stage, operator):
    names, nodes = [link.member.name for link in operator.peers.group(FILE).links], [*stage.group, *stage.spares]
    return [node for node in nodes if node.name in names], [node for node in nodes if node.name not in names]


async def drain(stream):
    return b"".join([piece async for piece in stream])


def stream_across(move):
    async def story(stage):
        async with stage.session() as operator, stage.client(process=engine.Process("u2")) as fs:
            await fs.create(FILE, OLD)
            await trio.sleep(3)  # The first slot is trimmed, so a new member must start from a snapshot.
            async with fs.stream(FILE) as stream:
                await fs.put(FILE, b"new")
                await move(stage, operator)
                assert await drain(stream) == OLD

    play(story)
