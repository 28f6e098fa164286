"""Buckets, which are the top-level directories."""

import re
from contextlib import aclosing, suppress

from tdfs import errors, limits
from tdfs.client.reading.listing import list_files
from tdfs.client.reading.version import VersionReader
from tdfs.client.values import Info
from tdfs.contents.attrs import checked_attrs
from tdfs.contents.edits import Kind
from tdfs.entries import Write
from tdfs.runtime.tasks import first_of, for_each
from tdfs.s3.errors import Code, S3Error, invalid, shown
from tdfs.s3.operations.call import Call
from tdfs.s3.protocol.documents import OWNER, fields_of, timestamp, xml_response
from tdfs.s3.protocol.http import Response
from tdfs.s3.storage.names import can_be_bucket
from tdfs.s3.storage.objects import Place
from tdfs.s3.storage.uploads import Multipart, Pending

_CREATOR, _REGION = "s3.creator", "s3.region"
_DEFAULT_REGION = "us-east-1"
_MOST_BUCKETS = 10_000  # One page has at most this many, as in S3.
_NEW_NAME = re.compile(r"(?!\d+\.\d+\.\d+\.\d+$)(?!.*(\.\.|\.-|-\.))[a-z0-9][a-z0-9.-]{1,61}[a-z0-9]")
_REGION_NAME = re.compile(r"[\w.:-]{1,64}", re.ASCII)


async def list_buckets(call: Call) -> Response:
    query, buckets, more = call.request.query, list[Info](), False
    prefix, after = query.get("prefix", ""), query.get("continuation-token", "")
    if not 0 < (most := call.request.count("max-buckets", _MOST_BUCKETS)) <= _MOST_BUCKETS:
        raise invalid(f"max-buckets must lie between 1 and {_MOST_BUCKETS}.")
    start, end = prefix[: limits.NAME_BYTES], after and f"{after[: limits.S3_BUCKET_BYTES]}/"
    async with aclosing(list_files(call.store.session, start, one_level=True, after=end)) as names:
        async for info in names:
            is_bucket = info.is_directory and can_be_bucket(info.name[:-1]) and info.name[:-1].startswith(prefix)
            in_region = query.get("bucket-region") in (None, _region_of(info) or _DEFAULT_REGION)
            if is_bucket and in_region and call.caller.scope.within(info.name):
                if more := len(buckets) == most:
                    break
                buckets.append(info)
    in_order = sorted(buckets, key=lambda it: it.name[:-1])  # With its "/", `a` sorts after `a-b`.
    rows = [{"Name": it.name[:-1], "CreationDate": timestamp(_created(it))} for it in in_order]
    token = buckets[-1].name[:-1] if more else None
    result = {"Owner": OWNER, "Buckets": {"Bucket": rows}, "ContinuationToken": token, "Prefix": query.get("prefix")}
    return xml_response("ListAllMyBucketsResult", result)


async def create_bucket(call: Call) -> Response:
    """As in S3's first region, whoever has created a bucket may create it again, which changes nothing."""
    bucket, store, caller = call.request.bucket, call.store, call.caller
    if not _NEW_NAME.fullmatch(bucket):
        rule = "3 to 63 small letters, digits, dots and dashes, in the form of a host name"
        raise S3Error(Code.INVALID_BUCKET_NAME, f"A new bucket's name has {rule}, unlike {shown(bucket)}.")
    # A key that writes only a part of the bucket may still ask, since many programs do so before each upload.
    caller.require_some_writing(bucket)
    attrs = checked_attrs({_CREATOR: caller.name} | await _region_asked(call))

    def decide(marker: VersionReader) -> Write | None:
        if dict(marker.attrs).get(_CREATOR, caller.name) != caller.name:
            raise S3Error(Code.BUCKET_ALREADY_EXISTS, f"The bucket {bucket} has been created with another key.")
        return None if marker.stat.exists else Write(Kind.PUT, create=True, attrs=attrs)

    if not await store.find_bucket(bucket):
        caller.place(bucket, "", write=True)
        if await store.files.exists(bucket):
            raise S3Error(Code.BUCKET_ALREADY_EXISTS, f"{bucket} is the name of a file.")
    if caller.scope.writes(f"{bucket}/"):
        await store.change(f"{bucket}/", decide)
    return Response(headers={"location": f"/{bucket}"})


async def delete_bucket(call: Call) -> Response:
    """An object that is put meanwhile is not lost. It implies the directory, so the bucket exists again."""
    bucket, store, uploads = call.request.bucket, call.store, call.backend.uploads

    async def abort(pending: Pending) -> None:
        await uploads.abort(Multipart(Place.of(bucket, pending.key), pending.id))

    call.caller.place(bucket, "", write=True)
    marker = (await store.require_bucket(bucket)).name
    if await first_of(list_files(store.session, marker, after=marker, directories=True)):
        raise S3Error(Code.BUCKET_NOT_EMPTY, f"The bucket {bucket} is not empty.")
    await store.files.delete_if_exists(marker)
    with suppress(errors.Error):  # The bucket is gone, and its uploads expire in any case.
        async with aclosing(uploads.pending(bucket)) as unfinished:
            await for_each(abort, unfinished, limits.FILES_AT_ONCE)
    return Response(204)


async def head_bucket(call: Call) -> Response:
    return Response(headers={"x-amz-bucket-region": await _find_region(call) or _DEFAULT_REGION})


async def get_bucket_location(call: Call) -> Response:
    return xml_response("LocationConstraint", await _find_region(call))


async def _find_region(call: Call) -> str:
    call.caller.readable(call.request.bucket)
    return _region_of(await call.store.require_bucket(call.request.bucket))


def _region_of(bucket: Info) -> str:
    """A region is only a label, since every gateway takes signatures for any."""
    return region if _REGION_NAME.fullmatch(region := bucket.attrs.get(_REGION, "")) else ""


def _created(bucket: Info) -> int:
    return int(min(max(bucket.modified, 0), limits.LATEST_TIME))


async def _region_asked(call: Call) -> dict[str, str]:
    if (configuration := await call.document("CreateBucketConfiguration")) is None:
        return {}
    region = fields_of(configuration, (), ("LocationConstraint",)).get("LocationConstraint", "").strip()
    if region and not _REGION_NAME.fullmatch(region):
        raise invalid(f"{shown(region)} cannot be the name of a region.")
    return {_REGION: region} if region not in ("", _DEFAULT_REGION) else {}
