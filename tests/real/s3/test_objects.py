"""Buckets and objects through boto3, and as the other fronts see them."""

import hashlib
import http.client
import zlib
from base64 import b64encode
from email.header import decode_header, make_header
from random import Random

import pytest

import tdfs
from tdfs import limits
from tests.real.s3.gateways import contents_of, keys_in, refused

LARGE = Random(1).randbytes(2 * limits.MIB + 12345)


@pytest.fixture
def files(cluster):
    with tdfs.sync.connect(cluster.seeds) as fs:
        yield fs


@pytest.mark.parametrize("size", [0, 5, limits.INLINE_BYTES, limits.INLINE_BYTES + 1, limits.MIB, len(LARGE)])
def test_an_object_is_the_file_of_its_name_and_its_etag_is_its_md5(s3, gateways, bucket, files, size):
    etag = s3.put_object(Bucket=bucket, Key="d/k", Body=LARGE[:size])["ETag"]
    got = gateways[1].client().get_object(Bucket=bucket, Key="d/k")
    assert got["Body"].read() == files.get(f"{bucket}/d/k") == LARGE[:size]
    assert etag == got["ETag"] == f'"{hashlib.md5(LARGE[:size]).hexdigest()}"'
    assert got["ChecksumCRC32"] == b64encode(zlib.crc32(LARGE[:size]).to_bytes(4)).decode()


def test_every_change_by_another_front_gives_a_new_etag(s3, bucket, files):
    name, etags = f"{bucket}/k", [s3.put_object(Bucket=bucket, Key="k", Body=b"one", ContentType="a/b")["ETag"]]
    attrs = files.stat(name).attrs
    changes = [
        lambda: files.put(name, "two"),
        lambda: files.append(name, "!"),
        lambda: files.write(name, 0, "x"),
        lambda: files.truncate(name, 3),
        lambda: files.put(name, "six", attrs=attrs),
        lambda: (files.delete(name), files.create(name, "ten", attrs=attrs)),
    ]
    for change in changes:
        change()
        got = s3.get_object(Bucket=bucket, Key="k")
        assert (got["Body"].read(), got["ContentType"]) == (files.get(name), "a/b")
        assert got["ETag"] not in etags and got["ETag"].endswith('-1"') and "ChecksumCRC32" not in got
        assert s3.list_objects_v2(Bucket=bucket)["Contents"][0]["ETag"] == got["ETag"]
        etags.append(got["ETag"])
    files.create(f"{bucket}/other", "different", attrs=attrs)
    assert s3.head_object(Bucket=bucket, Key="other")["ETag"] not in etags


def test_attributes_from_another_front_cannot_break_a_response(gateway, bucket, files):
    hostile = "a\r\nx-injected: yes\r\n\r\n€"
    attrs = {"s3.manifest": '{"etag": "\\r\\n"}', "s3.header.content-type": hostile, "s3.header.x-injected": "yes"}
    files.create(f"{bucket}/deep", attrs={"s3.manifest": '{"x":' + "[" * 8000, "s3.version": "1"})
    assert gateway.call("GET", f"/{bucket}").status == 200
    attrs["s3.version"] = "1"
    files.create(f"{bucket}/k", "hello", attrs=attrs | {"s3.meta.note": hostile, "s3.meta.a: b\r\nx-injected": "yes"})
    answer = gateway.call("GET", f"/{bucket}/k")
    assert (answer.status, answer.body, answer.headers["x-injected"]) == (200, b"hello", None)
    assert str(make_header(decode_header(answer.headers["x-amz-meta-note"]))) == hostile


def test_directories_are_buckets_and_markers(s3, name, files):
    files.create(f"{name}/made/by/tdfs", "x")
    files.mkdir(f"{name}/empty")
    files.create(f"{name}-file")
    s3.put_object(Bucket=name, Key="folder/")
    assert [it["Name"] for it in s3.list_buckets(Prefix=name)["Buckets"]] == [name]
    assert keys_in(s3, name) == ["empty/", "folder/", "made/by/tdfs"]
    assert files.stat(f"{name}/folder").is_directory
    with refused(404, "404"):
        s3.head_object(Bucket=name, Key="made/")
    with refused(409, "BucketAlreadyExists"):
        s3.create_bucket(Bucket=f"{name}-file")


