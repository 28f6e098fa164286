"""Replay agrees with a plain model, however the commands are batched or repeated."""

from hypothesis import given
from hypothesis import strategies as st

from tdfs.entries import (
    Busy,
    Forget,
    Kind,
    Refused,
    Standing,
    TryTXAbort,
    TryTXCommit,
    TXAbort,
    TXCommit,
    TXStart,
    Write,
    Written,
)
from tests.log.model import File
from tests.log.replayed import Log, parcel

writes = st.sampled_from(
    [
        Write(kind, data, create, if_version)
        for kind in Kind
        for data in (b"", b"a", b"bcd")
        for create in (True, False)
        for if_version in (None,) * 8 + (0, 1, 2, 3)
    ]
)


@st.composite
def transactions(draw):
    """Mostly well-formed, since entries drawn one by one would seldom get as far as a commit."""
    tx = draw(st.sampled_from(["t1", "t2", "t3"]))
    vote = TryTXCommit(tx, ("f",), tuple(draw(st.lists(writes, max_size=3))))
    strays = st.sampled_from(
        [TXStart(tx), vote, TryTXAbort(tx), TXCommit(tx), TXAbort(tx), TXAbort("t1"), Forget(2, (tx,)), Forget(99)]
    )
    entries = [TXStart(tx), vote, TXCommit(tx), TXAbort(tx)]
    if draw(st.booleans()):
        entries.insert(draw(st.sampled_from([1, 2])), TryTXAbort(tx))  # An expiry races with the vote.
    for position, stray in draw(st.lists(st.tuples(st.integers(0, 4), strays | writes), max_size=3)):
        entries.insert(position, stray)
    return entries


histories = st.lists(st.lists(writes, min_size=1, max_size=4) | transactions(), min_size=2, max_size=8).map(
    lambda runs: [entry for run in runs for entry in run]
)


def plain(result):
    match result:
        case Written():
            return "written", result.stat.version, result.offset
        case Refused():
            return "refused", result.reason
        case Busy():
            return "busy", result.tx
        case Standing():
            return "standing", result.phase


def next_batch(entries, sent, slot, random):
    """Take new parcels off the front of `entries`, and mix them with copies of those already sent."""
    batch = []
    for _ in range(random.randint(0, 4)):
        if sent and random.random() < 0.4:
            batch.append(random.choice(sent))
        elif entries:
            taken = [entries.pop(0) for _ in range(random.randint(1, min(4, len(entries))))]
            sent.append(parcel(*taken, sender=random.randrange(3), serial=len(sent) + 1, since=slot))
            batch.append(sent[-1])
    return batch


@given(histories, st.randoms(use_true_random=True))
def test_replay_agrees_with_the_model_however_commands_are_batched_or_repeated(entries, random):
    log, model = Log(), File()
    entries, sent, answers = list(entries), [], {}
    while entries:
        batch = next_batch(entries, sent, log.slot, random)
        for one, results in zip(batch, log.choose(*batch), strict=True):
            if one in answers:
                assert results in (answers[one], None)
            else:
                answers[one] = results
                assert [plain(result) for result in results] == [model.run(entry) for entry in one.entries]

        stat, lock = log.state.stat, log.state.lock
        assert log.contents == model.contents
        assert (stat.exists, stat.size) == (model.contents is not None, len(model.contents or b""))
        assert [edit.version for edit in log.edits] == list(range(1, model.version + 1))
        assert stat.version == model.version
        assert stat.origin == max((edit.version for edit in log.edits if edit.offset == 0), default=0)
        assert (lock and lock.tx, set(log.state.commits)) == (model.holder, model.committed)
