"""Typed values to msgpack and back, for the wire and the disk alike."""

from collections.abc import Callable
from typing import Annotated, Any, Generic, TypeVar

import msgpack
import msgspec

T = TypeVar("T")

# Every count, slot and version fits SQLite's integers, with room to add to it.
Count = Annotated[int, msgspec.Meta(ge=0, le=2**62)]

_packer = msgpack.Packer()  # It calls no Python code while it packs, so threads may share it.


class Value(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """An immutable record. It is encoded as its tag, if it has one, and then its fields in order.

    Tags and field order are therefore part of the format: add fields at the end, with defaults.
    """


class Malformed(Exception):
    """The bytes do not hold a value of the expected type."""


encode: Callable[[object], bytes] = msgspec.msgpack.Encoder().encode


def array_header(length: int) -> bytes:
    """Values that are encoded already follow it, so that one sent to a whole group is encoded once."""
    packed: bytes = _packer.pack_array_header(length)
    return packed


def encode_array(items: list[bytes]) -> bytes:
    return b"".join([array_header(len(items)), *items])


class Decoder(Generic[T]):
    """Reads straight into the schema, so that nothing is built for a shape that it does not allow."""

    def __init__(self, schema: Any) -> None:
        self._decode = msgspec.msgpack.Decoder(schema).decode

    def __call__(self, data: bytes | bytearray) -> T:
        try:
            value: T = self._decode(data)
        except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
            raise Malformed(str(error)) from None
        return value