def test_creating_an_implied_bucket_makes_it_last(s3, name, files):
    files.create(f"{name}/k")
    s3.create_bucket(Bucket=name)
    files.delete(f"{name}/k")
    assert keys_in(s3, name) == []


def test_a_put_makes_a_leased_file_permanent(s3, bucket, files):
    files.create(f"{bucket}/k", ttl=3600)
    s3.put_object(Bucket=bucket, Key="k")
    assert not files.stat(f"{bucket}/k").leased


def test_a_bucket_is_created_listed_in_pages_and_deleted(s3, name):
    names = [name, f"{name}-b", f"{name}z"]
    for it in names:
        s3.create_bucket(Bucket=it, CreateBucketConfiguration={"LocationConstraint": "eu-west-1"})
    pages = s3.get_paginator("list_buckets").paginate(Prefix=name, PaginationConfig={"PageSize": 2})
    assert [[it["Name"] for it in page["Buckets"]] for page in pages] == [names[:2], names[2:]]
    assert s3.get_bucket_location(Bucket=names[0])["LocationConstraint"] == "eu-west-1"
    s3.put_object(Bucket=names[0], Key="a//b")
    with refused(409, "BucketNotEmpty"):
        s3.delete_bucket(Bucket=names[0])
    s3.delete_bucket(Bucket=names[1])
    with refused(404, "NoSuchBucket"):
        s3.put_object(Bucket=names[1], Key="k")
    for bad in ("ab", "Upper", "a..b", "192.168.0.1", "a" * 64, "-ab"):
        with refused(400, "InvalidBucketName"):
            s3.create_bucket(Bucket=bad)


def test_a_bucket_may_be_named_by_the_host(gateway, s3, bucket):
    host = {"Host": f"{bucket}.localhost:{gateway.port}"}
    assert gateway.call("PUT", "/d/k", b"hello", host).status == 200
    assert b"<Key>d/k</Key>" in gateway.call("GET", "/", b"", host).body
    assert contents_of(s3, bucket, "d/k") == b"hello"


@pytest.mark.parametrize(
    ("asked", "span"),
    [
        ("bytes=0-0", slice(0, 1)),
        ("bytes=1048570-1048580", slice(1048570, 1048581)),
        ("bytes=5-", slice(5, len(LARGE))),
        ("bytes=-7", slice(len(LARGE) - 7, len(LARGE))),
        ("bytes=2000000-99999999999999999999", slice(2000000, len(LARGE))),
    ],
)
def test_a_range_gets_its_bytes(s3, bucket, asked, span):
    s3.put_object(Bucket=bucket, Key="k", Body=LARGE)
    got = s3.get_object(Bucket=bucket, Key="k", Range=asked)
    assert (got["Body"].read(), got["ContentRange"]) == (
        LARGE[span],
        f"bytes {span.start}-{span.stop - 1}/{len(LARGE)}",
    )


def test_other_ranges_get_the_whole_object_or_an_error(gateway, s3, bucket):
    etag = s3.put_object(Bucket=bucket, Key="k", Body=b"hello")["ETag"]
    for headers in ({"Range": "bytes=3-1"}, {"Range": "bytes=0-1,3-4"}, {"Range": "bytes=1-2", "If-Range": '"old"'}):
        assert gateway.call("GET", f"/{bucket}/k", b"", headers)[::2] == (200, b"hello")
    assert gateway.call("GET", f"/{bucket}/k", b"", {"Range": "bytes=1-2", "If-Range": etag})[::2] == (206, b"el")
    for beyond in ("bytes=5-", "bytes=-0"):
        assert gateway.call("GET", f"/{bucket}/k", b"", {"Range": beyond}).error == (416, "InvalidRange")


