"""Taking the head of an HTTP request apart into a bucket, a key and parameters."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from urllib.parse import quote, unquote_to_bytes

from tdfs import limits
from tdfs.s3.errors import Code, S3Error, invalid, shown
from tdfs.s3.protocol.http import Head

HEADER_CONTROL = re.compile("[\x00-\x08\x0a-\x1f\x7f]")  # The characters that no header's value may have.
# S3 refuses these too. They usually come from text that was decoded with the wrong character set.
_C1_CONTROL = re.compile("[\x80-\x9f]")
_ABSOLUTE = re.compile(r"https?://[^/?]*", re.IGNORECASE)
_PORT = re.compile(r":\d*$")


@dataclass(slots=True)
class Request:
    """An S3 request without its body. The path and the headers have one character for each byte, as in `Head`."""

    method: str
    path: str  # As it was sent, which is how it was signed.
    query: dict[str, str]
    headers: dict[str, str]
    bucket: str
    key: str
    by_host: bool = False  # The host's name has the bucket, and the path only the key.

    def location(self, key: str) -> str:
        """Return the path at which this request's host has a key of its bucket."""
        return quote(f"/{key}" if self.by_host else f"/{self.bucket}/{key}")

    def count(self, name: str, default: int) -> int:
        """Return the number in a query parameter."""
        return parse_count(self.query[name], name) if name in self.query else default


def parse_request(head: Head, domains: Sequence[str]) -> Request:
    """A host name that ends in one of the `domains`, which each start with a dot, begins with the bucket."""
    target = head.target
    if not target.startswith("/") and (absolute := _ABSOLUTE.match(target)):
        target = "/" + target[absolute.end() :].removeprefix("/")
    path, _, query_text = target.partition("?")
    if not path.startswith("/"):
        raise _bad_uri()
    query: dict[str, str] = {}
    for pair in filter(None, query_text.replace("+", " ").split("&")):
        name, _, value = map(unescape, pair.partition("="))
        if name in query:
            raise invalid(f"The query parameter {shown(name)} is given twice.")
        query[name] = value
    host = _PORT.sub("", head.headers.get("host", "")).lower()
    named = next((host[: -len(domain)] for domain in domains if f".{host}".endswith(domain)), "")
    if named:
        bucket, key = named, unescape(path[1:])
    else:
        bucket, _, key = unescape(path[1:]).partition("/")
    return Request(head.method, path, query, head.headers, bucket, key and checked_key(key), bool(named))


def unescape(text: str) -> str:
    """Return the text that a part of a URL stands for."""
    if "%" not in text and text.isascii():
        return text
    try:
        return unquote_to_bytes(text.encode("latin-1")).decode()
    except UnicodeError:
        raise _bad_uri() from None


def checked_key(key: str) -> str:
    if not key:
        raise invalid("A key cannot be empty.")
    if (size := len(key.encode())) > limits.S3_KEY_BYTES:
        raise S3Error(Code.KEY_TOO_LONG, f"A key has at most {limits.S3_KEY_BYTES} bytes, and this one has {size}.")
    if _C1_CONTROL.search(key):
        raise _bad_uri()
    return key


def parse_count(text: str, what: str) -> int:
    if not (text.isascii() and text.isdigit() and len(text) <= 18):
        raise invalid(f"{what} must be a whole number of zero or more, not {shown(text)}.")
    return int(text)


def to_header(text: str) -> str:
    """Return text as the value of a header has it, with one character for each byte of its UTF-8."""
    return text.encode().decode("latin-1")


def from_header(value: str) -> str:
    """Return the text in a header's value. Bytes that are not UTF-8 are taken for Latin-1."""
    try:
        return value.encode("latin-1").decode()
    except UnicodeError:
        return value


def _bad_uri() -> S3Error:
    return S3Error(Code.INVALID_URI, "Couldn't parse the specified URI.")
