"""Conditions, appends and renames, alone and in races across two gateways."""

from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from itertools import cycle
from threading import Barrier

import pytest
from botocore.exceptions import ClientError

import tdfs
from tests.real.harness import eventually
from tests.real.s3.gateways import contents_of, head_of, keys_in, receive, refused

RACERS = 6


@pytest.fixture
def race(gateways):
    """Calls a function with each racer's client and number at once. Returns each one's error code, or None."""
    clients = [gateway.client() for gateway, _ in zip(cycle(gateways), range(RACERS))]

    def race(function):
        def run(number):
            start.wait()
            try:
                function(clients[number], number)
            except ClientError as error:
                return error.response["Error"]["Code"]
            return None

        start = Barrier(RACERS)
        with ThreadPoolExecutor(RACERS) as threads:
            return list(threads.map(run, range(RACERS)))

    return race


def put(s3, bucket, key, body, **conditions):
    s3.put_object(Bucket=bucket, Key=key, Body=body, **conditions)


def copy(s3, bucket, key, body, **conditions):
    s3.put_object(Bucket=bucket, Key=body.hex(), Body=body)
    s3.copy_object(Bucket=bucket, Key=key, CopySource=f"{bucket}/{body.hex()}", **conditions)


def complete(s3, bucket, key, body, **conditions):
    upload = {"Bucket": bucket, "Key": key, "UploadId": s3.create_multipart_upload(Bucket=bucket, Key=key)["UploadId"]}
    parts = [{"PartNumber": 1, "ETag": s3.upload_part(PartNumber=1, Body=body, **upload)["ETag"]}]
    s3.complete_multipart_upload(MultipartUpload={"Parts": parts}, **upload, **conditions)


def rename(s3, bucket, key, body, **conditions):
    s3.put_object(Bucket=bucket, Key=body.hex(), Body=body)
    renamed = {f"Destination{name}": value for name, value in conditions.items()}
    s3.rename_object(Bucket=bucket, Key=key, RenameSource=body.hex(), **renamed)


@pytest.mark.parametrize("write", [put, copy, complete, rename])
def test_exactly_one_racer_meets_a_condition(s3, bucket, race, write):
    condition = {"IfNoneMatch": "*"}
    for round in range(4):
        bodies = [f"{round} {number}".encode() for number in range(RACERS)]
        codes = race(lambda client, it, bodies=bodies, given=condition: write(client, bucket, "k", bodies[it], **given))
        assert sorted(codes, key=str) == [None, *["PreconditionFailed"] * (RACERS - 1)]
        got = s3.get_object(Bucket=bucket, Key="k")
        assert got["Body"].read() == bodies[codes.index(None)]
        condition = {"IfMatch": got["ETag"]}


def test_exactly_one_racer_deletes_or_renames_an_object(s3, bucket, race):
    etag = s3.put_object(Bucket=bucket, Key="k", Body=b"x")["ETag"]
    codes = race(lambda client, it: client.rename_object(Bucket=bucket, Key=f"k{it}", RenameSource="k"))
    key = f"k{codes.index(None)}"
    assert (codes.count("NoSuchKey"), keys_in(s3, bucket)) == (RACERS - 1, [key])
    codes = race(lambda client, it: client.delete_object(Bucket=bucket, Key=key, IfMatch=etag))
    assert (codes.count(None), codes.count("NoSuchKey"), keys_in(s3, bucket)) == (1, RACERS - 1, [])


def test_racing_appends_each_land_at_their_offset_or_are_refused(s3, bucket, race):
    expected = b""
    for _ in range(4):
        size = len(expected)
        codes = race(lambda client, it, size=size: put(client, bucket, "k", b"<%d>" % it, WriteOffsetBytes=size))
        assert codes.count("InvalidWriteOffset") == RACERS - 1
        expected += b"<%d>" % codes.index(None)
    assert contents_of(s3, bucket, "k") == expected


def test_plain_puts_and_deletes_of_one_key_all_succeed_and_leave_a_true_etag(s3, bucket, race):
    def churn(client, number):
        for round in range(15):
            etags[body] = client.put_object(Bucket=bucket, Key="k", Body=(body := b"%d %d" % (number, round)))["ETag"]
            if number % 2 and round < 14:
                client.delete_object(Bucket=bucket, Key="k")

    etags = {}
    assert race(churn) == [None] * RACERS
    got = s3.get_object(Bucket=bucket, Key="k")
    assert etags[got["Body"].read()] == got["ETag"]


