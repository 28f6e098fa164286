"""What a restart makes of the records in the journal."""

from unittest.mock import patch

import pytest

from tdfs.codec import encode
from tdfs.paxos import START, Accept, Ballot, Chosen, Learned, Prepare, Proposal, Rejected
from tests.log.replayed import append, log_request
from tests.store.sample import opened

BALLOT = Ballot(1, 1, 1)


def accept_of(slot):
    after = Chosen(slot - 1, BALLOT) if slot > 1 else START
    return Accept(after, Proposal(BALLOT, encode((log_request(append(b"x"), serial=slot),))))


@pytest.mark.parametrize("checkpoint_after", [None, 1, 2])
async def test_an_accept_also_records_that_the_slot_before_it_is_learned(path, checkpoint_after):
    path.mkdir()
    with opened(path) as replicas:
        for slot in (1, 2, 3):
            replicas.accept("f", accept_of(slot))
            if slot == checkpoint_after:
                await replicas.checkpoint()
        replicas.journal.sync()
    with opened(path) as replicas:
        assert (replicas["f"].slot, replicas["f"].state.stat.size) == (2, 2)
        assert replicas["f"].acceptor.accepted == accept_of(3).proposal


async def test_the_slot_before_a_rejected_accept_has_a_record_of_its_own(path):
    path.mkdir()
    with opened(path) as replicas:
        replicas.accept("f", accept_of(1))
        replicas.prepare("f", Prepare(Ballot(1, 2, 1)))
        assert isinstance(replicas.accept("f", accept_of(2)), Rejected)
        replicas.journal.sync()
    with opened(path) as replicas:
        assert (replicas["f"].slot, replicas["f"].acceptor.accepted) == (1, None)


async def test_an_accept_whose_replay_fails_still_records_the_slot_before_it(path):
    """Otherwise a restart would meet a gap, and pass over every later accept."""
    path.mkdir()
    with opened(path) as replicas:
        replicas.accept("f", accept_of(1))
        with patch("tdfs.store.replica.replay", side_effect=MemoryError), pytest.raises(MemoryError):
            replicas.accept("f", accept_of(2))
        replicas.install("f", Learned(Chosen(2, BALLOT), accept_of(2).proposal.value), [])
        replicas.accept("f", accept_of(3))
        replicas.journal.sync()
    with opened(path) as replicas:
        assert (replicas["f"].slot, replicas["f"].acceptor.accepted) == (2, accept_of(3).proposal)


async def test_a_slot_whose_replay_fails_is_not_recorded_as_learned(path):
    path.mkdir()
    with opened(path) as replicas:
        with patch("tdfs.store.replica.replay", side_effect=MemoryError), pytest.raises(MemoryError):
            replicas.install("f", Learned(Chosen(1, BALLOT), accept_of(1).proposal.value), [])
        replicas.prepare("f", Prepare(BALLOT))
        replicas.journal.sync()
    with opened(path) as replicas:
        assert replicas["f"].slot == 0
