"""Which operation a request asks for.

Each operation lists the parameters and the headers that it understands. A request with any other is refused, because
it asks for something that would not happen: `PUT /b/k?retention` must never pass for a put, nor a put with encryption
for one without.
"""

from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterable
from enum import Enum, auto
from typing import NamedTuple

from tdfs.s3.checksums import HEADERS
from tdfs.s3.errors import not_implemented, shown
from tdfs.s3.operations import buckets, completing, copying, deleting, listings, multipart, reading, tagging, writing
from tdfs.s3.operations.call import Call
from tdfs.s3.operations.conditions import CONDITIONS, DELETE_CONDITIONS
from tdfs.s3.operations.copying import COPY_SOURCE, RENAME_SOURCE
from tdfs.s3.operations.metadata import HARMLESS_VALUES, META
from tdfs.s3.protocol.http import Response
from tdfs.s3.protocol.request import Request

Function = Callable[[Call], Awaitable[Response]]


class Resource(Enum):
    SERVICE = auto()
    BUCKET = auto()
    OBJECT = auto()


class Route(NamedTuple):
    name: str
    function: Function
    selector: str  # The parameter that tells this operation from others on the same resource, if any.
    copies: bool  # The header with the source of a copy also does.
    parameters: frozenset[str]
    headers: frozenset[str]


_MEANINGFUL = ("x-amz-", "if-", "range", "content-range")  # Any other header changes nothing that S3 promises.
_ALWAYS: tuple[str, ...] = ("x-amz-date", "x-amz-content-sha256", "x-amz-user-agent", "x-amz-api-version", "x-amz-te")
_ALWAYS += ("x-amz-sdk-checksum-algorithm",)
_BODY = (*HEADERS, "x-amz-trailer", "x-amz-decoded-content-length")
_NEW_OBJECT = (META, "x-amz-tagging", "x-amz-checksum-algorithm")
_COPY = (COPY_SOURCE, *(f"{COPY_SOURCE}-{it}" for it in CONDITIONS))
_RENAME = (RENAME_SOURCE, *(f"{RENAME_SOURCE}-{it}" for it in CONDITIONS), "x-amz-client-token")
_READ = (*CONDITIONS, "range", "if-range", "x-amz-checksum-mode")
_LIST = "prefix delimiter encoding-type"

_ROUTES: dict[tuple[str, Resource], list[Route]] = defaultdict(list)


def _serve(request: str, name: str, function: Function, parameters: str = "", headers: Iterable[str] = ()) -> None:
    """Add a route. `request` is its method, and its path with any selector. The first route that fits is taken."""
    method, _, target = request.partition(" ")
    path, _, selector = target.partition("?")
    resource = {"/": Resource.SERVICE, "/b": Resource.BUCKET, "/b/k": Resource.OBJECT}[path]
    understood, known = frozenset({*_ALWAYS, *headers}), frozenset({selector, "x-id", *parameters.split()})
    _ROUTES[method, resource].append(Route(name, function, selector, COPY_SOURCE in understood, known, understood))


_serve("GET /", "ListBuckets", buckets.list_buckets, "prefix continuation-token max-buckets bucket-region")

_serve("PUT /b", "CreateBucket", buckets.create_bucket, headers=_BODY)
_serve("HEAD /b", "HeadBucket", buckets.head_bucket)
_serve("DELETE /b", "DeleteBucket", buckets.delete_bucket)
_serve("POST /b?delete", "DeleteObjects", deleting.delete_objects, headers=_BODY)
_serve("GET /b?location", "GetBucketLocation", buckets.get_bucket_location)
_serve(
    "GET /b?uploads",
    "ListMultipartUploads",
    listings.list_multipart_uploads,
    f"{_LIST} max-uploads key-marker upload-id-marker",
)
_serve(
    "GET /b?versions",
    "ListObjectVersions",
    listings.list_object_versions,
    f"{_LIST} max-keys key-marker version-id-marker",
)
_serve(
    "GET /b?list-type",
    "ListObjectsV2",
    listings.list_objects_v2,
    f"{_LIST} max-keys continuation-token start-after fetch-owner",
)
_serve("GET /b", "ListObjects", listings.list_objects, f"{_LIST} max-keys marker")

