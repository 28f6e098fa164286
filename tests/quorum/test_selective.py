"""The order in which a proposer on full disks counts the promises that carry a value."""

from types import SimpleNamespace

import pytest

from tdfs.codec import encode
from tdfs.contents.edits import Kind
from tdfs.contents.extents import Extent, chunk_id
from tdfs.entries import LogRequest, Role, Write
from tdfs.limits import Timing
from tdfs.paxos import Ballot, Chosen, Promise, Proposal
from tdfs.quorum.selective import SelectivePrepare

BALLOT = Ballot(1, 1, 1)


def promise(*writes, learned=2):
    value = encode([LogRequest(1, 1, 1, Role.CLIENT, 0.0, False, writes)])
    return Promise(BALLOT, Chosen(learned, BALLOT), Proposal(BALLOT, value))


def put(size):
    return Write(Kind.PUT, size, (Extent(0, size, bytes(size)),))


CHEAPEST_FIRST = {
    "for a decided slot": promise(put(9000), learned=1),
    "many deletes": promise(*[Write(Kind.DELETE)] * 100),
    "a few bytes": promise(put(5)),
    "many bytes": promise(put(4000)),
    "a chunk": promise(Write(Kind.PUT, 70_000, (Extent(0, 70_000, chunk=chunk_id(bytes(70_000))),))),
    "of a later release": Promise(BALLOT, Chosen(2, BALLOT), Proposal(BALLOT, encode(["unknown"]))),
}


@pytest.mark.parametrize("arrival", [list(CHEAPEST_FIRST), list(CHEAPEST_FIRST)[::-1]], ids=["in order", "reversed"])
def test_the_values_that_need_the_least_room_are_counted_first(arrival):
    counted = []
    group = SimpleNamespace(timing=Timing(), seems_full=lambda: True)
    replies = SimpleNamespace(tally=lambda member, _: counted.append(member) or False)
    prepare = SelectivePrepare(None, group, replies, failures=0)
    for member in arrival:
        prepare.tally(member, CHEAPEST_FIRST[member])
    assert counted == []
    prepare.count_deferred()
    assert counted == list(CHEAPEST_FIRST)
