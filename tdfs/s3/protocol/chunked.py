"""Decoding an `aws-chunked` body, which looks like this. The signatures and the trailers are optional.

5;chunk-signature=...\\r\\n
hello\\r\\n
0;chunk-signature=...\\r\\n
x-amz-checksum-crc32:NhCmhg==\\r\\n
x-amz-trailer-signature:...\\r\\n
\\r\\n
"""

import re
from collections.abc import Callable
from hashlib import sha256

from tdfs.s3.errors import Code, S3Error
from tdfs.s3.protocol.signatures import ChunkSigner

_LINE_BYTES = 256  # No real line is half as long.
_TRAILER_LINES = 8  # There are at most a checksum, a signature, and some blank lines.
_CHUNK_HEAD = re.compile(r"([0-9a-fA-F]{1,16})(?:;chunk-signature=([0-9a-f]{64}))?")
_TRAILER_SIGNATURE = "x-amz-trailer-signature"


class ChunkDecoder:
    """Takes a body in pieces of any size, and returns the contents. It keeps no more than one line.

    It returns a chunk's bytes before it can check their signature, so nothing may be stored until `finish` returns.
    """

    def __init__(self, signer: ChunkSigner | None) -> None:
        """With a `signer`, every chunk must be signed, and so must any trailers."""
        self._signer = signer
        self._line = b""
        self._on_line: Callable[[str], None] = self._begin_chunk
        self._left = 0  # The bytes of the current chunk that have yet to come.
        self._hash, self._signature = sha256(), ""
        self._trailer_lines: list[str] | None = None  # This is None until the last chunk has come.

    def feed(self, data: bytes) -> list[bytes]:
        pieces, place = [], 0
        while place < len(data):
            if self._left:
                pieces.append(piece := data[place : place + self._left])
                place, self._left = place + len(piece), self._left - len(piece)
                if self._signer:
                    self._hash.update(piece)
                continue
            end = data.find(b"\n", place, place + _LINE_BYTES) + 1 or place + _LINE_BYTES
            self._line, place = self._line + data[place:end], end
            if len(self._line) >= _LINE_BYTES:
                raise _malformed("a line is too long")
            if self._line.endswith(b"\n"):
                line, self._line = self._line.decode("latin-1"), b""
                self._on_line(line.removesuffix("\n").removesuffix("\r"))
        return pieces

    def finish(self) -> dict[str, str]:
        """Check that the body is whole, and return its trailers."""
        if self._trailer_lines is None or self._line:
            raise S3Error(Code.INCOMPLETE_BODY, "The aws-chunked body ends too early.")
        pairs = [line.partition(":") for line in self._trailer_lines if line]
        trailers = {name.strip().lower(): value.strip() for name, colon, value in pairs if colon}
        if len(trailers) < len(pairs):
            raise S3Error(Code.MALFORMED_TRAILER, "A trailer is repeated, or has no colon.")
        signature = trailers.pop(_TRAILER_SIGNATURE, "")
        if self._signer and trailers:
            text = "".join(f"{name}:{value}\n" for name, value in sorted(trailers.items()))
            self._signer.check_trailer(sha256(text.encode()).hexdigest(), signature)
        return trailers

    def _begin_chunk(self, line: str) -> None:
        if not (match := _CHUNK_HEAD.fullmatch(line)):
            raise _malformed("a chunk does not start with its size")
        self._left, self._hash, self._signature = int(match[1], 16), sha256(), match[2] or ""
        if self._left:
            self._on_line = self._end_chunk
        else:
            self._check_signature()
            self._trailer_lines, self._on_line = [], self._add_trailer

    def _end_chunk(self, line: str) -> None:
        if line:
            raise _malformed("a chunk is longer than its size says")
        self._check_signature()
        self._on_line = self._begin_chunk

    def _add_trailer(self, line: str) -> None:
        assert self._trailer_lines is not None
        if len(self._trailer_lines) >= _TRAILER_LINES:
            raise S3Error(Code.MALFORMED_TRAILER, "Too many lines follow the last chunk.")
        self._trailer_lines.append(line)

    def _check_signature(self) -> None:
        if self._signer:
            self._signer.check_chunk(self._hash.hexdigest(), self._signature)


def _malformed(reason: str) -> S3Error:
    return S3Error(Code.INCOMPLETE_BODY, f"The aws-chunked body is malformed: {reason}.")