def test_a_download_keeps_its_version_while_the_object_is_replaced(s3, bucket):
    s3.put_object(Bucket=bucket, Key="k", Body=LARGE * 8)
    body = s3.get_object(Bucket=bucket, Key="k")["Body"]
    start = body.read(10)
    s3.put_object(Bucket=bucket, Key="k", Body=b"new")
    assert start + body.read() == LARGE * 8


def test_headers_metadata_and_tags_come_back_and_can_be_overridden(s3, bucket):
    described = {"CacheControl": "no-store", "ContentDisposition": 'attachment; filename="a b"', "ContentType": "a/b"}
    described |= {"ContentEncoding": "gzip", "ContentLanguage": "eo", "Metadata": {"a_b": "<&>  x", "empty": ""}}
    s3.put_object(Bucket=bucket, Key="k", Tagging="%3Cb%3E=%C3%A9&plain", **described)
    before = s3.head_object(Bucket=bucket, Key="k")
    assert {name: before[name] for name in described} == described
    tags = s3.get_object_tagging(Bucket=bucket, Key="k")["TagSet"]
    assert tags == [{"Key": "<b>", "Value": "é"}, {"Key": "plain", "Value": ""}]
    s3.put_object_tagging(Bucket=bucket, Key="k", Tagging={"TagSet": [{"Key": "one", "Value": "1"}]})
    after = s3.get_object(Bucket=bucket, Key="k", ResponseContentType="c/d")
    assert (after["TagCount"], after["ContentType"], after["Metadata"]) == (1, "c/d", described["Metadata"])
    assert (after["ETag"], after["LastModified"]) == (before["ETag"], before["LastModified"])
    s3.delete_object_tagging(Bucket=bucket, Key="k")
    assert s3.get_object_tagging(Bucket=bucket, Key="k")["TagSet"] == []
    with refused(400, "InvalidArgument"):
        s3.get_object(Bucket=bucket, Key="k", ResponseContentType="a\r\nx-injected: yes")


def test_the_longest_key_takes_the_most_metadata_and_tags_and_no_more(s3, bucket):
    key, metadata = "k" * limits.S3_KEY_BYTES, {"m": "v" * (limits.S3_METADATA_BYTES - 1)}
    tags = [f"{n}" * limits.S3_TAG_KEY_CHARACTERS + "=" + "v" * limits.S3_TAG_VALUE_CHARACTERS for n in range(10)]
    s3.put_object(Bucket=bucket, Key=key, Metadata=metadata, Tagging="&".join(tags), ContentType="text/plain")
    got = s3.get_object(Bucket=bucket, Key=key)
    assert (got["Metadata"], got["TagCount"], keys_in(s3, bucket)) == (metadata, limits.S3_TAGS, [key])
    for code, excess in [
        ("KeyTooLongError", {"Key": key + "k"}),
        ("MetadataTooLarge", {"Metadata": metadata | {"n": ""}}),
        ("MetadataTooLarge", {"ContentDisposition": "x" * limits.ATTRS_BYTES}),
        ("InvalidTag", {"Tagging": "&".join([*tags, "eleventh"])}),
        ("InvalidTag", {"Tagging": tags[0] + "v"}),
        ("InvalidTag", {"Tagging": "a=1&a=2"}),
    ]:
        with refused(400, code):
            s3.put_object(**{"Bucket": bucket, "Key": "other", **excess})
    assert keys_in(s3, bucket) == [key]


def test_a_copy_keeps_or_replaces_what_describes_its_source(s3, bucket, files):
    etag = s3.put_object(Bucket=bucket, Key="a ?+é", Body=LARGE, Metadata={"a": "1"}, Tagging="t=1")["ETag"]
    source = {"Bucket": bucket, "Key": "a ?+é"}
    assert s3.copy_object(Bucket=bucket, Key="b", CopySource=source)["CopyObjectResult"]["ETag"] == etag
    replacing = {"Metadata": {"b": "2"}, "MetadataDirective": "REPLACE", "TaggingDirective": "REPLACE"}
    s3.copy_object(Bucket=bucket, Key="c", CopySource=source, ChecksumAlgorithm="SHA256", **replacing)
    kept, replaced = (s3.get_object(Bucket=bucket, Key=key) for key in "bc")
    assert (kept["Body"].read(), kept["ETag"], kept["Metadata"], kept["TagCount"]) == (LARGE, etag, {"a": "1"}, 1)
    assert (replaced["ETag"], replaced["Metadata"], replaced.get("TagCount")) == (etag, {"b": "2"}, None)
    assert replaced["ChecksumSHA256"] == b64encode(hashlib.sha256(LARGE).digest()).decode()
    files.create(f"{bucket}/foreign", LARGE)
    assert s3.copy_object(Bucket=bucket, Key="d", CopySource=f"{bucket}/foreign")["CopyObjectResult"]["ETag"] == etag


