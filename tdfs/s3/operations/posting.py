"""A put by a browser's form. Its signature is in the body, so this one operation identifies its caller itself."""

from tdfs.s3.checksums import HEADERS
from tdfs.s3.errors import Code, S3Error, invalid, not_implemented, shown
from tdfs.s3.operations.call import Backend
from tdfs.s3.operations.metadata import CONTENT_HEADERS, HARMLESS_VALUES, META, described_by
from tdfs.s3.operations.tagging import parse_tagging
from tdfs.s3.operations.writing import Put, store_object
from tdfs.s3.protocol import documents
from tdfs.s3.protocol.form import SIGNATURE_FIELDS, Form, check_policy
from tdfs.s3.protocol.http import Response
from tdfs.s3.protocol.payload import Payload, Read
from tdfs.s3.protocol.request import Request, checked_key
from tdfs.s3.protocol.signatures import checked_header, read_policy_signature

_AS_HEADERS = {*CONTENT_HEADERS, *HEADERS, "content-md5", "x-amz-checksum-algorithm"}
_OTHERS = {*SIGNATURE_FIELDS, "x-amz-algorithm", "x-amz-credential", "x-amz-date"}
_OTHERS |= {"bucket", "key", "success_action_status", "tagging"}


async def post_object(request: Request, backend: Backend, read: Read) -> Response:
    await (form := Form(read, request.headers.get("content-type", ""))).read_fields()
    fields = form.fields | {"bucket": request.bucket}
    caller = await backend.identify(read_policy_signature(fields))
    if "key" not in fields:
        raise invalid("A form needs the field key, before its file.")
    key = fields["key"] = checked_key(fields["key"].replace("${filename}", form.filename or ""))
    sizes = check_policy(fields, backend.store.session.host.wall_clock())
    size = 0

    async def read_file() -> bytes:
        nonlocal size
        size += len(piece := await form.read())
        if not piece and size < sizes.start:
            raise S3Error(Code.ENTITY_TOO_SMALL, f"The policy requires at least {sizes.start} bytes.")
        return piece

    headers = _headers_among(fields)
    tags = parse_tagging(documents.parse(fields["tagging"].encode(), "Tagging")) if "tagging" in fields else {}
    put = Put(caller.place(request.bucket, key, write=True), described_by(headers) | tags)
    etag = await store_object(backend, put, Payload(read_file, headers, most=sizes.stop - 1))
    assert etag
    answer = {"etag": etag, "location": request.location(key)}
    if (status := fields.get("success_action_status")) != "201":
        return Response(200 if status == "200" else 204, answer)
    result = {"Location": answer["location"], "Bucket": request.bucket, "Key": key, "ETag": etag}
    response = documents.xml_response("PostResponse", result, answer)
    response.status = 201
    return response


def _headers_among(fields: dict[str, str]) -> dict[str, str]:
    headers = {}
    for name, value in fields.items():
        harmless = value in HARMLESS_VALUES.get("x-amz-acl" if name == "acl" else name, ())
        if name in _AS_HEADERS or name.startswith(META):
            headers[name] = checked_header(name, value)
        elif not (harmless or name in _OTHERS or name.startswith("x-ignore-")):
            raise not_implemented(f"the field {shown(name)} with the value {shown(value)}")
    return headers
