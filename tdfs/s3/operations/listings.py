"""The listings of a bucket: of its objects in three forms, and of its unfinished uploads."""

from base64 import urlsafe_b64decode, urlsafe_b64encode
from contextlib import aclosing
from typing import Any
from urllib.parse import quote

from tdfs import limits
from tdfs.client.values import Info
from tdfs.s3.errors import invalid, shown
from tdfs.s3.operations.call import Call
from tdfs.s3.protocol.documents import OWNER, Children, Exact, timestamp, xml_response
from tdfs.s3.protocol.http import Response
from tdfs.s3.storage.listing import Page, Query, list_page
from tdfs.s3.storage.objects import Object
from tdfs.s3.storage.uploads import Pending


class _Listing:
    """The parameters that all the listings of a bucket have, and the parts of the answer that they share."""

    def __init__(self, call: Call, after: str, limit_name: str = "max-keys") -> None:
        request = call.request
        self._call = call
        self._encoding = request.query.get("encoding-type")
        if self._encoding not in (None, "url"):
            raise invalid(f"The only encoding-type is url, not {shown(self._encoding or '')}.")
        self.asked = request.count(limit_name, limits.S3_PAGE_KEYS)
        prefix, delimiter = request.query.get("prefix", ""), request.query.get("delimiter", "")
        self.query = Query(prefix, delimiter, after, min(self.asked, limits.S3_PAGE_KEYS))
        self.within = call.caller.readable(request.bucket, prefix)

    def text(self, key: str) -> str:
        return quote(key) if self._encoding else Exact(key)

    async def objects(self) -> Page[Info]:
        store, bucket = self._call.store, self._call.request.bucket
        page = await list_page(store.session, bucket, self.query, self.within)
        if not len(page):
            await store.require_bucket(bucket)
        return page

    def rows(self, page: Page[Info], **extra: object) -> list[Children]:
        objects = ((key, Object.of(info)) for key, info in page.items)
        return [
            {"Key": self.text(key), "LastModified": timestamp(it.modified), "ETag": it.etag, "Size": it.size}
            | {"StorageClass": "STANDARD", **extra}
            for key, it in objects
        ]

    def answer(self, root: str, page: Page[Any], own: Children) -> Response:
        shared = {
            "Prefix": self.text(self.query.prefix),
            "Delimiter": self.text(self.query.delimiter) or None,
            "EncodingType": self._encoding,
            "IsTruncated": page.truncated,
        }
        prefixes = [{"Prefix": self.text(prefix)} for prefix in page.prefixes]
        return xml_response(root, {**shared, **own, "CommonPrefixes": prefixes})


async def list_objects(call: Call) -> Response:
    listing = _Listing(call, marker := call.request.query.get("marker", ""))
    page = await listing.objects()
    result = {
        "Name": call.request.bucket,
        "MaxKeys": listing.asked,
        "Marker": listing.text(marker),
        "NextMarker": listing.text(page.last) if page.truncated else None,
        "Contents": listing.rows(page, Owner=OWNER),
    }
    if (prefix := listing.query.prefix).replace("\n", "").isprintable():
        result["Prefix"] = prefix  # The SDKs do not decode this one element, in this form of the listing alone.
    return listing.answer("ListBucketResult", page, result)


async def list_objects_v2(call: Call) -> Response:
    query = call.request.query
    if query["list-type"] != "2":
        raise invalid("The only list-type is 2.")
    token, start_after = query.get("continuation-token"), query.get("start-after")
    listing = _Listing(call, _key_in(token) if token else start_after or "")
    page = await listing.objects()
    result = {
        "Name": call.request.bucket,
        "MaxKeys": listing.asked,
        "KeyCount": len(page),
        "ContinuationToken": token,
        "NextContinuationToken": urlsafe_b64encode(page.last.encode()).decode() if page.truncated else None,
        "StartAfter": start_after and listing.text(start_after),
        "Contents": listing.rows(page, Owner=OWNER if query.get("fetch-owner", "").lower() == "true" else None),
    }
    return listing.answer("ListBucketResult", page, result)


async def list_object_versions(call: Call) -> Response:
    """A bucket has no versioning, so each object is its own latest version, whose id is "null"."""
    query = call.request.query
    if (version := query.get("version-id-marker", "")) not in ("", "null"):
        raise invalid(f"There is no version {shown(version)}.")
    listing = _Listing(call, marker := query.get("key-marker", ""))
    page = await listing.objects()
    result = {
        "Name": call.request.bucket,
        "MaxKeys": listing.asked,
        "KeyMarker": listing.text(marker),
        "VersionIdMarker": version,
        "NextKeyMarker": listing.text(page.last) if page.truncated else None,
        "NextVersionIdMarker": "null" if page.truncated else None,
        "Version": listing.rows(page, VersionId="null", IsLatest=True, Owner=OWNER),
    }
    return listing.answer("ListVersionsResult", page, result)


async def list_multipart_uploads(call: Call) -> Response:
    bucket, query = call.request.bucket, call.request.query
    marker, id_marker = query.get("key-marker", ""), query.get("upload-id-marker", "")
    listing = _Listing(call, marker, "max-uploads")
    await call.store.require_bucket(bucket)
    page = await _page_of_uploads(call, listing, id_marker)
    last = page.items[-1][1] if page.items and page.items[-1][0] == page.last else None
    rows = [
        {"Key": listing.text(key), "UploadId": it.id, "Initiated": timestamp(it.initiated)}
        | {"Initiator": OWNER, "Owner": OWNER, "StorageClass": "STANDARD"}
        for key, it in page.items
    ]
    result = {
        "Bucket": bucket,
        "MaxUploads": listing.asked,
        "KeyMarker": listing.text(marker),
        "UploadIdMarker": id_marker,
        "NextKeyMarker": listing.text(page.last),
        "NextUploadIdMarker": last.id if last else "",
        "Upload": rows,
    }
    return listing.answer("ListMultipartUploadsResult", page, result)


async def _page_of_uploads(call: Call, listing: _Listing, id_marker: str) -> Page[Pending]:
    """Uploads are stored by their age. So this looks at all of them, and keeps only those that may be on the page."""
    query, within, kept = listing.query, tuple(listing.within), dict[tuple[str, str], Pending]()
    async with aclosing(call.backend.uploads.pending(call.request.bucket)) as uploads:
        async for it in uploads:
            common = query.common_prefix(it.key)
            follows = (common or it.key) > query.after or (
                not common and it.key == query.after and it.id > id_marker > ""
            )
            if follows and it.key.startswith(within):
                kept[(common, "") if common else (it.key, it.id)] = it
            if len(kept) > 2 * limits.S3_PAGE_KEYS:
                kept = dict(sorted(kept.items())[: limits.S3_PAGE_KEYS + 1])
    page = Page[Pending](query)
    for _, it in sorted(kept.items()):
        page.add(it.key, it)
    return page


def _key_in(token: str) -> str:
    try:
        if urlsafe_b64encode(key := urlsafe_b64decode(token)).decode() == token:
            return key.decode()
    except ValueError:
        pass
    raise invalid("The continuation token is not one that a listing has given.")
