"""Reading an object: its bytes, its headers or its attributes. Each answer describes one version."""

import re
from contextlib import AsyncExitStack
from typing import NamedTuple

from tdfs import limits
from tdfs.client.reading.version import VersionReader, open_stream
from tdfs.errors import Compacted
from tdfs.s3.checksums import Checksum
from tdfs.s3.errors import Code, S3Error, invalid, shown
from tdfs.s3.operations.call import Call
from tdfs.s3.operations.conditions import Conditions, parse_date
from tdfs.s3.operations.metadata import CONTENT_HEADERS, headers_for
from tdfs.s3.protocol.documents import Children, xml_response
from tdfs.s3.protocol.http import Response, http_date
from tdfs.s3.protocol.request import Request, parse_count
from tdfs.s3.protocol.signatures import checked_header
from tdfs.s3.storage.objects import Object
from tdfs.s3.storage.uploads import Part

OVERRIDES = {f"response-{name}": name for name in CONTENT_HEADERS}

_RANGE = re.compile(r"bytes=([0-9]{0,30})-([0-9]{0,30})")
_ATTRIBUTES = ("ETag", "Checksum", "ObjectParts", "StorageClass", "ObjectSize")


class _Selection(NamedTuple):
    """The bytes that a request asks for."""

    span: range
    partial: bool
    checksum: Checksum | None  # That of exactly these bytes.
    parts: int = 0


async def get_object(call: Call) -> Response:
    """Serve a GET or a HEAD. If the version is trimmed before it is pinned, the object has changed, so start again."""
    for _ in range(limits.OPTIMISTIC_ATTEMPTS):
        try:
            return await _get(call)
        except Compacted:
            pass
    return await _get(call)


async def _get(call: Call) -> Response:
    request, headers = call.request, call.headers
    only_head = request.method == "HEAD"
    from_start = not (only_head or "range" in headers or "partNumber" in request.query)
    # A read that brings the first bytes may hold a whole chunk, so that is done only while there is room for it.
    contents = from_start and call.backend.transfers.available_tokens > 0
    reader, found = await call.store.open(call.place(write=False), contents=contents)
    Conditions.of_read(headers).check_read(found)
    chosen = await _select_part(call, found) if "partNumber" in request.query else _select_range(request, found)

    answer = headers_for(found.attrs)
    answer["etag"], answer["last-modified"] = found.etag, http_date(found.modified)
    answer["accept-ranges"], answer["content-length"] = "bytes", str(len(chosen.span))
    if chosen.partial:
        answer["content-range"] = f"bytes {chosen.span.start}-{chosen.span.stop - 1}/{found.size}"
    if chosen.parts:
        answer["x-amz-mp-parts-count"] = str(chosen.parts)
    if chosen.checksum and found.manifest.checksum and headers.get("x-amz-checksum-mode", "").upper() == "ENABLED":
        answer |= chosen.checksum.headers() | {"x-amz-checksum-type": found.manifest.checksum.type}
    for name in request.query.keys() & OVERRIDES:
        answer[OVERRIDES[name]] = checked_header(name, request.query[name])
    response = Response(206 if chosen.partial else 200, answer)
    if not only_head:
        await _add_body(call, response, reader, chosen.span)
    return response


async def _add_body(call: Call, response: Response, reader: VersionReader, span: range) -> None:
    if len(span) <= limits.INLINE_BYTES:
        response.body = await reader.read(span.start, span.stop)
        return
    async with AsyncExitStack() as stack:
        await stack.enter_async_context(call.backend.room_for_transfer())
        response.body = await stack.enter_async_context(open_stream(reader, span))
        response.release = stack.pop_all().aclose


def _select_range(request: Request, found: Object) -> _Selection:
    """As in S3, a range that is not understood, or a list of ranges, gets the whole object."""
    match, validator = _RANGE.fullmatch(request.headers.get("range", "")), request.headers.get("if-range")
    is_current = validator in (None, found.etag) or parse_date(validator) == found.modified
    first, last = match.groups() if match and is_current else ("", "")
    if not (first or last) or (first and last and int(first) > int(last)):
        return _Selection(range(found.size), False, found.manifest.checksum)
    if first:
        span = range(int(first), min(int(last) + 1, found.size) if last else found.size)
    else:
        span = range(max(found.size - int(last), 0), found.size)
    if not span:
        message = f"The range lies beyond the object's {found.size} bytes."
        raise S3Error(Code.INVALID_RANGE, message, {"content-range": f"bytes */{found.size}"})
    return _Selection(span, True, None)


async def _select_part(call: Call, found: Object) -> _Selection:
    """Parts are counted from 1 in the finished object, whichever numbers they were uploaded with."""
    if "range" in call.headers:
        raise S3Error(Code.INVALID_REQUEST, "A request may have a range or a part number, but not both.")
    number = part_number(call.request)
    parts = await _parts_of(call, found) or [Part(1, found.size, "", found.manifest.checksum)]
    if number > len(parts):
        raise S3Error(Code.INVALID_PART, f"The object has no part {number}, only {len(parts)}.")
    start, part = sum(it.size for it in parts[: number - 1]), parts[number - 1]
    count = len(parts) if found.manifest.upload else 0
    return _Selection(range(start, start + part.size), part.size > 0, part.checksum, count)


def part_number(request: Request) -> int:
    if not 0 < (number := request.count("partNumber", 0)) <= limits.S3_PARTS:
        raise invalid(f"A part's number lies between 1 and {limits.S3_PARTS}.")
    return number


async def _parts_of(call: Call, found: Object) -> list[Part]:
    if not found.manifest.upload:
        return []
    if (parts := await call.backend.uploads.parts_of(found)) is None:
        raise Compacted("the object was replaced while it was being read")
    return parts


async def get_object_attributes(call: Call) -> Response:
    wanted = {name.strip() for name in call.headers.get("x-amz-object-attributes", "").split(",")}
    if unknown := wanted.difference(_ATTRIBUTES):
        raise invalid(f"x-amz-object-attributes lists some of {', '.join(_ATTRIBUTES)}, and not {shown(min(unknown))}.")
    _, found = await call.store.open(call.place(write=False))
    Conditions.of_read(call.headers).check_read(found)
    checksum = found.manifest.checksum
    result = {
        "ETag": found.manifest.etag,
        "Checksum": checksum and checksum.elements(),
        "ObjectParts": _page_of_parts(call, await _parts_of(call, found)) if "ObjectParts" in wanted else None,
        "StorageClass": "STANDARD",
        "ObjectSize": found.size,
    }
    chosen = {name: value for name, value in result.items() if name in wanted}
    return xml_response("GetObjectAttributesResponse", chosen, {"last-modified": http_date(found.modified)})


def _page_of_parts(call: Call, parts: list[Part]) -> Children | None:
    after = parse_count(call.headers.get("x-amz-part-number-marker", "0"), "x-amz-part-number-marker")
    most = parse_count(call.headers.get("x-amz-max-parts", str(limits.S3_PAGE_KEYS)), "x-amz-max-parts")
    page = parts[after : after + min(most, limits.S3_PAGE_KEYS)]
    rows = [{"PartNumber": number, "Size": it.size} | checksum_element(it) for number, it in enumerate(page, after + 1)]
    position = {"PartNumberMarker": after, "NextPartNumberMarker": after + len(page), "MaxParts": most}
    more = after + len(page) < len(parts)
    return {"PartsCount": len(parts), **position, "IsTruncated": more, "Part": rows} if parts else None


def checksum_element(part: Part) -> dict[str, object]:
    return {part.checksum.algorithm.element: part.checksum.value} if part.checksum else {}
