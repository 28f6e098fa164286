"""Every key has a file of its own, and escaping keeps the order of keys."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tdfs import limits
from tdfs.contents.names import normalise_either
from tdfs.s3.storage.names import ESCAPED, attrs_for_key, escape, escaped_key, name_of

PIECES = ["a", "/", ".", "..", " ", "!", "-", "0", "~", "}", "\x7f", "\n", "\0", "é", "e\u0301", "🌍", ".2f", ESCAPED]
KEYS = st.builds(
    lambda start, pieces: start + "".join(pieces),
    st.sampled_from(["", "", "x" * 1000, "é" * 130]),
    st.lists(st.sampled_from(PIECES), min_size=1, max_size=6),
)
BUCKETS = st.sampled_from(["b", "b" * limits.S3_BUCKET_BYTES])


@pytest.mark.parametrize("key", ["k", "a/b.txt", "d/", "é +%", ".s3-keys", "a/.s3-keys/b"])
def test_a_key_that_is_a_name_keeps_it(key):
    assert name_of("b", key) == f"b/{key}"


@given(BUCKETS, KEYS)
def test_every_key_has_a_valid_name_from_which_it_comes_back(bucket, key):
    name = name_of(bucket, key)
    assert normalise_either(name) == name
    if name.startswith(f"{bucket}/{ESCAPED}"):
        assert escaped_key(bucket, name, attrs_for_key(bucket, key, name)) == key
    else:
        assert name == f"{bucket}/{key}"


@given(KEYS, KEYS)
def test_escaping_keeps_the_order_of_the_bytes_and_the_starts_of_keys(one, other):
    assert (escape(one) < escape(other)) == (one.encode() < other.encode())
    assert escape(one + other) == escape(one) + escape(other)


@pytest.mark.parametrize("escaped", ["plain", "a.2f.2F", "a.2", "~ff", "d/x", "x" * 800])
def test_a_file_that_the_gateway_would_not_have_named_so_stands_for_no_key(escaped):
    assert escaped_key("b", f"b/{ESCAPED}{escaped}", {"s3.key": "a//b"}) is None
