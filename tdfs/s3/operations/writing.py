"""Putting an object, and appending to one."""

from collections.abc import Mapping
from hashlib import md5
from typing import NamedTuple

from tdfs import limits
from tdfs.client.reading.version import VersionReader
from tdfs.contents.edits import Kind
from tdfs.entries import Write
from tdfs.s3.errors import Code, S3Error
from tdfs.s3.operations.call import Backend, Call
from tdfs.s3.operations.conditions import Conditions
from tdfs.s3.operations.metadata import META, described_by, tagged_by
from tdfs.s3.protocol.http import Response
from tdfs.s3.protocol.payload import Payload
from tdfs.s3.protocol.request import parse_count
from tdfs.s3.storage.objects import Manifest, Object, Place

OFFSET = "x-amz-write-offset-bytes"


class Put(NamedTuple):
    """A put or an append, apart from its contents."""

    place: Place
    attrs: Mapping[str, str]
    conditions: Conditions = Conditions()
    offset: int | None = None  # The size that the object must have, if this is an append.
    invocation: str = ""

    def check(self, found: Object | None) -> None:
        self.conditions.check(self.place, found)
        if self.offset and found is None:
            raise self.place.missing()
        if found and self.offset not in (None, found.size):
            raise S3Error(Code.INVALID_WRITE_OFFSET, f"The object has {found.size} bytes, and not {self.offset}.")


async def put_object(call: Call) -> Response:
    place, headers = call.place(write=True), call.headers
    require_length(headers)
    offset = parse_count(headers[OFFSET], OFFSET) if OFFSET in headers else None
    if offset and any(name.startswith(META) or name == "x-amz-tagging" for name in headers):
        raise S3Error(Code.INVALID_REQUEST, "An append keeps the object's metadata and tags, so it cannot set any.")
    put = Put(place, described_by(headers) | tagged_by(headers), Conditions.of(headers), offset, call.invocation())
    payload = call.payload()
    etag = await store_object(call.backend, put, payload)
    answer = {"etag": etag} | (checksum.headers() if (checksum := payload.digests.checksum) else {})
    if offset is not None:
        answer["x-amz-object-size"] = str(offset + payload.digests.size)
    return Response(headers=answer)


async def store_object(backend: Backend, put: Put, payload: Payload) -> str:
    """Upload the contents, and then make one write if the conditions still hold. Return the object's ETag.

    An SDK repeats a request whose outcome it does not know. If the first try has taken effect, the second would fail
    its condition, or its offset. So the manifest names the request, and such a repeat is answered as a success.
    """
    store, place, digests = backend.store, put.place, payload.digests

    def decide(reader: VersionReader) -> tuple[Write | None, str]:
        found, request = Object.found_by(reader), put.invocation and put.invocation + digests.md5.hexdigest()[:16]
        if found and request and found.manifest.request == request:
            return None, found.etag
        put.check(found)
        if found and put.offset is not None:
            kind, attrs = Kind.APPEND, found.attrs if put.offset else {**found.attrs, **put.attrs}
            manifest = Manifest(_etag_after_append(found, digests.md5.hexdigest()), request=request)
        else:
            kind, attrs = Kind.PUT, put.attrs
            manifest = Manifest(digests.md5.hexdigest(), digests.checksum, request=request)
        pairs = place.attrs(reader.stat.version + 1, manifest, attrs)
        return Write(kind, digests.size, extents, create=True, attrs=pairs), f'"{manifest.etag}"'

    # A request that is bound to fail is refused before its body is sent.
    found = Object.found_by(seen := await store.look_before_writing(place))
    if not (found and put.invocation and found.manifest.request.startswith(put.invocation)):
        put.check(found)
    async with backend.room_for_transfer(small=payload.is_small), store.stage(place.name, payload.pieces()) as extents:
        if put.offset and not digests.size:
            raise S3Error(Code.ENTITY_TOO_SMALL, "An append needs at least one byte.")
        if (put.offset or 0) + digests.size > limits.FILE_BYTES:
            raise S3Error(Code.ENTITY_TOO_LARGE, f"A file holds at most {limits.FILE_BYTES} bytes.")
        return await store.change(place.name, decide, seen)


def require_length(headers: Mapping[str, str]) -> None:
    """HTTP gives a request without either header an empty body, which would replace the object by mistake."""
    if "content-length" not in headers and "transfer-encoding" not in headers:
        raise S3Error(Code.MISSING_CONTENT_LENGTH, "The request needs a Content-Length.")


def _etag_after_append(found: Object, added_md5: str) -> str:
    """The MD5 of the whole would take a read of the whole. So the ETag has the form of a multipart object's."""
    etag = found.manifest.etag
    count = int(etag.partition("-")[2] or 1) + 1
    return f"{md5(f'{etag} {added_md5}'.encode(), usedforsecurity=False).hexdigest()}-{count}"
