"""Completing a multipart upload: one transaction checks the parts and the conditions, and joins the parts' extents."""

from collections.abc import Sequence
from contextlib import aclosing, suppress
from hashlib import md5
from typing import NamedTuple
from xml.etree.ElementTree import Element

from tdfs import limits
from tdfs.client.executor import Executor
from tdfs.s3.checksums import HEADERS, Algorithm, Checksum, bad_digest, combined, stated_checksum
from tdfs.s3.errors import Code, S3Error
from tdfs.s3.operations.call import Call
from tdfs.s3.operations.conditions import Conditions
from tdfs.s3.operations.multipart import upload_of
from tdfs.s3.protocol.documents import children_named, fields_of, malformed, xml_response
from tdfs.s3.protocol.http import Response
from tdfs.s3.protocol.request import parse_count
from tdfs.s3.storage.objects import Manifest, Object
from tdfs.s3.storage.store import DELETE
from tdfs.s3.storage.uploads import Multipart, Part, Plan, part_list_name, save_part_list

OBJECT_SIZE = "x-amz-mp-object-size"

_CHECKSUM_ELEMENTS = {algorithm.element: algorithm for algorithm in Algorithm}


class _Named(NamedTuple):
    """A part, as the request names it."""

    number: int
    md5: str
    checksums: list[Checksum]

    def check(self, part: Part | None) -> Part:
        if not (part and part.md5 == self.md5 and all(it == part.checksum for it in self.checksums)):
            raise S3Error(Code.INVALID_PART, f"Part {self.number} is missing, or has another ETag or checksum.")
        return part


async def complete_multipart_upload(call: Call) -> Response:
    upload, conditions, uploads = upload_of(call), Conditions.of(call.headers), call.backend.uploads
    # The checksum in this request's headers is that of the object, and not of the XML.
    of_body = {name: value for name, value in call.headers.items() if name not in HEADERS}
    named = _parse_parts(await call.required_document("CompleteMultipartUpload", of_body))

    async def commit(tx: Executor) -> Manifest:
        found = Object.found_by(target := await tx.latest(upload.place.name, contents=False))
        if not upload.is_open(await tx.latest(upload.name, contents=False)):
            return _made_already(upload, named, found)
        conditions.check(upload.place, found)
        readers = [await tx.latest(name, contents=False) for name in names]
        parts = [it.check(Part.of(at.info) if at.stat.exists else None) for it, at in zip(named, readers, strict=True)]
        manifest = _manifest_for(call, upload, plan, parts)
        await tx.copy(names, upload.place.name, True, upload.place.attrs(target.stat.version + 1, manifest, plan.attrs))
        await save_part_list(tx, upload, parts)
        for name in (upload.name, *names):
            await tx.apply(name, DELETE)
        return manifest

    try:
        plan = await uploads.plan_of(upload)
    except S3Error as error:
        if error.code is not Code.NO_SUCH_UPLOAD:
            raise
        found = Object.found_by(await call.store.files.latest(upload.place.name, contents=False))
        return _answer(call, upload, _made_already(upload, named, found))
    names = [upload.part_name(it.number) for it in named]
    async with aclosing(uploads.parts(upload)) as files:
        sizes = [info.size async for info in files]
    async with call.copying(sum(sizes)):
        manifest = await call.store.transact(
            commit, (upload.name, upload.place.name, part_list_name(upload.id), *names)
        )
        if len(sizes) > len(named):
            await uploads.drop_parts(upload)
    return _answer(call, upload, manifest)


def _parse_parts(document: Element) -> list[_Named]:
    """A part that was sent twice may be named twice in a row, and then the later counts."""
    parts: dict[int, _Named] = {}
    for element in children_named(document, "Part"):
        fields = fields_of(element, ("PartNumber", "ETag"), _CHECKSUM_ELEMENTS)
        number = parse_count(fields["PartNumber"].strip(), "A part's number")
        if not 0 < number <= limits.S3_PARTS:
            raise S3Error(Code.INVALID_PART, f"A part's number lies between 1 and {limits.S3_PARTS}.")
        if number < next(reversed(parts), 0):
            raise S3Error(Code.INVALID_PART_ORDER, "The parts must be named in the order of their numbers.")
        checksums = [Checksum(it, fields[name].strip()) for name, it in _CHECKSUM_ELEMENTS.items() if fields.get(name)]
        parts[number] = _Named(number, fields["ETag"].strip().strip('"').lower(), checksums)
    if not parts:
        raise malformed("it names no part")
    return list(parts.values())


def _manifest_for(call: Call, upload: Multipart, plan: Plan, parts: Sequence[Part]) -> Manifest:
    if small := next((part for part in parts[:-1] if part.size < limits.S3_SMALLEST_PART), None):
        least = limits.S3_SMALLEST_PART
        raise S3Error(Code.ENTITY_TOO_SMALL, f"Part {small.number} is not the last, and has under {least} bytes.")
    if (size := sum(part.size for part in parts)) > limits.S3_OBJECT_BYTES:
        raise S3Error(Code.ENTITY_TOO_LARGE, f"An object has at most {limits.S3_OBJECT_BYTES} bytes.")
    if OBJECT_SIZE in call.headers and parse_count(call.headers[OBJECT_SIZE], OBJECT_SIZE) != size:
        raise S3Error(Code.INVALID_REQUEST, f"The parts have {size} bytes, which is not the {OBJECT_SIZE}.")
    if call.headers.get("x-amz-checksum-type") not in (None, plan.checksum_type):
        raise S3Error(Code.INVALID_REQUEST, "The upload was created with another x-amz-checksum-type.")
    checksum = None
    if plan.algorithm and plan.checksum_type:
        sums = [(part.checksum.value, part.size) for part in parts if part.checksum]
        checksum = combined(plan.algorithm, plan.checksum_type, sums)
    if stated := stated_checksum(call.headers):
        if not (checksum and checksum.algorithm is stated.algorithm):
            raise S3Error(Code.INVALID_REQUEST, f"The upload was not created with the checksum {stated.algorithm}.")
        if stated.value not in (checksum.value, checksum.value.partition("-")[0]):
            raise bad_digest(stated.algorithm)
    return Manifest(_etag([part.md5 for part in parts]), checksum, upload.id)


def _etag(md5s: Sequence[str]) -> str:
    return f"{md5(bytes.fromhex(''.join(md5s)), usedforsecurity=False).hexdigest()}-{len(md5s)}"


def _made_already(upload: Multipart, named: Sequence[_Named], found: Object | None) -> Manifest:
    """The upload has ended. If it has made the object of these very parts, this is a repeat, which succeeds again."""
    with suppress(ValueError):
        if found and found.manifest.upload == upload.id and found.manifest.etag == _etag([it.md5 for it in named]):
            return found.manifest
    raise upload.missing()


def _answer(call: Call, upload: Multipart, manifest: Manifest) -> Response:
    bucket, key, _ = upload.place
    checksum = manifest.checksum.elements() if manifest.checksum else {}
    result = {"Location": call.request.location(key), "Bucket": bucket, "Key": key, "ETag": f'"{manifest.etag}"'}
    return xml_response("CompleteMultipartUploadResult", result | checksum)
