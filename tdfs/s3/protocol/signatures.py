"""The signatures of AWS: version 4 in a header or in a URL, version 2 in a URL, and both in the policy of a form.

Checking takes two steps, since the secret has to be fetched in between. `read_signature` checks all that it can
without the secret, and `Signature.verify` does the rest.
"""

import hmac
import re
from base64 import b64encode
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from functools import lru_cache
from hashlib import sha256
from typing import Protocol
from urllib.parse import quote, unquote_to_bytes

from tdfs import limits
from tdfs.s3.errors import Code, S3Error, invalid, not_implemented, shown
from tdfs.s3.protocol.request import HEADER_CONTROL, Request, to_header

UNSIGNED_PAYLOAD = "UNSIGNED-PAYLOAD"
EMPTY_SHA256 = sha256().hexdigest()

_V4 = "AWS4-HMAC-SHA256"
_V4_HEADER = re.compile(rf"{_V4} +Credential=([^, ]+), *SignedHeaders=([^, ]+), *Signature=([^, ]+)")
_V4_PARAMETERS = tuple(f"X-Amz-{it}" for it in "Algorithm Credential Date Expires SignedHeaders Signature".split())  # noqa: SIM905
_V2_PARAMETERS = ("AWSAccessKeyId", "Expires", "Signature")
_CREDENTIAL = re.compile(r"([^/]+)/(\d{8}/[\w.-]{0,64}/s3/aws4_request)", re.ASCII)
_TIMESTAMP = re.compile(r"(\d{4})(\d\d)(\d\d)T(\d\d)(\d\d)(\d\d)Z", re.ASCII)
_SPACES = re.compile(r"[ \t]+")
_HEADER_NAME = re.compile(r"[\w!#$%&'*+.^`|~-]+", re.ASCII)
# Version 2 signs only these parameters, and those that start with "response-".
_V2_SIGNED = frozenset(
    {"acl", "delete", "location", "partNumber", "tagging", "uploadId", "uploads", "versionId", "versions"}
    | {"accelerate", "analytics", "cors", "inventory", "lifecycle", "logging", "metrics", "notification", "policy"}
    | {"object-lock", "replication", "requestPayment", "restore", "select", "torrent", "versioning", "website"}
)
# The JavaScript SDK presigns a put with the checksum of no bytes, since it has not seen the body.
_CHECKSUM_OF_NOTHING = ("x-amz-checksum-crc32", "AAAAAA==")


class ChunkSigner:
    """Checks the chain of signatures in an `aws-chunked` body. Each covers one chunk and the signature before it."""

    def __init__(self, key: bytes, timestamp: str, scope: str, seed: str) -> None:
        self._key = key
        self._context = f"{timestamp}\n{scope}"
        self._previous = seed

    def check_chunk(self, digest: str, signature: str) -> None:
        self._check(f"{_V4}-PAYLOAD\n{self._context}\n{self._previous}\n{EMPTY_SHA256}\n{digest}", signature)

    def check_trailer(self, digest: str, signature: str) -> None:
        self._check(f"{_V4}-TRAILER\n{self._context}\n{self._previous}\n{digest}", signature)

    def _check(self, text: str, signature: str) -> None:
        if not _same(_sign(self._key, text), signature):
            raise S3Error(Code.SIGNATURE_DOES_NOT_MATCH, "The signature of a chunk or of the trailer does not match.")
        self._previous = signature


class Signature(Protocol):
    @property
    def access_key(self) -> str: ...

    def verify(self, secret: str) -> ChunkSigner | None:
        """Raise unless this secret has made it. Return what checks the chunks of the body, if they can be signed."""


@dataclass(slots=True)
class _Version4:
    access_key: str
    scope: str
    timestamp: str
    signature: str
    canonical_requests: Iterator[str]

    def verify(self, secret: str) -> ChunkSigner:
        key = _signing_key(secret, self.scope)
        for canonical in self.canonical_requests:
            digest = sha256(canonical.encode("latin-1")).hexdigest()
            if _same(_sign(key, f"{_V4}\n{self.timestamp}\n{self.scope}\n{digest}"), self.signature):
                return ChunkSigner(key, self.timestamp, self.scope, self.signature)
        raise _mismatch()


@dataclass(slots=True)
class _Version4Policy:
    access_key: str
    scope: str
    policy: str
    signature: str

    def verify(self, secret: str) -> None:
        if not _same(_sign(_signing_key(secret, self.scope), self.policy), self.signature):
            raise _mismatch()


@dataclass(slots=True)
class _Version2:
    access_key: str
    texts: list[bytes]  # Any one of them may have been signed.
    signature: str

    def verify(self, secret: str) -> None:
        signed = (b64encode(hmac.digest(secret.encode(), text, "sha1")).decode() for text in self.texts)
        if not any(_same(it, self.signature) for it in signed):
            raise _mismatch()