def test_a_batch_deletes_the_most_keys_and_reports_each(s3, bucket):
    keys = [f"{n:04}<&\r>" + "k" * (limits.S3_KEY_BYTES - 8) for n in range(limits.S3_PAGE_KEYS)]
    for key in keys[:3]:
        s3.put_object(Bucket=bucket, Key=key)
    objects = [{"Key": keys[0], "ETag": "other"}, *({"Key": key} for key in keys[1:])]
    result = s3.delete_objects(Bucket=bucket, Delete={"Objects": objects})
    assert [it["Key"] for it in result["Deleted"]] == keys[1:]
    assert [(it["Key"], it["Code"]) for it in result["Errors"]] == [(keys[0], "PreconditionFailed")]
    with refused(400, "MalformedXML"):
        s3.delete_objects(Bucket=bucket, Delete={"Objects": [{"Key": key} for key in [*keys, "one more"]]})
    with refused(400, "MalformedXML"):
        s3.delete_objects(Bucket=bucket, Delete={"Objects": [{"Key": keys[0]}, {"Key": "k" * 100_000}]})
    assert keys_in(s3, bucket) == keys[:1]


@pytest.mark.parametrize(
    ("method", "query", "headers"),
    [
        *(("PUT", f"?{it}", {}) for it in ("acl", "retention", "legal-hold", "partNumber=1", "versionId=3", "new")),
        *(("GET", f"?{it}", {}) for it in ("acl", "torrent", "versionId=3")),
        *(("POST", f"?{it}", {}) for it in ("restore", "select&select-type=2")),
        ("DELETE", "?versionId=3", {}),
        ("PATCH", "", {}),
        ("PUT", "?acl", {"x-amz-acl": "public-read"}),
        ("PUT", "", {"x-amz-acl": "public-read"}),
        ("PUT", "", {"x-amz-grant-read": "id=x"}),
        ("PUT", "", {"x-amz-server-side-encryption": "AES256"}),
        ("PUT", "", {"x-amz-object-lock-mode": "COMPLIANCE"}),
        ("PUT", "", {"x-amz-storage-class": "GLACIER"}),
        ("PUT", "", {"x-amz-checksum-xxhash64": "AAAAAAAAAAA="}),
        ("PUT", "", {"x-amz-rename-source": "other"}),
        ("PUT", "", {"Content-Range": "bytes 0-2/9"}),
        ("PUT", "", {"x-amz-copy-source": "b/k", "x-amz-checksum-crc32": "AAAAAA=="}),
        ("PUT", "?tagging", {"If-Match": "*"}),
    ],
)
def test_anything_else_is_not_implemented_and_changes_nothing(gateway, s3, bucket, method, query, headers):
    s3.put_object(Bucket=bucket, Key="k", Body=b"kept")
    assert gateway.call(method, f"/{bucket}/k{query}", b"new", headers).error == (501, "NotImplemented")
    assert contents_of(s3, bucket, "k") == b"kept"


@pytest.mark.parametrize("method", ["GET", "PUT", "DELETE"])
def test_no_setting_of_a_bucket_passes_for_the_bucket_itself(gateway, s3, bucket, method):
    for setting in ("acl", "versioning", "encryption", "policy", "lifecycle", "cors", "tagging", "object-lock"):
        assert gateway.call(method, f"/{bucket}?{setting}").error == (http.client.NOT_IMPLEMENTED, "NotImplemented")
    assert keys_in(s3, bucket) == []
