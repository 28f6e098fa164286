"""`Reader`, against three simulated coordinators."""

from functools import partial

import pytest

from tdfs.cluster.config import Settings
from tdfs.codec import encode
from tdfs.errors import Unavailable
from tdfs.net.messages import AcceptReply, Chunk, GetChunk, Read
from tdfs.paxos import START, Accept, Ballot, Proposal
from tdfs.quorum.reader import STAT
from tests.log.replayed import append, log_request
from tests.quorum.wire import kinds, record_requests
from tests.sim import stage as staging
from tests.sim.engine import Process
from tests.sim.stage import FILE, ask, replica, until

play = partial(staging.play, settings=Settings())


async def create(stage, data):
    async with stage.client(process=Process("u2")) as fs:
        await fs.create(FILE, data)
    await until(lambda: all(replica(node).slot == 1 for node in stage.group))


def test_a_read_of_a_settled_file_is_one_request_and_writes_nothing():
    async def story(stage):
        await create(stage, b"hello")
        requests = record_requests(stage)
        lsns = [node.parts.replicas.journal.lsn for node in stage.group]
        async with stage.session() as session:
            reply = await session.quorum.reader.latest(FILE, Read(limit=64), session.deadline())
        assert (reply.data, kinds(requests)) == (b"hello", ["Read"])
        assert [node.parts.replicas.journal.lsn for node in stage.group] == lsns

    play(story)


def test_a_read_returns_a_value_that_is_chosen_though_nobody_has_learned_it():
    async def story(stage):
        accept = Accept(START, Proposal(Ballot(1, 1, 1), encode([log_request(append(b"chosen"))])))
        async with stage.session() as session:
            for node in stage.group[:2]:
                assert isinstance(await ask(session, node, accept), AcceptReply)
            await stage.kill(stage.group[0])
            assert [replica(node).slot for node in stage.group[1:]] == [0, 0]
            reply = await session.quorum.reader.latest(FILE, Read(limit=64), session.deadline())
        assert (reply.slot, reply.data) == (1, b"chosen")

    play(story)


def test_the_latest_state_needs_a_majority_and_a_known_slot_needs_only_one_member():
    async def story(stage):
        await create(stage, b"hello")
        async with stage.session(timeout=1) as session:
            await stage.kill(*stage.group[:2])
            with pytest.raises(Unavailable, match="no majority"):
                await session.quorum.reader.latest(FILE, STAT, session.deadline())
            assert (await session.quorum.reader.at_least(FILE, 1, STAT, session.deadline())).stat.size == 5

    play(story)


def test_what_a_majority_does_not_keep_is_gone():
    async def story(stage):
        async with stage.session() as session:
            assert await session.quorum.reader.from_any(FILE, 0, GetChunk(bytes(24)), Chunk, session.deadline()) is None

    play(story)
