"""Signatures, bodies and the limits of HTTP. Whatever is refused stores nothing."""

import hashlib
import hmac
import socket
import zlib
from base64 import b64encode
from contextlib import ExitStack, suppress
from datetime import UTC, datetime, timedelta

import pytest
import urllib3

from tdfs import limits
from tests.real.harness import eventually
from tests.real.s3.gateways import Key, altered, contents_of, head_of, keys_in, receive, refused

BODY = bytes(range(256)) * 5000
SIZE = len(BODY)
CRC32 = b64encode(zlib.crc32(BODY).to_bytes(4)).decode()
SIGNED_CHUNKS = "STREAMING-AWS4-HMAC-SHA256-PAYLOAD"


def is_closed(sock):
    """Whether the gateway has closed the connection. It waits for a moment at most."""
    sock.settimeout(0.05)
    try:
        return sock.recv(1) == b""
    except TimeoutError:
        return False
    except ConnectionError:
        return True


def put_in_chunks(gateway, target, mode, *, crc32=None, size=SIZE, alter=lambda body: body):
    """Frame and sign a body as the documentation of S3 describes it."""

    def signature(kind, *digests):
        nonlocal previous
        text = "\n".join([f"AWS4-HMAC-SHA256-{kind}", headers["X-Amz-Date"], scope, previous, *digests])
        return (previous := hmac.new(key, text.encode(), "sha256").hexdigest())

    headers = {"Content-Encoding": "aws-chunked", "x-amz-decoded-content-length": str(size)}
    headers = gateway.sign(
        "PUT", target, b"", headers | ({"x-amz-trailer": "x-amz-checksum-crc32"} if crc32 else {}), mode
    )
    scope, previous = f"{headers['X-Amz-Date'][:8]}/us-east-1/s3/aws4_request", headers["Authorization"][-64:]
    key, body, signed = f"AWS4{gateway.key.secret_key}".encode(), b"", mode.startswith(SIGNED_CHUNKS)
    for part in scope.split("/"):
        key = hmac.digest(key, part.encode(), "sha256")
    for chunk in [*(BODY[at : at + 70_000] for at in range(0, len(BODY), 70_000)), b""]:
        digests = hashlib.sha256().hexdigest(), hashlib.sha256(chunk).hexdigest()
        extension = f";chunk-signature={signature('PAYLOAD', *digests)}" if signed else ""
        body += f"{len(chunk):x}{extension}\r\n".encode() + chunk + (b"\r\n" if chunk else b"")
    if crc32:
        body += (trailer := f"x-amz-checksum-crc32:{crc32}".encode()) + b"\r\n"
        if signed:
            digest = hashlib.sha256(trailer + b"\n").hexdigest()
            body += f"x-amz-trailer-signature:{signature('TRAILER', digest)}\r\n".encode()
    return gateway.send("PUT", target, alter(body + b"\r\n"), headers)


@pytest.mark.parametrize("mode", [SIGNED_CHUNKS, f"{SIGNED_CHUNKS}-TRAILER", "STREAMING-UNSIGNED-PAYLOAD-TRAILER"])
def test_a_body_in_chunks_is_stored_only_if_it_is_whole_and_unaltered(gateway, s3, bucket, mode):
    target, crc32 = f"/{bucket}/k", CRC32 if mode.endswith("TRAILER") else None
    altered_code = "SignatureDoesNotMatch" if mode.startswith(SIGNED_CHUNKS) else "BadDigest"
    for code, options in [
        (altered_code, {"alter": lambda body: body.replace(b"\x01\x02", b"\x02\x01", 1)}),
        ("IncompleteBody", {"alter": lambda body: body[: len(body) - 2000]}),
        ("IncompleteBody", {"size": len(BODY) + 1}),
        ("IncompleteBody", {"size": len(BODY) - 1}),
        *[("BadDigest", {"crc32": "AAAAAA=="})] * bool(crc32),
        *[("MalformedTrailerError", {"alter": lambda body: body[: body.rindex(b"x-amz-checksum")]})] * bool(crc32),
    ]:
        assert put_in_chunks(gateway, target, mode, **{"crc32": crc32, **options}).error[1] == code
    assert keys_in(s3, bucket) == []
    assert put_in_chunks(gateway, target, mode, crc32=crc32).status == 200
    got = s3.get_object(Bucket=bucket, Key="k")
    assert (got["Body"].read(), got.get("ChecksumCRC32"), got.get("ContentEncoding")) == (BODY, crc32, None)


