"""Multipart uploads, and the reserved files in which they lie."""

import hashlib
from base64 import b64encode
from random import Random

import pytest
import trio
from awscrt import checksums
from botocore.exceptions import ConnectionClosedError, ResponseStreamingError

import tdfs
from tdfs import limits
from tdfs.client.reading.listing import list_files
from tests.real.harness import eventually
from tests.real.s3.gateways import altered, contents_of, keys_in, new_key, refused

PIECES = [Random(1).randbytes(limits.S3_SMALLEST_PART), b"the last part"]
DIGESTS = {
    "CRC32": lambda data: checksums.crc32(data).to_bytes(4),
    "CRC32C": lambda data: checksums.crc32c(data).to_bytes(4),
    "CRC64NVME": lambda data: checksums.crc64nvme(data).to_bytes(8),
    "SHA1": lambda data: hashlib.sha1(data).digest(),
    "SHA256": lambda data: hashlib.sha256(data).digest(),
}


def begin(s3, bucket, key="k", **options):
    return {
        "Bucket": bucket,
        "Key": key,
        "UploadId": s3.create_multipart_upload(Bucket=bucket, Key=key, **options)["UploadId"],
    }


def send(s3, upload, number, body, **options):
    return {"PartNumber": number, "ETag": s3.upload_part(PartNumber=number, Body=body, **upload, **options)["ETag"]}


def finish(s3, upload, parts, **options):
    return s3.complete_multipart_upload(MultipartUpload={"Parts": parts}, **upload, **options)


def reserved_files(cluster, upload):
    """Return the kinds of the reserved files that an upload has."""

    async def kinds():
        async with cluster.connect() as fs:
            names = [info.name async for info in list_files(fs._session, "./s3/", reserved=True)]
        return [name.split("/")[2] for name in names if upload["UploadId"] in name]

    return trio.run(kinds)


def test_one_upload_goes_through_two_gateways_and_shows_only_at_its_end(cluster, gateways, s3, bucket):
    other, upload = gateways[1].client(), begin(s3, bucket, ContentType="a/b", Tagging="t=1")
    parts = [send(other, upload, 3, PIECES[0]), send(s3, upload, limits.S3_PARTS, PIECES[1])]
    send(s3, upload, 5, b"left out")
    assert keys_in(s3, bucket) == []
    assert not any(it.name.startswith("./") for it in tdfs_listing(cluster))
    page = other.list_parts(PartNumberMarker=3, MaxParts=1, **upload)
    assert ([it["PartNumber"] for it in page["Parts"]], page["IsTruncated"]) == ([5], True)

    etag = hashlib.md5(b"".join(hashlib.md5(it).digest() for it in PIECES)).hexdigest()
    assert finish(other, upload, parts)["ETag"] == finish(s3, upload, parts)["ETag"] == f'"{etag}-2"'
    got = s3.get_object(Bucket=bucket, Key="k")
    assert (got["Body"].read(), got["ContentType"], got["TagCount"]) == (b"".join(PIECES), "a/b", 1)
    s3.rename_object(Bucket=bucket, Key="moved", RenameSource="k")
    assert [contents_of(s3, bucket, "moved", PartNumber=number) for number in (1, 2)] == PIECES
    assert reserved_files(cluster, upload) == ["part-lists"]


def tdfs_listing(cluster):
    with tdfs.sync.connect(cluster.seeds) as fs:
        return [*fs.list(""), *fs.list("", one_level=True), *fs.list("./"), *fs.list(".", snapshot=True)]


@pytest.mark.parametrize(
    ("algorithm", "kind"),
    [
        *((it, "FULL_OBJECT") for it in DIGESTS if "CRC" in it),
        *((it, "COMPOSITE") for it in ("CRC32", "SHA1", "SHA256")),
    ],
)
def test_the_checksums_of_parts_combine(s3, bucket, algorithm, kind):
    digest, field = DIGESTS[algorithm], f"Checksum{algorithm}"
    upload = begin(s3, bucket, ChecksumAlgorithm=algorithm, ChecksumType=kind)
    parts = [send(s3, upload, number, it, ChecksumAlgorithm=algorithm) for number, it in enumerate(PIECES, 1)]
    whole = b64encode(digest(b"".join(PIECES if kind == "FULL_OBJECT" else map(digest, PIECES)))).decode()
    with refused(400, "BadDigest"):
        finish(s3, upload, parts, **{field: b64encode(digest(b"other")).decode()})
    assert finish(s3, upload, parts, **{field: whole})[field] == whole + "-2" * (kind == "COMPOSITE")
    described = s3.get_object_attributes(Bucket=bucket, Key="k", ObjectAttributes=["ObjectParts"])["ObjectParts"]
    assert [it[field] for it in described["Parts"]] == [b64encode(digest(it)).decode() for it in PIECES]


