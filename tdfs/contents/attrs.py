"""A file's attributes: pairs of text that change in the same step as its contents."""

from collections.abc import Mapping

from tdfs import limits
from tdfs.errors import TooLarge

Attrs = tuple[tuple[str, str], ...]  # The pairs, sorted by key.

# The S3 gateway notes here which version its other attributes describe. A restore, which gives files new versions,
# keeps that true.
DESCRIBED_VERSION = "s3.version"


def attrs_size(attrs: Attrs) -> int:
    """Return the bytes of UTF-8 in all the keys and values, which is what the limit counts."""
    return sum([len(key.encode()) + len(value.encode()) for key, value in attrs])


def attrs_weight(attrs: Attrs | None) -> int:
    """Return the most bytes that the attributes take when they are encoded."""
    return attrs_size(attrs) + 7 * len(attrs) if attrs else 0


def checked_attrs(attrs: Mapping[str, str]) -> Attrs:
    """Turn a caller's mapping into attributes, or say what is wrong with it."""
    if not isinstance(attrs, Mapping):
        raise TypeError(f"attributes are a mapping of str to str, not {type(attrs).__name__}")
    for key, value in attrs.items():
        if not isinstance(key, str):
            raise TypeError(f"an attribute's key is a str, not {type(key).__name__}")
        if not isinstance(value, str):
            raise TypeError(f"the value of the attribute {key[:80]!r} must be a str, not {type(value).__name__}")
        if not key:
            raise ValueError("an attribute's key cannot be empty")
    pairs = tuple(sorted((str.__str__(key), str.__str__(value)) for key, value in attrs.items()))
    try:
        size = attrs_size(pairs)
    except UnicodeEncodeError as error:
        raise ValueError(f"the attribute text {error.object[:80]!a} is not valid Unicode") from None
    if size > limits.ATTRS_BYTES:
        raise TooLarge(f"attributes hold at most {limits.ATTRS_BYTES} bytes of keys and values, and these have {size}")
    return pairs