def test_a_condition_is_decided_when_the_body_has_come(cluster, gateway, s3, bucket):
    """The file is missing again by then, but at another version, which the ETag must still fit."""
    with tdfs.sync.connect(cluster.seeds) as fs:
        for key, status in [("created", 412), ("created and deleted", 200)]:
            target = f"/{bucket}/{key.replace(' ', '%20')}"
            headers = {"If-None-Match": "*", "Expect": "100-continue", "Content-Length": "4"}
            with gateway.connect() as sock:
                sock.sendall(head_of("PUT", target, gateway.sign("PUT", target, b"late", headers)))
                assert sock.recv(100).startswith(b"HTTP/1.1 100")
                fs.create(f"{bucket}/{key}", "early")
                if status == 200:
                    fs.delete(f"{bucket}/{key}")
                sock.sendall(b"late")
                assert (answer := receive(sock)).status == status
    assert contents_of(s3, bucket, "created") == b"early"
    assert contents_of(s3, bucket, "created and deleted", IfMatch=answer.headers["etag"]) == b"late"


def test_a_read_and_the_source_of_a_copy_have_the_same_conditions(s3, bucket):
    s3.put_object(Bucket=bucket, Key="k", Body=b"x")
    head = s3.head_object(Bucket=bucket, Key="k")
    etag, at, before = head["ETag"], head["LastModified"], head["LastModified"] - timedelta(seconds=1)
    for status, conditions in [
        (200, {"IfMatch": f'"other", {etag}', "IfUnmodifiedSince": before}),
        (200, {"IfNoneMatch": '"other"', "IfModifiedSince": at}),
        (200, {"IfModifiedSince": before, "IfUnmodifiedSince": at}),
        (304, {"IfNoneMatch": f"W/{etag}"}),
        (304, {"IfModifiedSince": at}),
        (412, {"IfMatch": '"other"', "IfNoneMatch": etag}),
        (412, {"IfUnmodifiedSince": before}),
    ]:
        copying = {"Bucket": bucket, "Key": "c", "CopySource": f"{bucket}/k"}
        copying |= {f"CopySource{name}": value for name, value in conditions.items()}
        if status == 200:
            assert contents_of(s3, bucket, "k", **conditions) == b"x"
            assert s3.copy_object(**copying)["CopyObjectResult"]["ETag"] == etag
            continue
        with refused(status, "304" if status == 304 else "PreconditionFailed"):
            s3.get_object(Bucket=bucket, Key="k", **conditions)
        with refused(412, "PreconditionFailed"):
            s3.copy_object(**copying)


def test_a_write_with_a_date_or_a_size_is_refused_unless_that_holds(gateway, s3, bucket):
    s3.put_object(Bucket=bucket, Key="k", Body=b"kept")
    target, long_ago = f"/{bucket}/k", "Sat, 29 Oct 1994 19:43:31 GMT"
    assert gateway.call("PUT", target, b"x", {"If-Unmodified-Since": long_ago}).error == (412, "PreconditionFailed")
    assert gateway.call("PUT", target, b"x", {"If-Unmodified-Since": "soon"}).error == (400, "InvalidArgument")
    for conditions in ({"IfMatchSize": 5}, {"IfMatchLastModifiedTime": long_ago}, {"IfMatch": '"other"'}):
        with refused(412, "PreconditionFailed"):
            s3.delete_object(Bucket=bucket, Key="k", **conditions)
    time = s3.head_object(Bucket=bucket, Key="k")["LastModified"]
    s3.delete_object(Bucket=bucket, Key="k", IfMatchSize=4, IfMatchLastModifiedTime=time)
    assert keys_in(s3, bucket) == []


def test_an_append_keeps_the_metadata_and_changes_the_etag(s3, bucket):
    first = s3.put_object(Bucket=bucket, Key="k", Body=b"one", Metadata={"a": "1"}, WriteOffsetBytes=0)
    second = s3.put_object(Bucket=bucket, Key="k", Body=b"x" * 100_000, WriteOffsetBytes=3, IfMatch=first["ETag"])
    got = s3.get_object(Bucket=bucket, Key="k")
    assert (got["Body"].read(), got["Metadata"], second["Size"]) == (b"one" + b"x" * 100_000, {"a": "1"}, 100_003)
    assert first["ETag"] != second["ETag"] == got["ETag"]
    with refused(404, "NoSuchKey"):
        s3.put_object(Bucket=bucket, Key="missing", Body=b"x", WriteOffsetBytes=3)
    with refused(400, "EntityTooSmall"):
        s3.put_object(Bucket=bucket, Key="k", WriteOffsetBytes=100_003)


