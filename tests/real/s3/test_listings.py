"""Listings, compared with a sorted list of the keys."""

from concurrent.futures import ThreadPoolExecutor
from random import Random
from xml.etree import ElementTree

import pytest
import trio

from tdfs import limits
from tdfs.client.arguments import write_options
from tdfs.contents.edits import Kind
from tdfs.runtime.tasks import each
from tdfs.s3.storage.names import attrs_for_key, name_of
from tests.real.s3.gateways import contents_of, keys_in, refused

LONG = "é" * 200
ODD = [
    "a//b",
    "./x",
    "../x",
    "/lead",
    "a/./b",
    "a/",
    "a//",
    "a",
    "a/b",
    "a/b/",
    "a.b",
    "a0",
    "a b",
    "a+b",
    "a%2Fb",
    "/",
]
ODD += ["caf\u00e9", "cafe\u0301", "cafe\u0301/x", "tab\t", "nul\0", "\U0010ffff", "\uffff", "🌍/x", ".", "~"]
ODD += [".s3-keys", ".s3-keys/", ".s3-keys/a.2f.2fb", "x" * limits.S3_KEY_BYTES, "x" * (limits.S3_KEY_BYTES - 1)]
ODD += [f"{LONG}//{end}" for end in ("", "a", "b/c", "b/d", "c")]


def expected(keys, prefix, delimiter, after):
    entries = set()
    for key in keys:
        if key.startswith(prefix):
            head, found, _ = key[len(prefix) :].partition(delimiter) if delimiter else ("", "", "")
            entries.add((prefix + head + found, True) if found else (key, False))
    return sorted((it for it in entries if it[0].encode() > after.encode()), key=lambda it: it[0].encode())


def listed(s3, operation, bucket, size, **options):
    entries = []
    for page in s3.get_paginator(operation).paginate(Bucket=bucket, PaginationConfig={"PageSize": size}, **options):
        rows = [(it["Key"], False) for it in page.get("Contents", []) + page.get("Versions", [])]
        assert rows == sorted(rows) and len(rows) + len(page.get("CommonPrefixes", [])) <= size
        entries += sorted(rows + [(it["Prefix"], True) for it in page.get("CommonPrefixes", [])])
    return entries


def test_keys_that_are_no_names_stay_apart_and_list_in_the_order_of_their_bytes(s3, bucket):
    with ThreadPoolExecutor(8) as threads:
        list(threads.map(lambda key: s3.put_object(Bucket=bucket, Key=key, Body=key.encode()), ODD))
        assert list(threads.map(lambda key: contents_of(s3, bucket, key).decode(), ODD)) == ODD
    random = Random(1)
    forms = [("list_objects_v2", "StartAfter"), ("list_objects", "Marker"), ("list_object_versions", "KeyMarker")]
    for number in range(90):
        operation, start = forms[number % 3]
        prefix = random.choice(["", "", "a", "a/", "a//", ".", "cafe", "cafe\u0301", LONG, f"{LONG}//b", "x" * 1020])
        delimiter = random.choice(["", "/", "/", "//", "a", "."])
        after = random.choice(["", "", random.choice(ODD), random.choice(ODD)[:-1]])
        options = {"Prefix": prefix, "Delimiter": delimiter, start: after}
        entries = listed(s3, operation, bucket, random.choice([2, 7, 1000]), **options)
        assert entries == expected(ODD, prefix, delimiter, after), (operation, options)
    for key in ODD:
        s3.delete_object(Bucket=bucket, Key=key)
    s3.delete_bucket(Bucket=bucket)


@pytest.mark.parametrize("start", ["plain-", "odd//-", f"{LONG}//-"], ids=["plain", "escaped", "cut short"])
def test_pages_and_common_prefixes_hold_for_thousands_of_keys(cluster, s3, bucket, start):
    keys = ["a", *(f"{start}{number:04}" for number in range(2100)), "\uffff"]

    async def fill():
        async def create(key):
            options = write_options(Kind.CREATE, attrs=attrs_for_key(bucket, key, name := name_of(bucket, key)))
            await fs._executor.write(name, options, b"")

        async with cluster.connect() as fs:
            await each(create, keys, 128)

    trio.run(fill)
    assert len(keys_in(s3, bucket, MaxKeys=5000)) == limits.S3_PAGE_KEYS
    assert listed(s3, "list_objects_v2", bucket, 1000) == expected(keys, "", "", "")
    for delimiter in "-/":
        assert listed(s3, "list_objects_v2", bucket, 1000, Delimiter=delimiter) == expected(keys, "", delimiter, "")


def test_keys_stay_text_in_a_listing_that_is_not_encoded(gateway, s3, bucket):
    keys = sorted(["</Key><Key>x", "a&amp;b", "]]>", "cr\r\nlf", "'\""])
    for key in keys:
        s3.put_object(Bucket=bucket, Key=key)
    listing = ElementTree.fromstring(gateway.call("GET", f"/{bucket}").body)
    assert [it.text for it in listing.findall(".//{*}Key")] == keys


@pytest.mark.parametrize("options", [{"ContinuationToken": "?"}, {"MaxKeys": -1}, {"EncodingType": "other"}])
def test_a_bad_parameter_is_refused(s3, bucket, options):
    with refused(400, "InvalidArgument"):
        s3.list_objects_v2(Bucket=bucket, **options)
