"""A draft reads like a bytearray that took the same changes. These tests need no FUSE."""

import errno
from random import Random

import pytest

from tdfs import limits
from tdfs.mount.draft import Draft
from tdfs.mount.failures import Failure
from tdfs.mount.ranges import Ranges


@pytest.mark.parametrize("seed", range(5))
def test_a_draft_lays_its_changes_over_its_base(seed, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "CHUNK_BYTES", 16)
    random = Random(seed)
    for _ in range(20):
        base = random.randbytes(random.randrange(100))
        draft, expected = Draft(len(base), tmp_path), bytearray(base)
        for _ in range(20):
            offset, data = random.randrange(120), random.randbytes(random.randint(1, 40))
            expected = expected.ljust(offset, b"\0")
            if random.random() < 0.2:
                draft.truncate(offset)
                del expected[offset:]
            else:
                draft.write(offset, data)
                expected[offset : offset + len(data)] = data
            start, stop = sorted(random.randint(0, len(expected)) for _ in range(2))
            parts = [it if isinstance(it, bytes) else base[it.start : it.stop] for it in draft.parts(start, stop)]
            assert (draft.size, b"".join(parts)) == (len(expected), expected[start:stop])
            assert draft.written.total == sum(map(len, draft.written))
        draft.close()


def test_a_draft_refuses_more_than_one_save_can_hold(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "UNSAVED_BYTES", 10)
    draft = Draft(0, tmp_path)
    draft.write(0, b"x" * 10)
    with pytest.raises(Failure, match="call fsync") as caught:
        draft.write(10, b"x")
    assert (caught.value.code, draft.size) == (errno.EFBIG, 10)
    draft.close()


def test_ranges_are_joined_across_their_smallest_gaps():
    ranges = Ranges()
    for start in (0, 10, 12, 50, 55):
        ranges.add(start, start + 1)
    assert list(ranges.joined(3)) == [range(1), range(10, 13), range(50, 56)]
    assert list(ranges.joined(1)) == [range(56)]
    assert ranges.joined(5) is ranges


def test_the_largest_save_fits_one_write():
    """Each range may have a hole before it, and each chunk may cut a range in two."""
    assert 2 * limits.SAVED_RANGES + limits.UNSAVED_BYTES // limits.CHUNK_BYTES < limits.WRITE_EXTENTS
