"""Starting a gateway, watching it, and what it answers when the cluster is in trouble."""

import ipaddress
import json
import re
import signal
import sys
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import boto3
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from tests.real.harness import LOOPBACK, TDFS, TDFS_NODE, eventually, run
from tests.real.s3.gateways import altered, contents_of, head_of, keys_in, new_key, receive, refused

SINGLE = {"coordinators": 1, "per_file": 1}


def write_certificate(path):
    """Write a self-signed certificate for the loopback address, and its private key."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "gateway")])
    builder = x509.CertificateBuilder(subject, subject, key.public_key(), 1, now - timedelta(1), now + timedelta(1))
    names = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address(LOOPBACK))])
    pem = serialization.Encoding.PEM
    path.with_suffix(".crt").write_bytes(
        builder.add_extension(names, False).sign(key, hashes.SHA256()).public_bytes(pem)
    )
    path.with_suffix(".key").write_bytes(
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    )
    return path.with_suffix(".crt"), path.with_suffix(".key")


def test_tdfs_local_prints_a_key_that_works_and_stays(spawn, tmp_path, ports):
    keys = set()
    for _ in range(2):
        shape = ["--port", ports[0], "--coordinators", 1, "--twopc", 0, "--s3-port", ports[1]]
        local = spawn(TDFS, "local", "--dir", tmp_path / "local", "--serve", "--s3", *shape)
        eventually(lambda local=local: "a local cluster is running" in local.err)
        keys.add(key := re.search(r"AWS_ACCESS_KEY_ID=(\S+) AWS_SECRET_ACCESS_KEY=(\S+)", local.err).groups())
        url = re.search(r"aws --endpoint-url (\S+) ", local.err)[1]
        assert url == f"http://{LOOPBACK}:{ports[1]}"
        s3 = boto3.Session(*key).client("s3", "us-east-1", endpoint_url=url)
        assert s3.create_bucket(Bucket="photos")["Location"] == "/photos"
        assert local.finish(signal.SIGTERM).status == 0
    assert len(keys) == 1


def test_it_serves_https_and_metrics(cluster, gateway, new_gateway, bucket, tmp_path, ports):
    certificate, private_key = write_certificate(tmp_path / "gateway")
    options = ["--https-cert", certificate, "--https-key", private_key, "--metrics", f"{LOOPBACK}:{ports[0]}"]
    secure = new_gateway(cluster, gateway.key, "--verbose", *options)
    with secure.connect() as plain:
        plain.sendall(head_of("GET", "/", {}))
        assert not plain.recv(4).startswith(b"HTTP")
    s3, body = secure.client(verify=str(certificate)), bytes(range(256)) * 9000
    s3.put_object(Bucket=bucket, Key="line\nbreak", Body=body)
    assert contents_of(s3, bucket, "line\nbreak") == body
    with refused(404, "NoSuchBucket"):
        s3.put_object(Bucket="missing", Key="k", Body=body)

    def scrape(path):
        return type(secure).send(SimpleNamespace(port=ports[0], url=""), "GET", path)

    assert scrape("/health").status == 200
    metrics = scrape("/metrics").body.decode()
    assert 'tdfs_request_seconds_count{kind="PutObject"} 2.0' in metrics and "tdfs_s3_connections" in metrics
    assert 'tdfs_events_total{event="refused an S3 request"} 1.0' in metrics
    assert f"PutObject PUT '/{bucket}/line%0Abreak': 200" in secure.process.err
    assert gateway.key.secret_key not in secure.process.err
    assert secure.process.finish(signal.SIGTERM).status == 0


def test_a_gateway_that_cannot_start_says_why(tmp_path, ports, nowhere):
    (certificate, private_key), (_, other_key) = (write_certificate(tmp_path / it) for it in "ab")
    listen = ["--listen", f"{LOOPBACK}:{ports[0]}"]
    for options, cause in [
        ([], "needs --listen"),
        (["--listen", f"0.0.0.0:{ports[0]}"], "--insecure"),
        ([*listen, "--https-key", private_key], "goes with --https-cert"),
        ([*listen, "--https-cert", certificate], "its private key"),
        ([*listen, "--https-cert", certificate, "--https-key", other_key], "another certificate"),
        ([*listen, "--https-cert", certificate, "--https-key", tmp_path / "missing"], "missing: No such file"),
    ]:
        assert cause in run(TDFS_NODE, "--role", "s3", "--connect", nowhere, *options).failed(2)
    without = "import sys; sys.modules['awscrt'] = None; from tdfs.node import main; main()"
    assert "extra, [s3]" in run(sys.executable, "-c", without, "--role", "s3", *listen).failed(2)


@pytest.mark.parametrize("condition", [{}, {"If-None-Match": "*"}], ids=["plain", "conditional"])
def test_a_write_in_doubt_is_neither_a_success_nor_a_failed_condition(new_cluster, new_gateway, condition):
    cluster = new_cluster(timing={"stalled_slot": 1e6})  # No coordinator takes the ballot of a write that is slow.
    gateway = new_gateway(cluster, new_key(cluster), "--timeout", 2, program=altered())
    eventually(lambda: gateway.call("PUT", "/bucket").status == 200)
    # With the file's ballot, the gateway is sure to send the value. A cold write may get no further than a prepare.
    assert gateway.call("PUT", "/bucket/k", b"old").status == 200
    assert gateway.call("DELETE", "/bucket/k").status == 204
    headers = {"Expect": "100-continue", "Content-Length": "5", "amz-sdk-invocation-id": "one", **condition}
    with gateway.connect() as sock:
        sock.sendall(head_of("PUT", "/bucket/k", gateway.sign("PUT", "/bucket/k", b"hello", headers)))
        assert sock.recv(100).startswith(b"HTTP/1.1 100")
        cluster.pause("c2", "c3")
        with gateway.hurried():
            sock.sendall(b"hello")
            assert receive(sock).error == (500, "InternalError")
            assert gateway.call("GET", "/bucket/k").error == (503, "ServiceUnavailable")
    cluster.resume("c2", "c3")
    del headers["Expect"]
    assert eventually(lambda: (it := gateway.call("PUT", "/bucket/k", b"hello", headers).status) < 500 and it) == 200
    assert gateway.call("GET", "/bucket/k").body == b"hello"
    if condition:  # A plain put may take effect again.
        assert json.loads(cluster.tdfs("stat", "bucket/k", "--json").ok())["version"] == 3


@pytest.mark.parametrize("saving", ["backup", "recover"])
def test_keys_and_objects_outlast_a_restore_under_a_running_gateway(new_cluster, new_gateway, tmp_path, saving):
    old, new, path = new_cluster(**SINGLE), new_cluster(start=False, **SINGLE), tmp_path / "backup"
    key = new_key(old)
    before, after = new_gateway(old, key).client(), new_gateway(new, key, "--timeout", 2, program=altered())
    before.create_bucket(Bucket="bucket")
    for name in ("a//b", "changed", "folder/"):
        etag = before.put_object(Bucket="bucket", Key=name, Body=b"hello", Metadata={"a": "1"}, IfNoneMatch="*")["ETag"]
    old.tdfs("put", "bucket/changed", "other").ok()
    before.create_multipart_upload(Bucket="bucket", Key="unfinished")
    assert old.tdfs(saving, path).status == 0

    assert after.call("GET", "/").error == (503, "ServiceUnavailable")
    new.restart(*new.coordinators)
    eventually(lambda: after.call("GET", "/").error == (403, "InvalidAccessKeyId"))
    assert new.tdfs("restore", path).status == 0
    eventually(lambda: after.call("GET", "/").status == 200)
    s3 = after.client()
    assert keys_in(s3, "bucket") == ["a//b", "changed", "folder/"]
    assert s3.head_object(Bucket="bucket", Key="changed")["ETag"] != etag
    got = s3.get_object(Bucket="bucket", Key="folder/")
    assert (got["Body"].read(), got["Metadata"], got["ETag"]) == (b"hello", {"a": "1"}, etag)
    assert "Uploads" not in s3.list_multipart_uploads(Bucket="bucket")
