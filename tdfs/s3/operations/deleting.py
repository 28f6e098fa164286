"""Deleting one object, or a batch of them. Each delete is a step of its own."""

from xml.etree.ElementTree import Element

from tdfs import errors, limits
from tdfs.client.reading.version import VersionReader
from tdfs.entries import Write
from tdfs.runtime.tasks import each
from tdfs.s3.errors import S3Error, from_client_error, invalid, shown
from tdfs.s3.operations.call import Call
from tdfs.s3.operations.conditions import DELETE_CONDITIONS, Conditions
from tdfs.s3.protocol.documents import Exact, children_named, describe_error, fields_of, malformed, xml_response
from tdfs.s3.protocol.http import Response
from tdfs.s3.protocol.request import checked_key
from tdfs.s3.storage.objects import Object, Place
from tdfs.s3.storage.store import DELETE, Store

# The header for which each condition in a batch stands.
_CONDITIONS = dict(zip(("ETag", "Size", "LastModifiedTime"), ("if-match", *DELETE_CONDITIONS), strict=True))


async def delete_object(call: Call) -> Response:
    place, conditions = call.place(write=True), Conditions.of(call.headers)
    await _delete(call.store, place, conditions, await call.store.look_before_writing(place), call.invocation())
    return Response(204)


async def delete_objects(call: Call) -> Response:
    bucket = call.request.bucket

    async def delete(fields: dict[str, str]) -> S3Error | None:
        try:
            if fields.get("VersionId", "null") != "null":
                raise invalid(f"There is no version {shown(fields['VersionId'])}.")
            conditions = Conditions.of({_CONDITIONS[name]: fields[name] for name in fields.keys() & _CONDITIONS})
            await _delete(call.store, call.caller.place(bucket, checked_key(fields["Key"]), write=True), conditions)
        except S3Error as error:
            return error
        except errors.Error as error:
            return from_client_error(error)
        return None

    call.caller.require_some_writing(bucket)
    await call.store.require_bucket(bucket)
    objects, quiet = _parse_batch(await call.required_document("Delete"))
    deleted, failed = [], []
    for fields, error in zip(objects, await each(delete, objects, limits.ROUNDS_AT_ONCE), strict=True):
        row = {"Key": Exact(fields["Key"]), "VersionId": fields.get("VersionId")}
        if error:
            failed.append(row | describe_error(error))
        elif not quiet:
            deleted.append(row)
    return xml_response("DeleteResult", {"Deleted": deleted, "Error": failed})


def _parse_batch(batch: Element) -> tuple[list[dict[str, str]], bool]:
    objects = children_named(batch, "Object", ("Quiet",))
    if not 0 < len(objects) <= limits.S3_PAGE_KEYS:
        raise malformed(f"a batch has 1 to {limits.S3_PAGE_KEYS} objects")
    if any(len(it.text or "") > limits.S3_KEY_BYTES for element in objects for it in element):  # The answer repeats it.
        raise malformed(f"a key has at most {limits.S3_KEY_BYTES} bytes")
    quiet = batch.findtext("Quiet", "").strip().lower() == "true"
    return [fields_of(it, ("Key",), ("VersionId", *_CONDITIONS)) for it in objects], quiet


async def _delete(
    store: Store, place: Place, conditions: Conditions, seen: VersionReader | None = None, key: str = ""
) -> None:
    def decide(reader: VersionReader) -> Write | None:
        conditions.check(place, Object.found_by(reader))
        return DELETE if reader.stat.exists else None

    if conditions == Conditions():
        await store.files.delete_if_exists(place.name)
    else:
        await store.change(place.name, decide, seen, key)
