"""A request's contents: decoded, counted, hashed, and compared with all that the request says about them."""

import re
from base64 import b64decode
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from hashlib import md5, sha256

import trio

from tdfs import limits
from tdfs.s3.checksums import (
    HEADERS,
    Algorithm,
    Checksum,
    Hash,
    bad_digest,
    checksum_of,
    parse_algorithm,
    stated_checksum,
)
from tdfs.s3.errors import Code, S3Error, invalid, not_implemented, shown
from tdfs.s3.protocol.chunked import ChunkDecoder
from tdfs.s3.protocol.request import parse_count
from tdfs.s3.protocol.signatures import UNSIGNED_PAYLOAD, ChunkSigner

Read = Callable[[], Awaitable[bytes]]  # It returns the next piece of a body, or no bytes at its end.

_SIGNED_CHUNKS = ("STREAMING-AWS4-HMAC-SHA256-PAYLOAD", "STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER")
_UNSIGNED_CHUNKS = "STREAMING-UNSIGNED-PAYLOAD-TRAILER"
_SHA256 = re.compile(r"[0-9a-fA-F]{64}")


class Digests:
    """The size, the MD5 and perhaps other hashes of some contents, as they pass."""

    def __init__(self, algorithm: Algorithm | None = None, also: Hash | None = None) -> None:
        self.size = 0
        self.md5 = md5(usedforsecurity=False)
        self._algorithm = algorithm
        self._checksum = algorithm.new() if algorithm else None
        self._hashes: list[Hash] = [it for it in (self.md5, self._checksum, also) if it]

    async def add(self, piece: bytes) -> None:
        self.size += len(piece)
        if len(piece) > limits.INLINE_BYTES:
            await trio.to_thread.run_sync(self._update, piece)
        else:
            self._update(piece)

    @property
    def checksum(self) -> Checksum | None:
        return checksum_of(self._algorithm, self._checksum) if self._algorithm and self._checksum else None

    def _update(self, piece: bytes) -> None:
        for hash in self._hashes:
            hash.update(piece)


class Payload:
    """Reads the contents of one request.

    Making it checks the headers, and reads nothing. The contents are checked only at their end, so whoever takes
    `pieces` must store nothing before the iteration is over.
    """

    def __init__(
        self,
        read: Read,
        headers: Mapping[str, str],
        signer: ChunkSigner | None = None,
        *,
        most: int = limits.S3_OBJECT_BYTES,
        algorithm: Algorithm | None = None,
    ) -> None:
        """It takes up to `most` bytes. With an `algorithm`, it works out that checksum, and allows no other."""
        self._read = read
        self._most = most
        mode = headers.get("x-amz-content-sha256", UNSIGNED_PAYLOAD)
        self._decoder = _decoder_for(mode, signer)
        self._sha256 = (mode.lower(), sha256()) if mode != UNSIGNED_PAYLOAD and not self._decoder else None
        self._md5 = _stated_md5(headers)
        self._stated = stated_checksum(headers)
        self._trailer = headers.get("x-amz-trailer", "").lower()
        if "x-amz-decoded-content-length" in headers and not self._decoder:
            raise S3Error(
                Code.INVALID_REQUEST, "An aws-chunked body needs an x-amz-content-sha256 that says STREAMING."
            )
        length = "x-amz-decoded-content-length" if self._decoder else "content-length"
        self.size = parse_count(headers[length], length) if length in headers else None  # As the request states it.
        self._check_size(self.size or 0)
        self.digests = Digests(self._algorithm(headers, algorithm), self._sha256[1] if self._sha256 else None)

    @property
    def is_small(self) -> bool:
        return self.size is not None and self.size <= limits.INLINE_BYTES

    async def pieces(self) -> AsyncIterator[bytes]:
        """Yield the contents in pieces of one chunk each, and then raise if anything is wrong with them."""
        held = bytearray()
        while data := await self._read():
            for piece in self._decoder.feed(data) if self._decoder else (data,):
                held += piece
            self._check_size(self.digests.size + len(held))
            while len(held) >= limits.CHUNK_BYTES:
                piece = bytes(memoryview(held)[: limits.CHUNK_BYTES])
                del held[: limits.CHUNK_BYTES]
                await self.digests.add(piece)
                yield piece
        await self.digests.add(rest := bytes(held))
        self._verify(self._decoder.finish() if self._decoder else {})
        if rest:
            yield rest

    async def whole(self) -> bytes:
        return b"".join([piece async for piece in self.pieces()])

    def _algorithm(self, headers: Mapping[str, str], required: Algorithm | None) -> Algorithm | None:
        if self._trailer and not (self._decoder and self._trailer in HEADERS and not self._stated):
            raise S3Error(Code.INVALID_REQUEST, "x-amz-trailer must name the one checksum of an aws-chunked body.")
        given = self._stated.algorithm if self._stated else HEADERS.get(self._trailer)
        named = headers.get("x-amz-sdk-checksum-algorithm") or headers.get("x-amz-checksum-algorithm")
        algorithms = {given, required, parse_algorithm(named) if named else None} - {None}
        if len(algorithms) > 1:
            names = " and ".join(sorted(map(str, algorithms)))
            raise S3Error(Code.INVALID_REQUEST, f"The request, or its upload, names both checksums {names}.")
        return algorithms.pop() if algorithms else None

    def _check_size(self, size: int) -> None:
        if size > self._most:
            code = Code.ENTITY_TOO_LARGE if self._most != limits.S3_XML_BYTES else Code.MAX_MESSAGE_LENGTH_EXCEEDED
            raise S3Error(code, f"The body of this request may have at most {self._most} bytes.")
        if self.size is not None and size > self.size:
            raise self._wrong_size()

    def _verify(self, trailers: Mapping[str, str]) -> None:
        if self.size is not None and self.digests.size != self.size:
            raise self._wrong_size()
        if list(trailers) != ([self._trailer] if self._trailer else []):
            raise S3Error(Code.MALFORMED_TRAILER, "The trailers are not those that x-amz-trailer names.")
        if self._sha256 and self._sha256[0] != self._sha256[1].hexdigest():
            raise S3Error(Code.SHA256_MISMATCH, "x-amz-content-sha256 does not match the contents.")
        if self._md5 and self._md5 != self.digests.md5.digest():
            raise bad_digest("Content-MD5")
        if (stated := self._stated or stated_checksum(trailers)) and stated != self.digests.checksum:
            raise bad_digest(stated.algorithm)

    def _wrong_size(self) -> S3Error:
        return S3Error(Code.INCOMPLETE_BODY, f"The contents do not have the {self.size} bytes that the request states.")


def _decoder_for(mode: str, signer: ChunkSigner | None) -> ChunkDecoder | None:
    if mode == UNSIGNED_PAYLOAD or _SHA256.fullmatch(mode):
        return None
    if mode == _UNSIGNED_CHUNKS:
        return ChunkDecoder(None)
    if mode in _SIGNED_CHUNKS and signer:
        return ChunkDecoder(signer)
    if mode.startswith("STREAMING-"):
        raise not_implemented(f"a body of the kind {shown(mode)} under this signature")
    raise invalid(f"x-amz-content-sha256 is a SHA-256 in hex, or a word such as {UNSIGNED_PAYLOAD}, not {shown(mode)}.")


def _stated_md5(headers: Mapping[str, str]) -> bytes | None:
    if "content-md5" not in headers:
        return None
    try:
        if len(digest := b64decode(headers["content-md5"], validate=True)) == 16:
            return digest
    except ValueError:
        pass
    raise S3Error(Code.INVALID_DIGEST, "Content-MD5 is not 16 bytes in base64.")