@pytest.mark.parametrize("body", [b"small", BODY], ids=["small", "large"])
def test_a_wrong_checksum_stores_nothing(gateway, s3, bucket, body):
    s3.put_object(Bucket=bucket, Key="k", Body=b"kept")
    sizes = {"crc32": 4, "crc32c": 4, "crc64nvme": 8, "sha1": 20, "sha256": 32}
    for header, size in {"Content-MD5": 16, **{f"x-amz-checksum-{it}": sizes[it] for it in sizes}}.items():
        assert gateway.call("PUT", f"/{bucket}/k", body, {header: b64encode(bytes(size)).decode()}).error == (
            400,
            "BadDigest",
        )
    assert gateway.call("PUT", f"/{bucket}/k", body, {"Content-MD5": "?"}).error == (400, "InvalidDigest")
    assert gateway.call("PUT", f"/{bucket}/k", body, payload="0" * 64).error == (400, "XAmzContentSHA256Mismatch")
    framed = gateway.call("PUT", f"/{bucket}/k", b"1\r\nx\r\n0\r\n\r\n", {"x-amz-decoded-content-length": "1"})
    assert framed.error == (400, "InvalidRequest")
    assert contents_of(s3, bucket, "k") == b"kept"


@pytest.mark.parametrize("framing", [{"Content-Length": str(len(BODY) + 1)}, {"Transfer-Encoding": "chunked"}, {}])
def test_a_body_that_ends_early_or_has_no_length_stores_nothing(gateway, s3, bucket, framing):
    target, body = f"/{bucket}/k", b"%x\r\n%b\r\n" % (len(BODY), BODY) if "Transfer-Encoding" in framing else BODY
    with gateway.connect() as sock:
        headers = gateway.sign("PUT", target, payload="UNSIGNED-PAYLOAD") | framing
        sock.sendall(head_of("PUT", target, headers) + (body if framing else b""))
        sock.shutdown(socket.SHUT_WR)
        assert sock.recv(12) == (b"" if framing else b"HTTP/1.1 411")
    assert keys_in(s3, bucket) == []


def test_a_request_that_differs_from_what_was_signed_is_refused(gateway, s3, bucket, monkeypatch):
    target = f"/{bucket}/k"
    headers = gateway.sign("PUT", target, b"x", {"x-amz-meta-a": "1"})
    for code, (method, path, sent) in [
        ("SignatureDoesNotMatch", ("PUT", f"{target}2", headers)),
        ("SignatureDoesNotMatch", ("PUT", f"{target}?tagging", headers)),
        ("SignatureDoesNotMatch", ("DELETE", target, headers)),
        ("SignatureDoesNotMatch", ("PUT", target, headers | {"x-amz-meta-a": "2"})),
        ("AccessDenied", ("PUT", target, headers | {"x-amz-copy-source": f"{bucket}/secret"})),
        ("AccessDenied", ("PUT", target, {})),
    ]:
        assert gateway.send(method, path, b"x", sent).error == (403, code)
    for code, key in [("SignatureDoesNotMatch", Key(gateway.key[0], "x")), ("InvalidAccessKeyId", Key("x", "x"))]:
        with refused(403, code):
            gateway.client(key).put_object(Bucket=bucket, Key="k")
    late = datetime.now(UTC) - timedelta(seconds=limits.S3_CLOCK_SKEW + 60)
    with monkeypatch.context() as patch:
        patch.setattr("botocore.auth.get_current_datetime", lambda: late)
        assert gateway.call("PUT", target).error == (403, "RequestTimeTooSkewed")
        patch.setattr("botocore.auth.get_current_datetime", lambda: late + timedelta(seconds=120))
        assert gateway.call("GET", target).error == (404, "NoSuchKey")


@pytest.mark.parametrize("version", ["s3", "s3v4"])
def test_a_presigned_url_allows_what_was_signed_until_it_expires(gateway, s3, bucket, version):
    def url(operation, seconds=limits.S3_PRESIGNED_SECONDS, **options):
        parameters = {"Bucket": bucket, "Key": "a b+é//c", **options}
        return gateway.client(signature_version=version).generate_presigned_url(operation, parameters, seconds)

    described = {"Content-Type": "a/b", "x-amz-meta-a": "1"}
    putting = url("put_object", ContentType="a/b", Metadata={"a": "1"})
    assert ("AWSAccessKeyId" in putting) == (version == "s3")
    assert gateway.send("PUT", putting, b"hello", described | {"x-amz-meta-b": "2"}).status == 403
    assert gateway.send("PUT", putting, b"hello", described).status == 200
    answer = gateway.send("GET", getting := url("get_object", ResponseContentDisposition='a; name="b c"'))
    assert (answer.body, answer.headers["content-type"], answer.headers["x-amz-meta-a"]) == (b"hello", "a/b", "1")
    assert answer.headers["content-disposition"] == 'a; name="b c"'
    brief = url("get_object", 1)
    assert eventually(lambda: (it := gateway.send("GET", brief)).status != 200 and it).error == (403, "AccessDenied")
    for method, forged in [("DELETE", getting), ("GET", f"{getting}&tagging"), ("GET", getting.replace("//c", "//d"))]:
        assert gateway.send(method, forged).error == (403, "SignatureDoesNotMatch")
    assert keys_in(s3, bucket) == ["a b+é//c"]