def read_signature(request: Request, now: float) -> Signature:
    """Return the request's signature, and take it out of the request.

    A presigned URL carries its `x-amz-` headers as parameters. Those are moved to the request's headers.
    """
    in_url = "X-Amz-Algorithm" in request.query or "AWSAccessKeyId" in request.query
    if "authorization" in request.headers:
        if in_url:
            raise invalid("A request may be signed in its Authorization header or in its URL, but not in both.")
        return _from_header(request, now)
    if not in_url:
        raise S3Error(Code.ACCESS_DENIED, "The request is not signed, and there is no anonymous access.")
    return _from_v4_url(request, now) if "X-Amz-Algorithm" in request.query else _from_v2_url(request, now)


def read_policy_signature(fields: Mapping[str, str]) -> Signature:
    """Return the signature among the fields of a form, whose names are in lower case."""
    if fields.keys() >= {"policy", "x-amz-credential", "x-amz-signature"} and fields.get("x-amz-algorithm") == _V4:
        access_key, scope = _split_credential(fields["x-amz-credential"], Code.INVALID_ARGUMENT)
        return _Version4Policy(access_key, scope, fields["policy"], fields["x-amz-signature"])
    if fields.keys() >= {"policy", "awsaccesskeyid", "signature"}:
        return _Version2(fields["awsaccesskeyid"], [fields["policy"].encode()], fields["signature"])
    raise S3Error(Code.ACCESS_DENIED, "The form has no signed policy, and there is no anonymous access.")


def checked_header(name: str, text: str) -> str:
    """Return the value for a header that has come by another way, such as in a URL or a form."""
    if not _HEADER_NAME.fullmatch(name) or HEADER_CONTROL.search(text):
        raise invalid(f"{shown(name)} stands for a header, and has a character that a header cannot have.")
    return to_header(text)


def _from_header(request: Request, now: float) -> Signature:
    headers = request.headers
    if not (match := _V4_HEADER.fullmatch(headers["authorization"])):
        if headers["authorization"].startswith(("AWS ", "AWS4-ECDSA")):
            raise not_implemented(f"this kind of signature in a header; use {_V4}")
        raise S3Error(Code.AUTHORIZATION_HEADER_MALFORMED, f"The Authorization header is not one of {_V4}.")
    if "x-amz-content-sha256" not in headers:
        raise S3Error(Code.INVALID_REQUEST, "A signed request needs the header x-amz-content-sha256.")
    timestamp = headers.get("x-amz-date") or _timestamp_of(headers.get("date", ""))
    if abs(_seconds(timestamp) - now) > limits.S3_CLOCK_SKEW:
        raise S3Error(Code.REQUEST_TIME_TOO_SKEWED, f"The request's time {timestamp} is too far from the gateway's.")
    return _version_4(request, match[1], timestamp, match[2], match[3], Code.AUTHORIZATION_HEADER_MALFORMED)


def _from_v4_url(request: Request, now: float) -> Signature:
    query, malformed = request.query, Code.AUTHORIZATION_QUERY_PARAMETERS_ERROR
    if query["X-Amz-Algorithm"] != _V4 or not all(name in query for name in _V4_PARAMETERS):
        raise S3Error(malformed, f"A presigned URL needs the algorithm {_V4}, and {', '.join(_V4_PARAMETERS[1:])}.")
    _, credential, timestamp, expires, names, signed = (query[name] for name in _V4_PARAMETERS)
    if not re.fullmatch(r"[0-9]{1,9}", expires) or int(expires) > limits.S3_PRESIGNED_SECONDS:
        raise S3Error(Code.ACCESS_DENIED, f"X-Amz-Expires must lie between 0 and {limits.S3_PRESIGNED_SECONDS}.")
    if (start := _seconds(timestamp)) > now + limits.S3_CLOCK_SKEW:
        raise S3Error(Code.ACCESS_DENIED, "The presigned URL is not valid yet.")
    _check_expiry(start + int(expires), now)
    del query["X-Amz-Signature"]
    signature = _version_4(request, credential, timestamp, names, signed, malformed)
    _move_to_headers(request, _V4_PARAMETERS)
    return signature


