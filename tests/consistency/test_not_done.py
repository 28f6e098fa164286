import pytest

from tests.consistency.checkers import (
    linearizable,
    not_done,
)
from tests.consistency.commands import (
    Contents,
    Refusal,
    get,
)
from tests.consistency.history import Outcome
from tests.consistency.story import (
    answered,
    appended,
    appends,
    failed,
    fenced,
    replay,
    transaction,
    unknown,
    verdict,
)

COMMAND, RECEIPT = appends("f", b"a", 1)
SHOWN = replay(appended("f", b"a", 1))


@pytest.mark.parametrize(
    "call",
    [
        failed((1, 2), COMMAND),
        answered((1, 2), COMMAND, Refusal.VERSION_MISMATCH),
        transaction((1, 2), (COMMAND, RECEIPT), outcome=Outcome.NOT_DONE),
    ],
    ids=["unavailable", "refused", "aborted"],
)
def test_what_was_not_done_never_shows(call):
    assert verdict(not_done, call, replay(appended("f", b"z", 1))) == "accepted"
    assert "shows as f v1" in verdict(not_done, call, SHOWN)


@pytest.mark.parametrize("optimistic", [False, True])
@pytest.mark.parametrize("seen", [b"a", b"ab", b"abc"])
def test_an_aborted_attempt_is_stale_only_if_optimistic_and_then_by_no_more_than_its_last_commit(optimistic, seen):
    calls = [
        answered((1, 2), COMMAND, RECEIPT),
        transaction((3, 4), appends("f", b"b", 2), optimistic=True),
        answered((5, 6), *appends("f", b"c", 3)),
        transaction((7, 8), (get("f"), Contents.of(seen)), outcome=Outcome.NOT_DONE, optimistic=optimistic),
    ]
    assert (verdict(linearizable, *calls) == "accepted") == (seen == b"abc" or (optimistic and seen != b"a"))


@pytest.mark.parametrize("fence", [False, True])
@pytest.mark.parametrize("seen", [b"a", b"ab", b"abc"])
def test_a_single_write_counts_as_an_optimistic_commit_only_if_it_is_fenced(fence, seen):
    own, others = answered((3, 4), *appends("f", b"b", 2)), answered((5, 6), *appends("f", b"c", 3))
    calls = [
        answered((1, 2), COMMAND, RECEIPT),
        fenced(own, 1) if fence else own,
        others,
        transaction((7, 8), (get("f"), Contents.of(seen)), outcome=Outcome.NOT_DONE, optimistic=True),
    ]
    assert (verdict(linearizable, *calls) == "accepted") == (seen == b"abc" or (fence and seen == b"ab"))


def test_what_was_in_doubt_may_show():
    assert verdict(not_done, unknown((1, 2), COMMAND), SHOWN) == "accepted"


def test_a_failed_command_aborts_its_transaction():
    steps = (COMMAND, RECEIPT), (get("g"), Refusal.NOT_FOUND)
    assert verdict(not_done, transaction((1, 2), *steps, outcome=Outcome.NOT_DONE)) == "accepted"
    assert "had failed" in verdict(not_done, transaction((1, 2), *steps))