@pytest.mark.parametrize("version", ["s3", "s3v4"])
def test_a_form_stores_what_its_policy_allows(gateway, s3, bucket, version):
    def post(contents=BODY, cut=0, seconds=60, headers=(), **changed):
        conditions = [["content-length-range", 2, len(BODY)], {"Content-Type": "a/b"}]
        signing = gateway.client(signature_version=version).generate_presigned_post
        fields = signing(bucket, "up/${filename}", {"Content-Type": "a/b"}, conditions, seconds)["fields"]
        body, kind = urllib3.encode_multipart_formdata({**fields, **changed, "file": ("f.bin", contents)})
        return gateway.send("POST", f"/{bucket}", body[: len(body) - cut], {"Content-Type": kind, **dict(headers)})

    assert post(key="elsewhere").error == post(acl="private").error == post(seconds=-1).error == (403, "AccessDenied")
    assert post(policy="e30=").error == (403, "SignatureDoesNotMatch")
    assert (post(b"x").error, post(BODY + b"x").error) == ((400, "EntityTooSmall"), (400, "EntityTooLarge"))
    for header in ("If-None-Match", "x-amz-server-side-encryption", "Content-MD5"):
        assert post(headers={header: "*"}).error == (501, "NotImplemented")
    junk = gateway.send("POST", f"/{bucket}", b"--x\r\n<\r\n", {"Content-Type": "multipart/form-data; boundary=x"})
    assert junk.error == (400, "MalformedPOSTRequest") and "WARNING" not in gateway.process.err
    assert post(cut=100).error == (400, "MalformedPOSTRequest")
    assert keys_in(s3, bucket) == []
    assert post().status == 204
    got = s3.get_object(Bucket=bucket, Key="up/f.bin")
    assert (got["Body"].read(), got["ContentType"]) == (BODY, "a/b")


@pytest.mark.parametrize(
    ("path", "size", "error"),
    [
        ("missing/k", 5, (404, "NoSuchBucket")),
        ("{}/k", limits.S3_OBJECT_BYTES + 1, (400, "EntityTooLarge")),
        ("{}/k?tagging", limits.S3_XML_BYTES + 1, (400, "MaxMessageLengthExceeded")),
    ],
)
def test_a_request_that_must_fail_is_refused_in_place_of_100_continue(gateway, bucket, path, size, error):
    target, headers = "/" + path.format(bucket), {"Expect": "100-continue", "Content-Length": str(size)}
    with gateway.connect() as sock:
        sock.sendall(head_of("PUT", target, gateway.sign("PUT", target, b"", headers)))
        assert sock.recv(12, socket.MSG_PEEK) == b"HTTP/1.1 %d" % error[0]
        assert receive(sock).error == error


def test_the_largest_xml_and_the_largest_head_are_taken_and_no_larger_head(gateway, s3, bucket):
    s3.put_object(Bucket=bucket, Key="k", Body=b"hello")
    target = f"/{bucket}/k"
    assert (
        gateway.call("PUT", f"{target}?tagging", b"<Tagging><TagSet/></Tagging>".ljust(limits.S3_XML_BYTES)).status
        == 200
    )
    signed = gateway.sign("GET", target)
    room = limits.S3_HEAD_BYTES - len(head_of("GET", target, signed | {"padding": ""}))
    for status, extra in [
        (200, {"padding": "x" * room}),
        (400, {"padding": "x" * (room + 20)}),
        (400, {"padding": "x" * 20 * limits.S3_HEAD_BYTES}),
        (200, {f"h{n}": "" for n in range(limits.S3_HEADERS - len(signed))}),
        (400, {f"h{n}": "" for n in range(limits.S3_HEADERS - len(signed) + 1)}),
    ]:
        with gateway.connect() as sock:
            sock.sendall(head_of("GET", target, signed | extra))
            answer = receive(sock)
        assert answer.body == b"hello" if status == 200 else answer.error == (400, "RequestHeaderSectionTooLarge")


