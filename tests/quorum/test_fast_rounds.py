"""Writes by a client that has no ballot, against three simulated coordinators."""

from functools import partial
from unittest.mock import patch

import pytest
import trio
from msgspec.structs import replace

from tdfs import limits
from tdfs.admin.salvage import Salvage
from tdfs.cluster.config import Settings
from tdfs.cluster.rights import Rights
from tdfs.codec import encode
from tdfs.coordinator.calls import Caller
from tdfs.coordinator.consensus.acceptor import AcceptorService
from tdfs.entries import Forget, LogRequest, Role
from tdfs.errors import OutcomeUnknown, Unavailable
from tdfs.net.asking import ask_one
from tdfs.net.messages import Call, Declined, Ping
from tdfs.paxos import START, Ballot, FastAccept, Inherited, Prepare, Promise, Proposal
from tdfs.quorum.fast import FastRound
from tdfs.quorum.pending import PendingRequest
from tdfs.runtime.events import Event
from tests.log.replayed import append
from tests.quorum.wire import kinds, record_requests
from tests.sim import stage as staging
from tests.sim.engine import CURRENT, Process
from tests.sim.planted.mutation import Edit, planted
from tests.sim.stage import FILE, ask, replica, until

play = partial(staging.play, settings=Settings())

# Random seeds seldom lose a majority just after a fast round that one member has refused, so a story catches this bug.
ONE_REFUSAL_WITHDRAWS = [Edit(FastRound.tally, "self._refusals >= majority", "self._refusals")]


async def send(session, *entries):
    return await session.quorum.writer.send(FILE, entries, session.deadline())


async def write_as_another(stage, *entries):
    async with stage.session(process=Process("u2")) as session:
        await send(session, *entries)
        await trio.sleep(0.1)


async def give_a_horizon(stage):
    """A request that names no recent slot is too old for this file from now on."""
    await write_as_another(stage, append(b"a"))
    await write_as_another(stage, Forget(horizon=1))
    assert replica(stage.group[0]).state.horizon == 1


async def contents(stage):
    async with stage.client(process=Process("u3")) as fs:
        return await fs.get(FILE)


def proposals(requests):
    return [kind for kind in kinds(requests) if kind != "Chosen"]


def ballot_for(session, round):
    return Ballot(session.peers.group(FILE).epoch, round, 7)


def stray(session, round=1):
    return FastAccept(
        ballot_for(session, round), encode([LogRequest(9, 1, 0, Role.CLIENT, 0.0, False, (append(b"s"),))])
    )


@pytest.mark.parametrize("restarted", [False, True])
def test_each_new_client_writes_with_one_request_and_one_sync(restarted):
    async def story(stage):
        for data in (b"a", b"b", b"c"):
            if restarted:
                await stage.kill(*stage.group)
                await stage.start(*stage.group)
            requests, lsns = record_requests(stage), [it.parts.replicas.journal.lsn for it in stage.group]
            async with stage.session() as session:
                await send(session, append(data))
                await trio.sleep(0.1)
            assert kinds(requests) == ["FastAccept", "Chosen"]
            assert [it.parts.replicas.journal.lsn - 1 for it in stage.group] == lsns
            await trio.sleep(2)
        assert await contents(stage) == b"abc"

    play(story)


def test_a_write_that_all_have_taken_outlives_its_notice_and_a_crash_of_all():
    async def story(stage):
        with patch("tdfs.quorum.notices.Notices.hold"):
            async with stage.session() as session:
                await send(session, append(b"a"))
        assert [replica(node).acceptor.accepted.fast for node in stage.group] == [True] * 3
        await stage.kill(*stage.group)
        await stage.start(*stage.group[1:])
        assert await contents(stage) == b"a"

    play(story)


