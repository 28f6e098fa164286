import pytest
from hypothesis import given
from hypothesis import strategies as st

from tdfs.codec import Malformed
from tdfs.limits import FRAME_BYTES
from tdfs.net.frames import frame
from tests.chunks import chunk_sizes, chunks
from tests.memory import allocation_in_proportion_to
from tests.net.readers import frames_in

LIMIT = 20

payloads = st.binary(max_size=LIMIT)


def test_a_frame_is_a_big_endian_length_and_the_payload():
    assert frame(b"a" * 258) == b"\0\0\x01\x02" + b"a" * 258


@given(st.lists(payloads), chunk_sizes)
def test_frames_come_out_as_they_went_in_whatever_the_chunks(sent, sizes):
    assert list(frames_in(chunks(b"".join(map(frame, sent)), sizes), LIMIT)) == sent


@given(st.lists(payloads.map(frame) | st.binary(max_size=6) | st.just(b"\0\0\0")).map(b"".join), chunk_sizes)
def test_any_bytes_give_frames_until_one_is_unfinished_or_over_the_limit(data, sizes):
    rest, refused = data, False
    try:
        for payload in frames_in(chunks(data, sizes), LIMIT):
            assert rest.startswith(frame(payload))
            rest = rest[4 + len(payload) :]
    except Malformed:
        refused = True
    claimed = int.from_bytes(rest[:4]) if len(rest) >= 4 else 0
    assert refused == (claimed > LIMIT)
    assert refused or len(rest) < 4 + claimed


def test_a_frame_over_the_limit_is_refused_on_its_header_alone():
    assert list(frames_in([frame(bytes(LIMIT))], LIMIT)) == [bytes(LIMIT)]
    with pytest.raises(Malformed, match=f"{LIMIT + 1} bytes is over the limit of {LIMIT}"):
        list(frames_in([(LIMIT + 1).to_bytes(4)], LIMIT))


def test_a_claimed_length_reserves_no_memory():
    data = FRAME_BYTES.to_bytes(4) + b"a"
    with allocation_in_proportion_to(data):
        assert list(frames_in([data], FRAME_BYTES)) == []
