"""Reading a form that a browser posts, and checking it against its policy."""

import json
import logging
from base64 import b64decode
from collections import deque
from collections.abc import Mapping
from datetime import UTC, datetime

from python_multipart import MultipartParser
from python_multipart.exceptions import FormParserError
from python_multipart.multipart import parse_options_header

from tdfs import limits
from tdfs.s3.errors import Code, S3Error, shown
from tdfs.s3.protocol.payload import Read
from tdfs.s3.protocol.request import from_header

# The library would log each malformed form, which anybody can send.
logging.getLogger("python_multipart").setLevel(logging.CRITICAL)

# A policy must have a condition for every field, apart from those with these starts and those of the signature.
_FREE_FIELDS = ("x-ignore-", "x-amz-checksum-")
SIGNATURE_FIELDS = ("policy", "signature", "x-amz-signature", "awsaccesskeyid")


class Form:
    """A body in `multipart/form-data`: some short fields, and then the field `file`, which is streamed."""

    def __init__(self, read: Read, content_type: str) -> None:
        kind, options = parse_options_header(content_type)
        if kind != b"multipart/form-data" or not 0 < len(options.get(b"boundary", b"")) <= 200:
            raise _malformed("its type is not multipart/form-data with a boundary")
        self.fields: dict[str, str] = {}  # Their names are in lower case. As in S3, those after the file do not count.
        self.filename: str | None = None  # This is None until the file begins.
        self._read = read
        self._pieces: deque[bytes] = deque()
        self._header = self._disposition = self._value = b""
        self._name = ""
        self._in_file = self._ended = False
        self._other_bytes = 0  # Those that are not the file's.
        self._parser = MultipartParser(
            options[b"boundary"],
            {
                "on_header_field": self._on_header,
                "on_header_value": self._on_header,
                "on_header_end": self._on_header_end,
                "on_headers_finished": self._on_part_begin,
                "on_part_data": self._on_part_data,
                "on_part_end": self._on_part_end,
                "on_end": self._on_end,
            },
        )

    async def read_fields(self) -> None:
        while self.filename is None:
            if not await self._feed():
                raise _malformed("it has no file")

    async def read(self) -> bytes:
        """Return the next piece of the file, or no bytes once the whole form has come."""
        while not self._pieces and await self._feed():
            pass
        return self._pieces.popleft() if self._pieces else b""

    async def _feed(self) -> bool:
        if not (data := await self._read()) and not self._ended:
            raise _malformed("it ends too early")
        self._other_bytes += len(data)
        try:
            self._parser.write(data)
        except FormParserError as error:
            raise _malformed(str(error)) from None
        if self._other_bytes > limits.S3_HEAD_BYTES:
            raise _malformed(f"it has over {limits.S3_HEAD_BYTES} bytes besides its file")
        return bool(data)

    def _on_header(self, data: bytes, start: int, end: int) -> None:
        self._header += data[start:end]

    def _on_header_end(self) -> None:
        if self._header.lower().startswith(b"content-disposition"):
            self._disposition = self._header[len(b"content-disposition") :]
        self._header = b""

    def _on_part_begin(self) -> None:
        options = parse_options_header(self._disposition)[1]
        self._name, self._disposition = from_header(options.get(b"name", b"").decode("latin-1")).lower(), b""
        if self._name == "file":
            if self.filename is not None:
                raise _malformed("it has two files")
            self._in_file, self.filename = True, from_header(options.get(b"filename", b"").decode("latin-1"))

    def _on_part_data(self, data: bytes, start: int, end: int) -> None:
        if not self._in_file:
            self._value += data[start:end]
        elif start < end:
            self._pieces.append(data[start:end])
            self._other_bytes -= end - start

    def _on_part_end(self) -> None:
        if self.filename is None:
            if self._name in self.fields:
                raise _malformed(f"it has the field {shown(self._name)} twice")
            self.fields[self._name] = from_header(self._value.decode("latin-1"))
        self._in_file, self._value = False, b""

    def _on_end(self) -> None:
        self._ended = True


def check_policy(fields: Mapping[str, str], now: float) -> range:
    """Raise unless the policy allows the fields, of which `bucket` is one. Return the sizes that the file may have."""
    expiry, conditions = _parse_policy(fields["policy"])
    if now >= expiry:
        raise S3Error(Code.ACCESS_DENIED, "The policy has expired.")
    sizes, covered = range(limits.S3_OBJECT_BYTES + 1), {*SIGNATURE_FIELDS}
    for condition in conditions:
        match condition:
            case ["content-length-range", int(least), int(most)]:
                sizes = range(max(sizes.start, least), min(sizes.stop, most + 1))
            case [str(operator), str(name), str(text)] if operator.lower() in ("eq", "starts-with") and name[:1] == "$":
                covered.add(name := name[1:].lower())
                value = fields.get(name, "")
                if not (value == text if operator.lower() == "eq" else value.startswith(text)):
                    raise S3Error(Code.ACCESS_DENIED, f"The field {shown(name)} does not meet the policy.")
            case _:
                raise _bad_policy("one of its conditions is not understood")
    if extra := [name for name in fields if name not in covered and not name.startswith(_FREE_FIELDS)]:
        raise S3Error(Code.ACCESS_DENIED, f"The policy does not mention the field {shown(extra[0])}.")
    return sizes


def _parse_policy(text: str) -> tuple[float, list[object]]:
    """Return the policy's expiry and its conditions, each as a list."""
    try:
        policy = json.loads(b64decode(text))
        expiry = datetime.fromisoformat(policy["expiration"])
        conditions: list[object] = []
        for condition in policy["conditions"]:
            is_exact = isinstance(condition, dict)
            conditions += [["eq", f"${name}", value] for name, value in condition.items()] if is_exact else [condition]
        return expiry.replace(tzinfo=expiry.tzinfo or UTC).timestamp(), conditions
    except (ValueError, TypeError, KeyError, RecursionError):
        raise _bad_policy("it is not JSON in base64, with an expiration and conditions") from None


def _bad_policy(reason: str) -> S3Error:
    return S3Error(Code.INVALID_POLICY_DOCUMENT, f"The policy is not valid: {reason}.")


def _malformed(reason: str) -> S3Error:
    return S3Error(Code.MALFORMED_POST_REQUEST, f"The form is not valid: {reason}.")
