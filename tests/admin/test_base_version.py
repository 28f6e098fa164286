"""Where the versions of a restored cluster start."""

from hypothesis import given
from hypothesis import strategies as st

from tdfs.admin.archive import Summary
from tdfs.admin.restore import base_version
from tdfs.limits import RESTORE_GAP

NOW = 2e9
versions = st.integers(0, 2**53)
times = st.floats(0, 4e9)


@given(versions, versions, times, times)
def test_the_gap_holds_whatever_the_clocks_say(highest, earlier_base, saved, now):
    assert base_version(Summary("", saved, 0, 0, highest), earlier_base, now) >= max(highest, earlier_base) + 10**9


def test_a_later_restore_of_an_older_backup_starts_higher_and_stays_exact_in_json():
    monday, tuesday = Summary("", NOW - 90_000, 0, 0, 5), Summary("", NOW - 10, 0, 0, 5000)
    assert base_version(tuesday, 0, NOW) + 10**6 <= base_version(monday, 0, NOW + 1) < 2**53


def test_two_restores_differ_even_if_the_clock_is_behind_the_versions():
    summary = Summary("", NOW, 0, 0, int(NOW * 1e6) + RESTORE_GAP)
    assert base_version(summary, 0, NOW + 1) + 10**6 == base_version(summary, 0, NOW + 2)
