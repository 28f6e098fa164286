"""Putting an object, and appending to one."""

from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from hashlib import md5
from typing import NamedTuple

from tdfs import errors
from tdfs.client.reading.version import VersionReader
from tdfs.contents.edits import Kind
from tdfs.contents.extents import Extent, inline
from tdfs.entries import PERMANENT, Write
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
    answer = ({"etag": etag} if etag else {}) | (checksum.headers() if (checksum := payload.digests.checksum) else {})
    if offset is not None:
        answer["x-amz-object-size"] = str(offset + payload.digests.size)
    return Response(headers=answer)


async def store_object(backend: Backend, put: Put, payload: Payload) -> str | None:
    """Upload the contents, and then make one write if the conditions still hold.

    Return the new ETag. It is unknown only for the retry of an append whose version is no longer kept.
    """
    store, place, digests = backend.store, put.place, payload.digests
    etags: dict[int | None, str] = {}  # By the version that each attempt would make.

    def decide(extents: tuple[Extent, ...], reader: VersionReader) -> Write:
        put.check(found := Object.found_by(reader))
        if found and put.offset is not None:
            kind, attrs = Kind.APPEND, found.attrs if put.offset else {**found.attrs, **put.attrs}
            manifest = Manifest(_etag_after_append(found, digests.md5.hexdigest()))
        else:
            kind, attrs, manifest = Kind.PUT, put.attrs, Manifest(digests.md5.hexdigest(), digests.checksum)
        etags[version := reader.stat.version + 1] = f'"{manifest.etag}"'
        # As after a copy, the file loses any lease, which was meant for other contents.
        term = PERMANENT if reader.stat.leased and kind is Kind.PUT else None
        return Write(kind, digests.size, extents, True, attrs=place.attrs(version, manifest, attrs), term=term)

    async def commit(extents: tuple[Extent, ...]) -> int | None:
        if put.offset and not digests.size:
            raise S3Error(Code.ENTITY_TOO_SMALL, "An append needs at least one byte.")
        return await store.change(place.name, partial(decide, extents), seen, key, digests.md5.digest())

    # A plain put may be repeated, so it needs no key.
    key = put.invocation if put.offset is not None or put.conditions != Conditions() else ""
    seen = await store.look_before_writing(place)
    try:
        put.check(Object.found_by(seen))  # A request that is bound to fail is refused before its body is sent.
    except S3Error:
        if not await store.use_of(place.name, key):
            raise
    if payload.is_small:
        version = await commit(inline(0, await payload.whole()))
    else:
        async with backend.room_for_transfer(), store.stage(place.name, payload.pieces()) as extents:
            version = await commit(extents)
    if version in etags or put.offset is None:
        return etags.get(version, f'"{digests.md5.hexdigest()}"')
    with suppress(errors.Error):
        return Object.of((await store.files.open(place.name, version, contents=False)).info).etag
    return None


def require_length(headers: Mapping[str, str]) -> None:
    """HTTP gives a request without either header an empty body, which would replace the object by mistake."""
    if "content-length" not in headers and "transfer-encoding" not in headers:
        raise S3Error(Code.MISSING_CONTENT_LENGTH, "The request needs a Content-Length.")


def _etag_after_append(found: Object, added_md5: str) -> str:
    """The MD5 of the whole would take a read of the whole. So the ETag has the form of a multipart object's."""
    etag = found.manifest.etag
    count = int(etag.partition("-")[2] or 1) + 1
    return f"{md5(f'{etag} {added_md5}'.encode(), usedforsecurity=False).hexdigest()}-{count}"
