"""The checksums that S3 keeps beside an object's ETag, and how those of parts combine."""

import hashlib
from base64 import b64decode, b64encode
from collections.abc import Callable, Mapping, Sequence
from enum import StrEnum
from typing import Annotated, NamedTuple, Protocol

from awscrt import checksums as crt
from msgspec import Meta, Struct

from tdfs.s3.errors import Code, S3Error, not_implemented, shown


class Hash(Protocol):
    def update(self, data: bytes, /) -> None: ...

    def digest(self) -> bytes: ...


class Algorithm(StrEnum):
    CRC32 = "CRC32"
    CRC32C = "CRC32C"
    CRC64NVME = "CRC64NVME"
    SHA1 = "SHA1"
    SHA256 = "SHA256"

    @property
    def header(self) -> str:
        return f"x-amz-checksum-{self.lower()}"

    @property
    def element(self) -> str:
        return f"Checksum{self}"

    def new(self) -> Hash:
        return _RunningCrc(_CRCS[self]) if self in _CRCS else hashlib.new(self.lower())


class ChecksumType(StrEnum):
    FULL_OBJECT = "FULL_OBJECT"  # The checksum of all the bytes.
    COMPOSITE = "COMPOSITE"  # The checksum of the parts' checksums, followed by a dash and the number of parts.


Base64 = Annotated[str, Meta(pattern=r"\A[A-Za-z0-9+/=]{0,64}(-[0-9]{1,5})?\Z")]

HEADERS = {algorithm.header: algorithm for algorithm in Algorithm}


class Checksum(Struct, frozen=True, array_like=True):
    algorithm: Algorithm
    value: Base64

    @property
    def type(self) -> ChecksumType:
        return ChecksumType.COMPOSITE if "-" in self.value else ChecksumType.FULL_OBJECT

    def headers(self) -> dict[str, str]:
        return {self.algorithm.header: self.value, "x-amz-checksum-type": self.type}

    def elements(self) -> dict[str, str]:
        return {self.algorithm.element: self.value, "ChecksumType": self.type}


class _Crc(NamedTuple):
    size: int
    extend: Callable[[bytes, int], int]
    combine: Callable[[int, int, int], int]  # It takes the CRCs of two pieces, and the length of the second.


_CRCS = {
    Algorithm.CRC32: _Crc(4, crt.crc32, crt.combine_crc32),
    Algorithm.CRC32C: _Crc(4, crt.crc32c, crt.combine_crc32c),
    Algorithm.CRC64NVME: _Crc(8, crt.crc64nvme, crt.combine_crc64nvme),
}


class _RunningCrc:
    """Gives a CRC the methods of a hash."""

    def __init__(self, crc: _Crc) -> None:
        self._crc = crc
        self._value = 0

    def update(self, data: bytes, /) -> None:
        self._value = self._crc.extend(data, self._value)

    def digest(self) -> bytes:
        return self._value.to_bytes(self._crc.size)


def checksum_of(algorithm: Algorithm, hash: Hash) -> Checksum:
    return Checksum(algorithm, b64encode(hash.digest()).decode())


def parse_algorithm(name: str) -> Algorithm:
    if name.upper() not in Algorithm.__members__:
        raise not_implemented(f"the checksum algorithm {shown(name)}")
    return Algorithm(name.upper())


def stated_checksum(headers: Mapping[str, str]) -> Checksum | None:
    """Return the checksum among some headers or trailers."""
    stated = [Checksum(HEADERS[name], headers[name]) for name in HEADERS.keys() & headers.keys()]
    if len(stated) > 1:
        raise S3Error(Code.INVALID_REQUEST, "A request may have only one x-amz-checksum- header.")
    return stated[0] if stated else None


def type_for_parts(algorithm: Algorithm, asked: str | None) -> ChecksumType:
    """Return the type of checksum that a multipart upload gets. Only CRCs can be combined into one of all the bytes."""
    allowed = [ChecksumType.COMPOSITE] * (algorithm is not Algorithm.CRC64NVME)
    allowed += [ChecksumType.FULL_OBJECT] * (algorithm in _CRCS)
    if asked is not None and asked not in allowed:
        raise S3Error(Code.INVALID_REQUEST, f"A checksum by {algorithm} cannot have the type {shown(asked)}.")
    return ChecksumType(asked) if asked else allowed[0]


def combined(algorithm: Algorithm, kind: ChecksumType, parts: Sequence[tuple[str, int]]) -> Checksum:
    """Return the checksum of an object, given the checksum and the size of each part."""
    if kind is ChecksumType.COMPOSITE:
        hash = algorithm.new()
        hash.update(b"".join(b64decode(value) for value, _ in parts))
        return Checksum(algorithm, f"{checksum_of(algorithm, hash).value}-{len(parts)}")
    crc, total = _CRCS[algorithm], 0
    for value, size in parts:
        total = crc.combine(total, int.from_bytes(b64decode(value)), size)
    return Checksum(algorithm, b64encode(total.to_bytes(crc.size)).decode())


def bad_digest(what: str) -> S3Error:
    return S3Error(Code.BAD_DIGEST, f"The {what} that was given does not match the contents.")