def test_a_completion_that_is_refused_leaves_the_upload_open(s3, bucket):
    upload = begin(s3, bucket)
    short, long, last = (send(s3, upload, n, it) for n, it in enumerate([PIECES[0][1:], *PIECES], 1))
    for code, parts, options in [
        ("EntityTooSmall", [short, last], {}),
        ("InvalidPartOrder", [last, long], {}),
        ("InvalidPart", [long | {"ETag": last["ETag"]}], {}),
        ("InvalidPart", [long | {"PartNumber": 4}], {}),
        ("InvalidPart", [last | {"ChecksumCRC32": "AAAAAA=="}], {}),
        ("InvalidRequest", [last], {"MpuObjectSize": 1}),
    ]:
        with refused(400, code):
            finish(s3, upload, parts, **options)
    with refused(404, "NoSuchUpload"):
        finish(s3, upload | {"Key": "another"}, [last])
    with refused(400, "InvalidArgument"):
        send(s3, upload, limits.S3_PARTS + 1, b"")
    finish(s3, upload, [long, last])
    assert contents_of(s3, bucket, "k") == b"".join(PIECES)


def test_a_part_is_copied_from_a_range(s3, bucket):
    s3.put_object(Bucket=bucket, Key="source", Body=b"".join(PIECES))
    upload = begin(s3, bucket)
    copying = {"CopySource": f"{bucket}/source", "PartNumber": 1, **upload}
    with refused(412, "PreconditionFailed"):
        s3.upload_part_copy(CopySourceIfMatch='"other"', **copying)
    etag = s3.upload_part_copy(CopySourceRange=f"bytes=4-{limits.S3_SMALLEST_PART + 3}", **copying)["CopyPartResult"][
        "ETag"
    ]
    finish(s3, upload, [{"PartNumber": 1, "ETag": etag}, send(s3, upload, 2, b"!")])
    assert contents_of(s3, bucket, "k") == PIECES[0][4:] + b"the !"


def test_uploads_are_listed_by_key_and_age_and_go_when_aborted_or_with_their_bucket(cluster, s3, bucket):
    uploads = [begin(s3, bucket, key) for key in ("b", "d/1", "a//", "b", "d/2", "e")]
    send(s3, uploads[0], 1, b"x")
    pages = s3.get_paginator("list_multipart_uploads").paginate(Bucket=bucket, PaginationConfig={"PageSize": 2})
    in_order = sorted(uploads, key=lambda it: it["Key"])
    assert [it["UploadId"] for page in pages for it in page["Uploads"]] == [it["UploadId"] for it in in_order]
    page = s3.list_multipart_uploads(Bucket=bucket, Delimiter="/", KeyMarker="a/")
    assert ([it["Key"] for it in page["Uploads"]], page["CommonPrefixes"]) == (["b", "b", "e"], [{"Prefix": "d/"}])
    s3.abort_multipart_upload(**uploads[0])
    with refused(404, "NoSuchUpload"):
        send(s3, uploads[0], 1, b"x")
    s3.delete_bucket(Bucket=bucket)
    assert reserved_files(cluster, uploads[0]) == reserved_files(cluster, uploads[1]) == []


def test_an_abandoned_upload_expires_without_any_gateway_and_a_finished_one_stays(cluster, new_gateway, s3, bucket):
    hasty = new_gateway(cluster, new_key(cluster), "--upload-expiry", 6)
    finished, abandoned = begin(client := hasty.client(), bucket), begin(client, bucket)
    finish(client, finished, [send(client, finished, 1, b"kept")])
    send(client, abandoned, 1, b"lost")
    hasty.close()
    eventually(lambda: not reserved_files(cluster, abandoned))
    assert contents_of(s3, bucket, "k", PartNumber=1) == b"kept"


def test_the_sweep_deletes_only_the_part_lists_of_objects_that_are_gone(cluster, new_gateway, s3, bucket):
    uploads = [begin(s3, bucket, key) for key in ("renamed", "replaced", "deleted")]
    for upload in uploads:
        finish(s3, upload, [send(s3, upload, 1, b"part")])
    s3.rename_object(Bucket=bucket, Key="k", RenameSource="renamed")
    s3.put_object(Bucket=bucket, Key="replaced")
    cluster.tdfs("delete", f"{bucket}/deleted").ok()
    new_gateway(cluster, None, program=altered(S3_SWEEP_SECONDS=0.2))
    eventually(lambda: [reserved_files(cluster, it) for it in uploads[1:]] == [[], []])
    assert contents_of(s3, bucket, "k", PartNumber=1) == b"part"


def test_a_slow_copy_sends_spaces_and_then_its_result_or_breaks_off(cluster, gateway, new_gateway, s3, bucket):
    slow = new_gateway(cluster, gateway.key, program=altered(S3_SLOW_COPY_BYTES=1, S3_SLOW_COPY_SECONDS=0))
    upload = begin(client := slow.client(), bucket)
    parts = [send(client, upload, 1, PIECES[0])]
    with pytest.raises((ConnectionClosedError, ResponseStreamingError)):
        finish(client, upload, [{"PartNumber": 1, "ETag": "other"}])
    assert finish(client, upload, parts)["ResponseMetadata"]["HTTPHeaders"]["transfer-encoding"] == "chunked"
    answer = slow.call("PUT", f"/{bucket}/copy", b"", {"x-amz-copy-source": f"{bucket}/k"})
    assert b"?>\n " in answer.body and hashlib.md5(PIECES[0]).hexdigest().encode() in answer.body
    assert contents_of(s3, bucket, "copy") == PIECES[0]