def test_a_member_that_has_just_stopped_costs_one_short_wait_and_no_second_slot():
    async def story(stage):
        async with stage.session() as session:
            await session.quorum.writer.send("other", [append(b"x")], session.deadline())
            requests, start = record_requests(stage), trio.current_time()
            with stage.cut_off("u1", stage.group[2:]):
                await send(session, append(b"a"))
                assert trio.current_time() - start < staging.TIMING.hedge
                assert proposals(requests) == ["FastAccept", "Accept"]
                await trio.sleep(staging.TIMING.silence)
                await session.quorum.writer.send("third", [append(b"x")], session.deadline())
        assert (stage.counts[Event.FAST_ROUND_MISSED], replica(stage.group[0]).highest) == (1, 1)

    play(story)


def test_a_large_value_is_sent_only_once():
    async def story(stage):
        requests = record_requests(stage)
        async with stage.session() as session:
            await send(session, append(bytes(limits.FAST_BYTES + 1)))
        assert proposals(requests) == ["Prepare", "Accept"]

    play(story)


def test_a_file_that_has_forgotten_senders_takes_a_new_clients_write_in_a_second_round():
    async def story(stage):
        await give_a_horizon(stage)
        requests = record_requests(stage)
        async with stage.session() as session:
            await send(session, append(b"b"))
        assert proposals(requests) == ["FastAccept", "Accept"]
        assert await contents(stage) == b"ab"

    play(story)


def test_a_write_that_a_majority_rejects_goes_on_though_the_third_is_silent():
    async def story(stage):
        await give_a_horizon(stage)
        async with stage.session() as session:
            for node in stage.group:
                await ask(session, node, Prepare(ballot_for(session, 2**60)))
            with stage.cut_off("u1", stage.group[2:]):
                await send(session, append(b"b"))
        assert await contents(stage) == b"ab"

    play(story)


def test_a_write_whose_replies_are_all_lost_goes_on_under_the_same_ballot():
    async def story(stage):
        await give_a_horizon(stage)
        requests, real = record_requests(stage), AcceptorService.fast_accept
        async with stage.session() as session:

            def take_and_hang_up(service, name, request):
                stage.reset_connections("u1")
                return real(service, name, request)

            with patch.object(AcceptorService, "fast_accept", take_and_hang_up):
                await send(session, append(b"b"))
        assert len({it.ballot for it in requests if isinstance(it, FastAccept | Prepare)}) == 1
        assert await contents(stage) == b"ab"

    play(story)


def test_a_cancelled_write_leaves_no_other_in_doubt():
    """Only the caller that runs a round hears its replies, and without them a request cannot name a recent slot."""

    async def story(stage):
        await give_a_horizon(stage)
        async with stage.session(process=Process("u2")) as rival:
            for node in stage.group:
                await ask(rival, node, Prepare(ballot_for(rival, 2**60)))
        requests = record_requests(stage)
        async with stage.session() as session:
            for link in session.peers.links:
                await ask_one(session.peers, link, "", Ping(), session.deadline())
            file_proposer = session.quorum.writer._proposers[FILE]
            other = PendingRequest(LogRequest(9, 1, 0, Role.CLIENT, 0.0, False, (append(b"b"),)))
            file_proposer.enqueue(other)
            with trio.move_on_after(1e-6):
                await send(session, append(b""))
            while not other.done:
                await file_proposer.propose(other, session.deadline())
        assert requests and other.results is not None

    play(story)


def test_a_later_write_does_not_build_on_the_promises_of_an_abandoned_round():
    async def story(stage):
        requests = record_requests(stage)
        async with stage.session() as session:
            await session.quorum.writer.send("other", [append(b"x")], session.deadline())
            with stage.cut_off("u1", stage.group[1:]), trio.move_on_after(0.05):
                await send(session, append(b""))
            await trio.sleep(2 * staging.TIMING.fresh_slot)
            first = {it.ballot for it in requests if isinstance(it, FastAccept)}
            requests.clear()
            await send(session, append(b"a"))
        later = {it.ballot for it in requests if isinstance(it, FastAccept | Prepare)}
        assert first and later and not first & later

    play(story)