_serve("GET /b/k?tagging", "GetObjectTagging", tagging.get_object_tagging)
_serve("GET /b/k?uploadId", "ListParts", multipart.list_parts, "max-parts part-number-marker")
_serve(
    "GET /b/k?attributes",
    "GetObjectAttributes",
    reading.get_object_attributes,
    headers=(*CONDITIONS, "x-amz-object-attributes", "x-amz-max-parts", "x-amz-part-number-marker"),
)
_serve("GET /b/k", "GetObject", reading.get_object, " ".join(["partNumber", *reading.OVERRIDES]), _READ)
_serve("HEAD /b/k", "HeadObject", reading.get_object, " ".join(["partNumber", *reading.OVERRIDES]), _READ)

_serve("PUT /b/k?tagging", "PutObjectTagging", tagging.put_object_tagging, headers=_BODY)
_serve("PUT /b/k?acl", "PutObjectAcl", tagging.put_object_acl, headers=_BODY)
_serve("PUT /b/k?renameObject", "RenameObject", copying.rename_object, headers=(*CONDITIONS, *_RENAME))
_serve(
    "PUT /b/k?uploadId", "UploadPartCopy", multipart.upload_part_copy, "partNumber", (*_COPY, f"{COPY_SOURCE}-range")
)
_serve("PUT /b/k?uploadId", "UploadPart", multipart.upload_part, "partNumber", (*_BODY, "x-amz-checksum-algorithm"))
_serve(
    "PUT /b/k",
    "CopyObject",
    copying.copy_object,
    headers=(*CONDITIONS, *_COPY, *_NEW_OBJECT, "x-amz-metadata-directive", "x-amz-tagging-directive"),
)
_serve("PUT /b/k", "PutObject", writing.put_object, headers=(*CONDITIONS, *_BODY, *_NEW_OBJECT, writing.OFFSET))

_serve(
    "POST /b/k?uploads",
    "CreateMultipartUpload",
    multipart.create_multipart_upload,
    headers=(*_NEW_OBJECT, "x-amz-checksum-type"),
)
_serve(
    "POST /b/k?uploadId",
    "CompleteMultipartUpload",
    completing.complete_multipart_upload,
    headers=(*CONDITIONS, *_BODY, "x-amz-checksum-type", completing.OBJECT_SIZE),
)

_serve("DELETE /b/k?tagging", "DeleteObjectTagging", tagging.delete_object_tagging)
_serve("DELETE /b/k?uploadId", "AbortMultipartUpload", multipart.abort_multipart_upload)
_serve("DELETE /b/k", "DeleteObject", deleting.delete_object, headers=(*CONDITIONS, *DELETE_CONDITIONS))


def route(request: Request) -> Route:
    query, headers = request.query, request.headers
    resource = Resource.OBJECT if request.key else Resource.BUCKET if request.bucket else Resource.SERVICE
    for found in _ROUTES.get((request.method, resource), ()):
        if (not found.selector or found.selector in query) and (not found.copies or COPY_SOURCE in headers):
            break
    else:
        raise not_implemented(f"{request.method} on a {resource.name.lower()} with these parameters")
    for name, value in query.items():
        if name not in found.parameters and (name, value) != ("versionId", "null"):
            raise not_implemented(f"the parameter {shown(name)}")
    for name, value in headers.items():
        if name.startswith(_MEANINGFUL) and name not in found.headers:
            is_metadata = name.startswith(META) and META in found.headers
            if not (is_metadata or value in HARMLESS_VALUES.get(name, ())):
                what = f"{name}: {value}" if name in HARMLESS_VALUES else name  # A value may be a key for encryption.
                raise not_implemented(f"the header {shown(what)} in {found.name}")
    return found


def is_form(request: Request) -> bool:
    """Whether a browser is posting a file. All that such a request asks for must be in its fields."""
    if request.method != "POST" or not request.bucket or request.key or request.query:
        return False
    if asking := [name for name in request.headers if name.startswith((*_MEANINGFUL, "content-md5"))]:
        raise not_implemented(f"the header {shown(asking[0])} with a form")
    return True
