"""Well-formed requests that no sound client sends. Each harms at most its own file."""

from contextlib import suppress
from itertools import count

import pytest
import trio
from msgspec.structs import force_setattr

from tdfs import limits
from tdfs.codec import encode
from tdfs.contents.edits import Kind
from tdfs.contents.extents import inline
from tdfs.entries import LogRequest, Role, TryTXCommit, TXStart, Write
from tdfs.net.channel import CONNECTION_ERRORS
from tdfs.net.handshake import Hello, dial
from tdfs.net.messages import AcceptReply, Call, Declined, Forward, Read, decode_answers
from tdfs.paxos import START, Accept, Ballot, Prepare, Promise, Proposal
from tdfs.runtime.host import Host
from tdfs.runtime.tasks import each
from tests.real.harness import PATIENCE, eventually_async
from tests.real.inspection import inspect


async def ask_all(cluster, name, request):
    """Return each coordinator's reply, or None where it ended the connection."""

    host = Host(timing=limits.Timing(dial=PATIENCE, longest_dial=PATIENCE))  # There is no second attempt.

    async def ask(address):
        async with dial(host, address, Hello(Role.CLIENT, "test", None)) as (channel, welcome):
            with suppress(*CONNECTION_ERRORS):
                await channel.send(encode([Call(1, name, welcome.view.bucket(name).epoch, request)]))
                return decode_answers(await channel.receive())[0].reply
        return None

    with trio.fail_after(PATIENCE):
        return await each(ask, cluster.addresses)


def log_request(*entries):
    return LogRequest(1, 1, 0, Role.CLIENT, 0.0, False, entries)


def first_accept(*entries):
    return Accept(START, Proposal(Ballot(1, 1, 1), encode([log_request(*entries)])))


async def assert_untouched(fs, name):
    assert (await fs.create(name, "x")).version == 1
    assert await fs.get(name) == b"x"


@pytest.mark.parametrize("place", [0, 1])
async def test_a_vote_that_lists_an_empty_name_is_never_accepted(cluster, fs, name, place):
    def vote(file, other):
        return first_accept(TXStart(file), TryTXCommit(file, (file, other) if place else (other, file), ()))

    async def accepted_by_all():
        """A slow coordinator may find that its peers have finished the slot, and then rejects the old ballot."""
        file = f"{name}.sound{next(attempts)}"
        replies = await ask_all(cluster, file, vote(file, f"{name}.other"))
        assert None not in replies
        await assert_untouched(fs, file)
        return {type(reply) for reply in replies} == {AcceptReply}

    assert await ask_all(cluster, name, vote(name, "")) == [None] * 3
    await assert_untouched(fs, name)
    attempts = count()
    await eventually_async(accepted_by_all)


@pytest.mark.parametrize("round", [2**62 - 1, 2**62])
async def test_a_huge_ballot_on_one_file_locks_no_writer_out_of_another(cluster, fs, name, round):
    replies = await ask_all(cluster, name, Prepare(Ballot(1, round, 0)))
    assert {type(reply) for reply in replies} == {Promise}
    await fs.create(name)
    await fs.create(f"{name}.other")  # This client has seen the huge round, and must not bring it here.
    for reply in await ask_all(cluster, f"{name}.other", Prepare(Ballot(1, 0, 0))):
        assert isinstance(reply, Promise) or reply.promised.round < round - 2**32  # Rounds are left for others.
    for _ in range(10):
        async with cluster.connect() as other:
            await other.append(f"{name}.other", "x")
    assert await fs.get(f"{name}.other") == b"x" * 10


@pytest.mark.parametrize("way", ["accept", "forward"])
async def test_a_value_too_large_to_be_repeated_is_never_accepted(cluster, fs, name, way):
    data = bytes(limits.INLINE_BYTES)
    writes = [Write(Kind.APPEND, len(data), inline(0, data), create=True)] * (limits.VALUE_BYTES // len(data) + 1)
    if way == "accept":
        request = first_accept(*writes)
    else:
        request = Forward(log_request(writes[0]), 0.0, 0.0)
        force_setattr(request, "log_request", log_request(*writes))
    assert limits.VALUE_BYTES < len(encode(request)) < limits.FRAME_BYTES - limits.KIB
    assert await ask_all(cluster, name, request) == [None] * 3
    await assert_untouched(fs, name)


async def test_a_read_of_a_far_future_slot_does_not_fill_the_log(cluster, fs, name):
    await fs.create(name, "x")
    assert await ask_all(cluster, name, Read(at_least=10**9)) == [Declined()] * 3
    async with inspect(cluster) as inspector:
        assert len(await inspector.log(name)) <= 1 + 4 * len(cluster.coordinators)
    assert (await fs.append(name, "y")).version == 2
