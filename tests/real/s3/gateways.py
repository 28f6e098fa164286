"""Real gateways in front of a test's cluster, and the ways in which tests talk to them."""

import http.client
import json
import socket
import sys
from contextlib import closing, contextmanager
from itertools import count
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import boto3
import pytest
from botocore.auth import S3SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.config import Config
from botocore.credentials import Credentials
from botocore.exceptions import ClientError

from tests.real.harness import LOOPBACK, PATIENCE, TDFS_NODE, Program, eventually

_numbers = count(1)
_session = boto3.Session()  # It keeps the models that a client is made from, which take long to load.


class Key(NamedTuple):
    access_key: str
    secret_key: str

    def environment(self):
        return {"AWS_ACCESS_KEY_ID": self.access_key, "AWS_SECRET_ACCESS_KEY": self.secret_key}


def new_key(cluster, *options):
    made = json.loads(cluster.tdfs("keys", "create", f"key{next(_numbers)}", "--json", *options).ok())
    return Key(made["access_key"], made["secret_key"])


class Answer(NamedTuple):
    status: int
    headers: http.client.HTTPMessage
    body: bytes

    @property
    def error(self):
        return self.status, ElementTree.fromstring(self.body).findtext("Code")


class Gateway:
    """One `tdfs-node --role s3`. A traceback in its log fails the test."""

    def __init__(self, cluster, port, key, *options, program=(TDFS_NODE,)):
        self.port, self.key = port, key
        self.address = f"{LOOPBACK}:{port}"
        self.url = f"{'https' if '--https-cert' in options else 'http'}://{self.address}"
        self._command = [*program, "--role", "s3", "--connect", cluster.seeds, "--listen", self.address, *options]
        self._path = cluster.path
        self._hurry = cluster.path / f"hurry{next(_numbers)}"
        self.start()

    def start(self):
        env = {"HURRY": str(self._hurry), "PATIENCE": str(PATIENCE)}
        self.process = Program(self._command, self._path / f"gateway{next(_numbers)}", env)
        eventually(lambda: "is serving" in self.process.err or self.process.poll() is not None)
        assert self.process.poll() is None, self.process.err

    def close(self):
        """End it with `kill -9`."""
        self.process.close()

    @contextmanager
    def hurried(self):
        """For calls that are meant to time out. Outside this block, those of an `altered` gateway have all the time."""
        self._hurry.touch()
        try:
            yield
        finally:
            self._hurry.unlink()

    def client(self, key=None, verify=None, **config):
        """Return a boto3 client. It makes no retries, unless `config` says so."""
        key, config = key or self.key, {"retries": {"total_max_attempts": 1}, "proxies": {}, **config}
        return _session.client(
            "s3",
            "us-east-1",
            endpoint_url=self.url,
            verify=verify,
            aws_access_key_id=key.access_key,
            aws_secret_access_key=key.secret_key,
            config=Config(**config),
        )

    def sign(self, method, target, body=b"", headers=None, payload=None):
        """Return the headers of a request that botocore has signed. `payload` replaces the hash of the body."""
        request = AWSRequest(method, self.url + target, {"Host": self.address, **(headers or {})}, body)
        auth = S3SigV4Auth(Credentials(*self.key), "s3", "us-east-1")
        if payload:
            auth.payload = lambda request: payload
        auth.add_auth(request)
        return dict(request.headers)

    def send(self, method, target, body=b"", headers=None):
        """Send a request as it is."""
        with closing(http.client.HTTPConnection(LOOPBACK, self.port, timeout=PATIENCE)) as connection:
            connection.request(method, target.removeprefix(self.url), body, headers or {})
            response = connection.getresponse()
            return Answer(response.status, response.headers, response.read())

    def call(self, method, target, body=b"", headers=None, payload=None):
        return self.send(method, target, body, self.sign(method, target, body, headers, payload))

    def connect(self):
        return socket.create_connection((LOOPBACK, self.port), PATIENCE)


def altered(**limits):
    """Return the `program` of a gateway that has other limits."""
    return sys.executable, Path(__file__).with_name("altered_node.py"), json.dumps(limits)


def contents_of(s3, bucket, key, **options):
    return s3.get_object(Bucket=bucket, Key=key, **options)["Body"].read()


def keys_in(s3, bucket, **options):
    return [it["Key"] for it in s3.list_objects_v2(Bucket=bucket, **options).get("Contents", [])]


def head_of(method, target, headers):
    """Return the bytes of a request's head."""
    return "".join([f"{method} {target} HTTP/1.1\r\n", *(f"{k}: {v}\r\n" for k, v in headers.items()), "\r\n"]).encode()


def receive(sock, method="GET"):
    """Read one response from a socket."""
    response = http.client.HTTPResponse(sock, method=method)
    response.begin()
    return Answer(response.status, response.headers, response.read())


@contextmanager
def refused(status, code):
    """Expect the boto3 call in the block to fail with this error."""
    with pytest.raises(ClientError) as caught:
        yield
    response = caught.value.response
    assert (response["ResponseMetadata"]["HTTPStatusCode"], response["Error"]["Code"]) == (status, code), response
