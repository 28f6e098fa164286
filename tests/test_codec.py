import pytest
from hypothesis import given
from hypothesis import strategies as st

from tdfs.codec import Count, Decoder, Malformed, Value, encode, encode_array


class Note(Value, frozen=True, tag=7):
    count: Count
    data: bytes
    text: str = ""


decode = Decoder(Note)


def test_a_value_is_its_tag_and_then_its_fields_in_plain_msgpack():
    assert encode(Note(1, b"ab", "c")) == b"\x94\x07\x01\xc4\x02ab\xa1c"


@given(st.builds(Note, st.integers(0, 2**62), st.binary(), st.text()))
def test_a_value_round_trips(note):
    assert decode(encode(note)) == note


def test_a_field_can_be_added_at_the_end():
    assert decode(encode([7, 1, b""])) == decode(encode([7, 1, b"", "", "from a later version"])) == Note(1, b"")


@pytest.mark.parametrize("length", [0, 1, 15, 16, 65535, 65536])
def test_joining_encoded_values_is_the_same_as_encoding_their_list(length):
    assert encode_array([encode("a")] * length) == encode(["a"] * length)


@pytest.mark.parametrize(
    "data",
    [
        pytest.param(b"", id="nothing"),
        pytest.param(b"\xc1", id="not msgpack"),
        pytest.param(encode(Note(1, b"ab"))[:-1], id="cut short"),
        pytest.param(encode(Note(1, b"ab")) + b"\0", id="trailing bytes"),
        pytest.param(encode([8, 1, b""]), id="another tag"),
        pytest.param(encode([7, 1]), id="a missing field"),
        pytest.param(encode([7, -1, b""]), id="a negative count"),
        pytest.param(encode([7, 2**62 + 1, b""]), id="too large a count"),
        pytest.param(encode([7, True, b""]), id="a bool for a count"),
        pytest.param(encode([7, 1, "text"]), id="text for bytes"),
        pytest.param(b"\x94\x07\x01\xc4\x00\xa1\xff", id="text that is not UTF-8"),
    ],
)
def test_whatever_is_wrong_the_error_is_malformed(data):
    with pytest.raises(Malformed):
        decode(data)