def _version_4(request: Request, credential: str, timestamp: str, names: str, signed: str, code: Code) -> Signature:
    access_key, scope = _split_credential(credential, code)
    if scope[:8] != timestamp[:8]:
        raise S3Error(code, "The date in the credential is not the date of the request.")
    headers, covered = request.headers, to_header(names).split(";")
    for name in headers.keys() - covered:
        if name == "host" or (name.startswith("x-amz-") and name != "x-amz-content-sha256"):
            raise S3Error(Code.ACCESS_DENIED, f"The signature does not cover the header {shown(name)}.")
    pairs = sorted((quote(name, safe=""), quote(value, safe="")) for name, value in request.query.items())
    query = "&".join(map("=".join, pairs))
    lines = "".join([f"{name}:{_trimmed(headers.get(name, ''))}\n" for name in covered])
    payload = headers.get("x-amz-content-sha256") or request.query.get("X-Amz-Content-Sha256", UNSIGNED_PAYLOAD)
    rest = f"{query}\n{lines}\n{';'.join(covered)}\n{payload if payload.isascii() else ''}"
    return _Version4(
        access_key, scope, timestamp, signed, (f"{request.method}\n{it}\n{rest}" for it in _paths(request))
    )


def _paths(request: Request) -> Iterator[str]:
    """Yield the path as it was sent, and then with the standard escapes. Clients differ in which they sign."""
    yield request.path
    yield quote(unquote_to_bytes(request.path.encode("latin-1")))


def _from_v2_url(request: Request, now: float) -> Signature:
    query, headers = request.query, request.headers
    access_key, expires, signed = (query.get(name, "") for name in _V2_PARAMETERS)
    if not (signed and re.fullmatch(r"[0-9]{1,18}", expires)):
        raise S3Error(Code.ACCESS_DENIED, f"A presigned URL needs {', '.join(_V2_PARAMETERS)}.")
    _check_expiry(int(expires), now)
    _move_to_headers(request, _V2_PARAMETERS, also=("content-md5", "content-type"))
    lines = [request.method, headers.get("content-md5", ""), headers.get("content-type", ""), expires]
    lines += [f"{name}:{headers[name]}" for name in sorted(headers) if name.startswith("x-amz-")]
    names = sorted(name for name in query if name in _V2_SIGNED or name.startswith("response-"))
    parameters = to_header("&".join(f"{name}={query[name]}" if query[name] else name for name in names))
    path = f"/{request.bucket}{request.path}" if request.by_host else request.path
    paths = [path] if request.key else [path.rstrip("/"), path.rstrip("/") + "/"]
    texts = ["\n".join([*lines, f"{it}?{parameters}" if parameters else it]).encode("latin-1") for it in paths]
    return _Version2(access_key, texts, signed.replace(" ", "+"))


def _move_to_headers(request: Request, of_signature: tuple[str, ...], also: tuple[str, ...] = ()) -> None:
    for name in list(request.query):
        header = name.lower()
        if name in of_signature:
            del request.query[name]
        elif header.startswith("x-amz-") or header in also:
            value = checked_header(header, request.query.pop(name))
            if (header, value) != _CHECKSUM_OF_NOTHING and request.headers.setdefault(header, value) != value:
                raise S3Error(Code.SIGNATURE_DOES_NOT_MATCH, f"The URL and the headers differ in {shown(header)}.")


def _split_credential(credential: str, code: Code) -> tuple[str, str]:
    if not (match := _CREDENTIAL.fullmatch(credential)):
        raise S3Error(code, f"The credential {shown(credential)} is not KEY/DATE/REGION/s3/aws4_request.")
    return match[1], match[2]


def _check_expiry(expiry: float, now: float) -> None:
    if now >= expiry:
        raise S3Error(Code.ACCESS_DENIED, "Request has expired.")


def _trimmed(value: str) -> str:
    return _SPACES.sub(" ", value) if "  " in value or "\t" in value else value


def _timestamp_of(date: str) -> str:
    try:
        return f"{parsedate_to_datetime(date).astimezone(UTC):%Y%m%dT%H%M%SZ}"
    except (ValueError, OverflowError):
        return ""


@lru_cache(maxsize=64)
def _seconds(timestamp: str) -> float:
    try:
        if match := _TIMESTAMP.fullmatch(timestamp):
            year, month, day, hour, minute, second = map(int, match.groups())
            return datetime(year, month, day, hour, minute, second, tzinfo=UTC).timestamp()
    except ValueError:
        pass
    raise S3Error(Code.ACCESS_DENIED, "A signed request needs a valid Date or X-Amz-Date.")


@lru_cache(maxsize=1024)
def _signing_key(secret: str, scope: str) -> bytes:
    key = f"AWS4{secret}".encode()
    for part in scope.split("/"):
        key = hmac.digest(key, part.encode(), "sha256")
    return key


def _sign(key: bytes, text: str) -> str:
    return hmac.digest(key, text.encode(), "sha256").hex()


def _same(expected: str, given: str) -> bool:
    return hmac.compare_digest(expected.encode(), given.encode())


def _mismatch() -> S3Error:
    return S3Error(Code.SIGNATURE_DOES_NOT_MATCH, "The signature does not match. Check the secret key.")
