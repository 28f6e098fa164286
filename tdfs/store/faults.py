"""The two ways in which a store fails, and the checksum that tells the second."""

import zlib

from tdfs.codec import encode
from tdfs.errors import Fatal


class StoreFailed(Fatal):
    """A read, a write or a sync failed. Nothing may be acknowledged until the store is opened anew."""


class Damaged(Fatal):
    """The disk does not hold what was written to it."""


def seal(key: tuple[object, ...], payload: bytes) -> bytes:
    """Prefix a checksum. It covers the row's key too, so that no row can pass for another."""
    return zlib.crc32(payload, zlib.crc32(encode(key))).to_bytes(4) + payload


def unseal(key: tuple[object, ...], blob: object) -> bytes:
    if isinstance(blob, bytes):
        payload = blob[4:]
        if zlib.crc32(payload, zlib.crc32(encode(key))).to_bytes(4) == blob[:4]:
            return payload
    raise Damaged(f"the row {key!r:.200} fails its checksum")
