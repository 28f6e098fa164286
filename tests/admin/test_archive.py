"""The backup file notices any damage."""

from io import BytesIO

import pytest

from tdfs.admin.archive import FORMAT_VERSION, MAGIC, BadBackup, Data, File, Keys, Packing, Summary, unpack, verify
from tdfs.entries import KeyUse

RECORDS = [
    File("a", 3, True, 20, 1.5),
    Data(0, b"one"),
    Data(10, b"two"),
    Keys([("key", KeyUse(b"digest", 2, 10, 13))]),
    File("deleted", 4, False, 0, 0.0),
    Summary("cluster", 2.5, 1, 20, 4),
]
PARTS = list(map(Packing().pack, RECORDS))
WHOLE = b"".join(PARTS)


def refusal(data):
    with pytest.raises(BadBackup) as caught:
        verify(BytesIO(data))
    return str(caught.value)


def test_records_come_back_as_they_went_in():
    assert list(unpack(BytesIO(WHOLE))) == RECORDS


def test_every_truncation_is_refused_as_one():
    for size in range(len(WHOLE)):
        assert "cut off" in refusal(WHOLE[:size]), size


def test_every_flipped_bit_is_refused():
    for bit in range(8 * len(WHOLE)):
        data = bytearray(WHOLE)
        data[bit // 8] ^= 1 << bit % 8
        assert refusal(data), bit


@pytest.mark.parametrize("order", [(0, 2, 3, 4, 5), (0, 1, 1, 2, 3, 4, 5), (0, 2, 1, 3, 4, 5), (0, 1, 2, 3, 4, 5, 5)])
def test_sound_records_that_are_lost_repeated_or_swapped_are_refused(order):
    assert "digest" in refusal(b"".join(PARTS[place] for place in order))


def test_another_kind_of_file_is_named():
    assert refusal(b"per_file = 3\n") == "it is not a tdfs backup"


def test_a_newer_format_is_named_whatever_follows():
    message = refusal(MAGIC + (FORMAT_VERSION + 1).to_bytes(2) + b"anything")
    assert f"has format {FORMAT_VERSION + 1}" in message and "upgrade tdfs" in message