def test_pipelined_requests_are_answered_in_order_and_a_refused_body_is_never_a_request(gateway, s3, bucket):
    target = f"/{bucket}/k"

    def request(method, body=b"", **headers):
        return (
            head_of(method, target, gateway.sign(method, target, body, {"Content-Length": str(len(body)), **headers}))
            + body
        )

    with gateway.connect() as sock, sock.makefile("rb") as answers:
        refused_put = request("PUT", request("DELETE"), **{"x-amz-acl": "public-read"})
        sock.sendall(request("PUT", b"hello") + refused_put + request("HEAD") + request("GET") + b"nonsense\r\n\r\n")
        statuses = [int(it[:3]) for it in answers.read().split(b"HTTP/1.1 ")[1:]]
    assert statuses == [200, 501, 200, 200, 400]
    assert contents_of(s3, bucket, "k") == b"hello"


def test_an_offer_to_upgrade_is_passed_over(gateway, s3, bucket):
    target, offer = f"/{bucket}/k", {"Connection": "Upgrade, HTTP2-Settings", "Upgrade": "h2c", "HTTP2-Settings": ""}
    assert gateway.send("PUT", target, BODY, gateway.sign("PUT", target, BODY) | offer).status == 200
    assert gateway.send("GET", target, b"", gateway.sign("GET", target) | offer).body == BODY


def test_slow_callers_are_dropped_and_store_nothing(cluster, gateway, new_gateway, s3, bucket):
    s3.put_object(Bucket=bucket, Key="large", Body=BODY * 20)
    waits = dict.fromkeys(["S3_HEAD_SECONDS", "S3_STALL_SECONDS", "S3_IDLE_SECONDS", "S3_SEND_SECONDS"], 1)
    strict, target = new_gateway(cluster, gateway.key, program=altered(**waits)), f"/{bucket}/k"

    def is_dropped_while_dripping(sock):
        with suppress(ConnectionError):
            sock.send(b"x")
        return is_closed(sock)

    def ask_once():
        """If either side stalls before the head has been read, this caller is a slow one too."""
        sock = stack.enter_context(strict.connect())
        with suppress(ConnectionError):
            sock.sendall(head_of("GET", "/", {}))
            assert receive(sock).status == 403
            return sock

    with ExitStack() as stack:
        reader, silent, in_head, in_body = (stack.enter_context(strict.connect()) for _ in range(4))
        reader.sendall(head_of("GET", f"/{bucket}/large", strict.sign("GET", f"/{bucket}/large")))
        in_head.sendall(b"GET / HTTP/1.1\r\nslow: ")
        in_body.sendall(
            head_of("PUT", target, strict.sign("PUT", target, b"", {"Content-Length": "9999"}, "UNSIGNED-PAYLOAD"))
        )
        idle = eventually(ask_once)
        eventually(lambda: is_dropped_while_dripping(in_body) & is_dropped_while_dripping(in_head))
        eventually(lambda: is_closed(silent) and is_closed(idle))
        eventually(lambda: established(strict) == 0)
    assert keys_in(s3, bucket) == ["large"]


def established(gateway):
    """Count the connections that the gateway's side holds open."""
    with open("/proc/net/tcp") as table:  # noqa: PTH123
        return sum(it.split()[1].endswith(f":{gateway.port:04X}") and it.split()[3] == "01" for it in table)


def test_idle_connections_make_way_and_busy_ones_turn_newcomers_away(cluster, gateway, new_gateway, s3, bucket):
    small = new_gateway(cluster, gateway.key, "--timeout", 3, program=altered(S3_CONNECTIONS=3, S3_TRANSFERS=2))
    eventually(lambda: "is connected" in small.process.err)

    def begin_put(size):
        target, sock = f"/{bucket}/{size}", stack.enter_context(small.connect())
        headers = {"Expect": "100-continue", "Content-Length": str(size)}
        sock.sendall(head_of("PUT", target, small.sign("PUT", target, BODY[:size], headers)))
        return sock

    with ExitStack() as stack:
        idle = [stack.enter_context(small.connect()) for _ in range(3)]
        busy = {size: begin_put(size) for size in (100_000, 200_000)}
        assert all(sock.recv(100).startswith(b"HTTP/1.1 100") for sock in busy.values())
        with small.hurried():
            assert receive(begin_put(300_000)).error == (503, "SlowDown")
        busy[10] = begin_put(10)
        assert busy[10].recv(100).startswith(b"HTTP/1.1 100")
        eventually(lambda: all(map(is_closed, idle)))
        assert small.call("GET", "/").error == (503, "SlowDown")
        for size, sock in busy.items():
            sock.sendall(BODY[:size])
            assert receive(sock).status == 200
    assert keys_in(s3, bucket) == ["10", "100000", "200000"]
