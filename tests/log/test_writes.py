"""Plain writes, alone and chained."""

import pytest

from tdfs import limits
from tdfs.contents.edits import Edit, Kind, Stat
from tdfs.contents.extents import inline
from tdfs.entries import Busy, Refusal, Refused, TXAbort, TXStart, Write, Written
from tests.log.replayed import Log, append, write

CREATE = write(Kind.CREATE, b"hello")
DELETE = Write(Kind.DELETE)


@pytest.mark.parametrize(
    "entry",
    [*map(Write, [Kind.PUT, Kind.APPEND, Kind.WRITE, Kind.TRUNCATE, Kind.DELETE]), Write(Kind.DELETE, create=True)],
)
def test_a_write_to_a_missing_file_is_refused(entry):
    assert Log().send(entry) == (Refused(Refusal.MISSING, 0),)


def test_an_append_is_told_its_offset_and_its_edit_holds_only_the_new_bytes():
    log = Log()
    log.send(CREATE, time=1.0)
    stat = Stat(True, 2, 6, 2.0, origin=1, kind=Kind.APPEND)
    assert log.send(append(b"!"), time=2.0) == (Written(stat, offset=5),)
    assert log.edits[-1] == Edit(stat, 5, 1, inline(5, b"!"))


def test_versions_grow_across_delete_and_create():
    assert [result.stat.version for result in Log().send(CREATE, DELETE, CREATE)] == [1, 2, 3]


def test_a_deleted_file_compares_as_version_zero():
    log = Log()
    log.send(CREATE, DELETE)
    assert log.send(append(b"a", if_version=2)) == (Refused(Refusal.WRONG_VERSION, 0),)
    log.send(append(b"b", if_version=0))
    assert log.contents == b"b"


def test_an_exact_write_compares_a_deleted_file_by_the_version_of_its_delete():
    log = Log()
    log.send(CREATE, DELETE)
    assert log.send(Write(Kind.PUT, create=True, if_version=0, exact=True)) == (Refused(Refusal.WRONG_VERSION, 2),)
    (written,) = log.send(Write(Kind.PUT, create=True, if_version=2, exact=True))
    assert written.stat.version == 3


def test_a_refusal_changes_nothing_and_names_the_current_version():
    log = Log()
    (created,) = log.send(CREATE, time=1.0)
    results = log.send(CREATE, append(b"!", if_version=7), time=2.0)
    assert results == (Refused(Refusal.EXISTS, 1), Refused(Refusal.WRONG_VERSION, 1))
    assert (log.state.stat, log.contents) == (created.stat, b"hello")


def test_a_refusal_skips_the_rest_of_its_chain_and_nothing_else():
    log = Log()
    results = log.send(append(b"a"), CREATE, append(b"b"), append(b"c"), chained=True)
    assert results[1:] == (Refused(Refusal.EXISTS, 1), Refused(Refusal.SKIPPED, 1), Refused(Refusal.SKIPPED, 1))
    log.send(append(b"d"), append(b"e"), chained=True)
    assert log.contents == b"ade"


def test_unchained_writes_go_on_after_a_refusal():
    log = Log()
    log.send(append(b"a"), CREATE, append(b"b"))
    assert log.contents == b"ab"


def test_a_chain_that_meets_a_lock_is_busy_as_a_whole_so_that_it_can_be_retried():
    log = Log()
    log.send(TXStart("t"))
    assert log.send(append(b"a"), append(b"b"), chained=True) == (Busy("t"), Busy("t"))


def test_an_outcome_that_rides_in_front_of_a_chain_frees_the_file_for_it():
    log = Log()
    log.send(TXStart("t"))
    log.send(TXAbort("t"), append(b"a"), append(b"b"), chained=True)
    assert log.contents == b"ab"


def test_a_lock_breaks_a_chain_even_if_the_chain_would_free_the_file():
    log = Log()
    log.send(TXStart("t"))
    assert log.send(append(b"a"), TXAbort("t"), append(b"b"), chained=True) == (Busy("t"),) * 3
    assert log.contents is None


def test_bytes_that_were_cut_off_come_back_as_zeros():
    log = Log()
    log.send(CREATE, Write(Kind.TRUNCATE, 2), write(Kind.WRITE, b"!", 3), Write(Kind.TRUNCATE, 5))
    assert log.versions[1:] == [b"hello", b"he", b"he\0!", b"he\0!\0"]


@pytest.mark.parametrize("entry", [append(b"!"), write(Kind.WRITE, b"!", 5), Write(Kind.TRUNCATE, 6)])
def test_no_write_takes_a_file_beyond_the_largest_size(entry, monkeypatch):
    monkeypatch.setattr(limits, "FILE_BYTES", 5)
    log = Log()
    assert log.send(CREATE, entry)[1] == Refused(Refusal.TOO_LARGE, 1)
    assert log.contents == b"hello"
