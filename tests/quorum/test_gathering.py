"""A lead waits for the writers that it has just answered, but not for long, and seldom if they do not come."""

from tdfs.quorum.gathering import Gathering


def waits(gathering, now, come_back):
    """Play one slot, after which two requests are queued and two more are expected. Return whether it waited."""
    gathering.expect(4, now, 0.1, 1.0)
    waited = gathering.holds_back(2, now)
    assert not (gathering.holds_back(4, now) if come_back else gathering.holds_back(2, now + 0.2))
    return waited


def after_a_round(seconds):
    gathering = Gathering()
    gathering.expect(0, -1.0, seconds, 1.0)
    return gathering


def test_one_stall_does_not_make_the_next_wait_long():
    gathering = after_a_round(0.01)
    gathering.expect(4, 0.0, 3.0, 4.0)
    assert gathering.holds_back(2, 0.01)
    assert not gathering.holds_back(2, 0.02)


def test_slow_rounds_do_not_make_the_wait_long():
    gathering = after_a_round(60.0)
    gathering.expect(4, 0.0, 60.0, 1.0)
    assert gathering.holds_back(2, 0.9)
    assert not gathering.holds_back(2, 1.0)


def test_waits_in_vain_become_rare():
    gathering = after_a_round(0.1)
    assert [slot for slot in range(200) if waits(gathering, slot, False)] == [0, 2, 6, 14, 30, 62, 126, 191]


def test_the_waits_resume_once_the_writers_come_back():
    gathering = Gathering()
    for slot in range(200):
        waits(gathering, slot, False)
    assert all([waits(gathering, slot, True) for slot in range(200, 300)][65:])