@pytest.mark.parametrize("source", ["a%20b", "/a%20b", "{}/a%20b", "/{}/a%20b"])
def test_a_rename_keeps_all_that_describes_the_object(s3, bucket, source):
    etag = s3.put_object(Bucket=bucket, Key="a b", Body=b"x" * 100_000, Metadata={"a": "1"}, Tagging="t=1")["ETag"]
    renaming = {"Bucket": bucket, "Key": "to//there", "RenameSource": source.format(bucket)}
    with refused(412, "PreconditionFailed"):
        s3.rename_object(SourceIfNoneMatch=etag, **renaming)
    for _ in range(2):
        s3.rename_object(SourceIfMatch=etag, ClientToken="once", **renaming)
    with refused(400, "IdempotencyParameterMismatch"):
        s3.rename_object(ClientToken="once", **renaming | {"RenameSource": "other"})
    got = s3.get_object(Bucket=bucket, Key="to//there")
    assert (got["Body"].read(), got["ETag"], got["Metadata"], got["TagCount"]) == (b"x" * 100_000, etag, {"a": "1"}, 1)
    assert keys_in(s3, bucket) == ["to//there"]


@pytest.mark.parametrize(
    ("headers", "rival"),
    [({"If-None-Match": "*"}, 412), ({"x-amz-write-offset-bytes": "0"}, 400)],
    ids=["put", "append"],
)
def test_a_retry_of_a_write_that_took_effect_succeeds_and_a_rival_does_not(gateways, s3, bucket, headers, rival):
    def send(gateway, invocation, body=b"once"):
        return gateway.call("PUT", f"/{bucket}/k", body, headers | {"amz-sdk-invocation-id": invocation}).status

    assert [send(gateways[0], "mine"), send(gateways[1], "mine")] == [200, 200]
    assert [send(gateways[1], "theirs"), send(gateways[1], "mine", b"other")] == [rival, 400]
    assert contents_of(s3, bucket, "k") == b"once"


def test_a_retry_is_known_even_after_other_writes(gateways, s3, bucket):
    def send(method, invocation, body, headers):
        answers = [
            it.call(method, f"/{bucket}/k", body, headers | {"amz-sdk-invocation-id": invocation}) for it in gateways
        ]
        assert answers[0].headers["etag"] == answers[1].headers["etag"]
        return [it.status for it in answers]

    calls = [
        ("PUT", "create", b"0", {"If-None-Match": "*"}),
        *(("PUT", "one id for two calls", b"x", {"x-amz-write-offset-bytes": offset}) for offset in "12"),
        ("DELETE", "delete", b"", {"x-amz-if-match-size": "3"}),
    ]
    for _ in range(2):
        assert [send(*call) for call in calls] == [[200, 200]] * 3 + [[204, 204]]
        assert keys_in(s3, bucket) == []
    s3.put_object(Bucket=bucket, Key="k", Body=b"new")
    assert (send(*calls[-1]), contents_of(s3, bucket, "k")) == ([204, 204], b"new")


@pytest.mark.parametrize("key", ["{}/a", "/a"])
def test_a_rename_whose_source_could_be_either_of_two_objects_is_refused(s3, bucket, key):
    for it in ("a", key := key.format(bucket)):
        s3.put_object(Bucket=bucket, Key=it)
    with refused(400, "InvalidRequest"):
        s3.rename_object(Bucket=bucket, Key="moved", RenameSource=key)
    s3.rename_object(Bucket=bucket, Key="moved", RenameSource=f"/{bucket}/{key}")
    assert keys_in(s3, bucket) == ["a", "moved"]


def test_a_rename_never_makes_a_key_older(s3, bucket):
    def time_of_put(key):
        s3.put_object(Bucket=bucket, Key=key)
        return s3.head_object(Bucket=bucket, Key=key)["LastModified"]

    older = time_of_put("older")
    newer = eventually(lambda: (it := time_of_put("k")) > older and it)
    s3.rename_object(Bucket=bucket, Key="k", RenameSource="older")
    assert s3.head_object(Bucket=bucket, Key="k")["LastModified"] >= newer
