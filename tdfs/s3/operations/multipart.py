"""Creating a multipart upload, sending and listing its parts, and aborting it. `completing` has the last step."""

import re
from collections.abc import AsyncIterable, AsyncIterator
from contextlib import aclosing

from tdfs import limits
from tdfs.client.reading.version import open_stream
from tdfs.s3.checksums import parse_algorithm, type_for_parts
from tdfs.s3.errors import Code, S3Error, invalid, shown
from tdfs.s3.operations.call import Call
from tdfs.s3.operations.conditions import Conditions
from tdfs.s3.operations.copying import COPY_SOURCE, copy_source
from tdfs.s3.operations.metadata import described_by, tagged_by
from tdfs.s3.operations.reading import checksum_element, part_number
from tdfs.s3.operations.writing import require_length
from tdfs.s3.protocol.documents import OWNER, Children, timestamp, xml_response
from tdfs.s3.protocol.http import Response
from tdfs.s3.protocol.payload import Digests
from tdfs.s3.storage.objects import Manifest
from tdfs.s3.storage.uploads import Multipart, Part, Plan, multipart_of

_COPY_RANGE = re.compile(r"bytes=([0-9]{1,18})-([0-9]{1,18})")
_LARGEST_MANIFEST = Manifest("0" * 400)  # It is larger than any real one.


def upload_of(call: Call, *, write: bool = True) -> Multipart:
    return multipart_of(call.place(write=write), call.request.query["uploadId"])


async def create_multipart_upload(call: Call) -> Response:
    place, headers = call.place(write=True), call.headers
    plan, answer = Plan(described_by(headers) | tagged_by(headers)), {}
    if name := headers.get("x-amz-checksum-algorithm"):
        kind = type_for_parts(algorithm := parse_algorithm(name), headers.get("x-amz-checksum-type"))
        plan = Plan(plan.attrs, algorithm, kind)
        answer = {"x-amz-checksum-algorithm": str(algorithm), "x-amz-checksum-type": str(kind)}
    elif "x-amz-checksum-type" in headers:
        raise S3Error(Code.INVALID_REQUEST, "x-amz-checksum-type needs an x-amz-checksum-algorithm.")
    place.attrs(0, _LARGEST_MANIFEST, plan.attrs)  # Too many attributes should not show only after the last part.
    await call.store.require_bucket(place.bucket)
    upload = await call.backend.uploads.create(place, plan)
    result = {"Bucket": place.bucket, "Key": place.key, "UploadId": upload.id}
    return xml_response("InitiateMultipartUploadResult", result, answer)


async def upload_part(call: Call) -> Response:
    upload, number = upload_of(call), part_number(call.request)
    require_length(call.headers)
    payload = call.payload((await call.backend.uploads.plan_of(upload)).algorithm)
    async with call.backend.room_for_transfer(small=payload.is_small):
        part = await _store_part(call, upload, number, payload.pieces(), payload.digests)
    checksum = {part.checksum.algorithm.header: part.checksum.value} if part.checksum else {}
    return Response(headers={"etag": part.etag, **checksum})


async def upload_part_copy(call: Call) -> Response:
    """The part's ETag is the MD5 of its bytes, so they pass through the gateway."""
    upload, number, source = upload_of(call), part_number(call.request), copy_source(call)
    digests = Digests((await call.backend.uploads.plan_of(upload)).algorithm)
    reader, found = await call.store.open(source)
    Conditions.of(call.headers, f"{COPY_SOURCE}-").check(source, found)
    span = _copied_span(call.headers.get(f"{COPY_SOURCE}-range"), found.size)

    async def hashed(pieces: AsyncIterable[bytes]) -> AsyncIterator[bytes]:
        async for piece in pieces:
            await digests.add(piece)
            yield piece

    async with call.copying(len(span)), call.backend.room_for_transfer(), open_stream(reader, span) as stream:
        part = await _store_part(call, upload, number, hashed(stream), digests)
    now = timestamp(int(call.store.session.host.wall_clock()))
    return xml_response("CopyPartResult", {"ETag": part.etag, "LastModified": now, **checksum_element(part)})


async def _store_part(call: Call, upload: Multipart, number: int, pieces: AsyncIterable[bytes], sums: Digests) -> Part:
    async with call.store.stage(upload.part_name(number), pieces) as extents:
        part = Part(number, sums.size, sums.md5.hexdigest(), sums.checksum)
        await call.backend.uploads.save_part(upload, part, extents)
    return part


def _copied_span(text: str | None, size: int) -> range:
    if text is None:
        return range(size)
    if not ((match := _COPY_RANGE.fullmatch(text)) and (span := range(int(match[1]), int(match[2]) + 1))):
        raise invalid(f"{COPY_SOURCE}-range is bytes=FIRST-LAST, not {shown(text)}.")
    if span.stop > size:
        raise S3Error(Code.INVALID_RANGE, f"The range lies beyond the source's {size} bytes.")
    return span


async def list_parts(call: Call) -> Response:
    upload, uploads = upload_of(call, write=False), call.backend.uploads
    after, most = call.request.count("part-number-marker", 0), call.request.count("max-parts", limits.S3_PAGE_KEYS)
    plan, rows, last, more = await uploads.plan_of(upload), list[Children](), after, False
    async with aclosing(uploads.parts(upload, after)) as files:
        async for info in files:
            if more := len(rows) >= min(most, limits.S3_PAGE_KEYS):
                break
            part = Part.of(info)
            row = {"PartNumber": (last := part.number), "LastModified": timestamp(int(info.modified))}
            rows.append({**row, "ETag": part.etag, "Size": part.size, **checksum_element(part)})
    result = {
        "Bucket": upload.place.bucket,
        "Key": upload.place.key,
        "UploadId": upload.id,
        "Initiator": OWNER,
        "Owner": OWNER,
        "StorageClass": "STANDARD",
        "ChecksumAlgorithm": plan.algorithm,
        "ChecksumType": plan.checksum_type,
        "PartNumberMarker": after,
        "NextPartNumberMarker": last,
        "MaxParts": most,
        "IsTruncated": more,
        "Part": rows,
    }
    return xml_response("ListPartsResult", result)


async def abort_multipart_upload(call: Call) -> Response:
    await call.backend.uploads.plan_of(upload := upload_of(call))
    if not await call.backend.uploads.abort(upload):
        raise upload.missing()
    return Response(204)