@pytest.mark.parametrize(("holders", "survivors", "size"), [(1, 3, 0), (1, 2, 0), (2, 2, 1), (3, 3, 1), (1, 1, 1)])
def test_a_recovery_keeps_a_fast_proposal_unless_a_survivor_shows_that_it_was_not_chosen(holders, survivors, size):
    async def story(stage):
        async with stage.session(Role.RESTORE) as session:
            for node in stage.group[:holders]:
                await ask(session, node, stray(session))
            remains = await Salvage(session, session.peers.group(FILE).links[:survivors])._remains(FILE)
        assert remains.state.stat.size == size

    play(story)


def test_a_write_that_a_majority_has_not_taken_is_certainly_not_done():
    async def story(stage):
        real = AcceptorService.fast_accept

        def only_the_last_takes_it(service, name, request):
            if CURRENT.get().name == stage.group[2].name:
                return real(service, name, request)
            return Declined(full=True)

        async with stage.session(timeout=1) as session:
            with patch.multiple(AcceptorService, fast_accept=only_the_last_takes_it, prepare=lambda *_: Declined()):
                with pytest.raises(Unavailable):
                    await send(session, append(b"never"))
                assert replica(stage.group[2]).acceptor.accepted.fast
        await stage.kill(stage.group[0])
        await write_as_another(stage, append(b"a"))
        assert await contents(stage) == b"a"

    play(story)


@pytest.mark.parametrize(("bug", "error"), [([], OutcomeUnknown), (ONE_REFUSAL_WITHDRAWS, Unavailable)])
def test_a_write_that_only_a_minority_has_refused_stays_in_doubt(bug, error):
    """With the planted bug, the caller is told that a write is certainly not done, and it is done all the same."""

    async def story(stage):
        real = AcceptorService.fast_accept

        def the_first_refuses_and_the_others_seem_not_to_hear(service, name, request):
            if CURRENT.get().name == stage.group[0].name:
                return Declined(full=True)
            real(service, name, request)
            return None

        async with stage.session(timeout=1) as session:
            answers = {"fast_accept": the_first_refuses_and_the_others_seem_not_to_hear, "prepare": lambda *_: None}
            with patch.multiple(AcceptorService, **answers), pytest.raises(error):
                await send(session, append(b"taken"))
        await stage.kill(stage.group[0])
        assert await contents(stage) == b"taken"

    with planted(bug):
        play(story)


def test_the_first_release_hears_of_no_fast_proposal():
    def prepare_as_the_release(node, ballot):
        caller = Caller("old", Role.CLIENT, Rights("read-write"), level=1)
        return node.parts.backend.dispatcher.handle(Call(1, FILE, ballot.epoch, Prepare(ballot)), caller)

    async def story(stage):
        async with stage.session() as session:
            node = stage.group[0]
            await ask(session, node, stray(session))
            assert prepare_as_the_release(node, ballot_for(session, 2)) == Declined()
            await until(lambda: replica(node).slot == 1)
            assert isinstance(prepare_as_the_release(node, ballot_for(session, 2**61)), Promise)

    play(story)


def test_a_hand_off_that_has_outlived_its_view_displaces_no_fast_proposal():
    async def story(stage):
        async with stage.session() as session:
            node = stage.group[0]
            await ask(session, node, request := stray(session))
            old = Inherited(START, Proposal(Ballot(0, 5, 5), encode([])))
            assert not await node.parts._handoff._inherit(replace(session.peers.view, number=0), FILE, old)
            assert replica(node).acceptor.accepted.value == request.value

    play(story)


def test_a_request_that_has_gone_out_twice_keeps_its_slot_and_stays_in_doubt():
    ballot, pending = Ballot(1, 5, 5), PendingRequest(LogRequest(9, 1, 0, Role.CLIENT, 0.0, False, (append(b"s"),)))
    pending.mark_sent(START, ballot)
    pending.note_promise(ballot, replace(START, slot=3))
    assert pending.mark_sent(replace(START, slot=4)).since == 3
    pending.note_promise(ballot, replace(START, slot=5))
    pending.note_refusal(ballot)
    assert (pending.log_request.since, pending.sent) == (3, True)
