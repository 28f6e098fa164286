"""A load generator for any S3 server. It shares the processors with the servers, so it does as little as it can.

An SDK would take more time for a small request than either server does. Every answer is checked all the same.
"""

import hmac
import math
import re
import select
import socket
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing
from functools import cache
from hashlib import sha256
from http.client import HTTPResponse
from random import Random
from typing import NamedTuple

from benchmarks.measure import Sample
from benchmarks.systems.base import PATIENCE, Failed
from benchmarks.workloads import expect, stamped
from tdfs.admin.local_cluster import LOOPBACK
from tdfs.limits import KIB, MIB

REGION = "us-east-1"
BUCKET = "bench"

_SIGNED = "host;x-amz-content-sha256;x-amz-date"
_LENGTH = re.compile(rb"\r\ncontent-length: *(\d+)", re.IGNORECASE)
_FILLER = Random(0).randbytes(MIB)


class Exchange(NamedTuple):
    request: bytes
    answer: bytes  # The body that must come back.


class Endpoint(NamedTuple):
    """A server on loopback, and a key for it."""

    port: int
    access_key: str
    secret_key: str

    def connect(self) -> socket.socket:
        return socket.create_connection((LOOPBACK, self.port), PATIENCE)

    def request(self, method: str, key: str, body: bytes = b"") -> bytes:
        return self.head(method, key, len(body), sha256(body).hexdigest()) + body

    def head(self, method: str, key: str, length: int, payload: str) -> bytes:
        """Return a request's line and headers, with a signature of version 4."""
        path, now = f"/{BUCKET}/{key}".removesuffix("/"), time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
        headers = f"host:{LOOPBACK}:{self.port}\nx-amz-content-sha256:{payload}\nx-amz-date:{now}\n"
        digest = sha256(f"{method}\n{path}\n\n{headers}\n{_SIGNED}\n{payload}".encode()).hexdigest()
        scope = f"{now[:8]}/{REGION}/s3/aws4_request"
        text = f"AWS4-HMAC-SHA256\n{now}\n{scope}\n{digest}"
        signature = hmac.digest(_signing_key(self.secret_key, scope), text.encode(), "sha256").hex()
        proof = f"AWS4-HMAC-SHA256 Credential={self.access_key}/{scope}, SignedHeaders={_SIGNED}, Signature={signature}"
        lines = f"{method} {path} HTTP/1.1\n{headers}authorization:{proof}\ncontent-length:{length}\n\n"
        return lines.replace("\n", "\r\n").encode()


@cache
def _signing_key(secret_key: str, scope: str) -> bytes:
    key = f"AWS4{secret_key}".encode()
    for part in scope.split("/"):
        key = hmac.digest(key, part.encode(), "sha256")
    return key


def create_bucket(endpoint: Endpoint) -> None:
    with endpoint.connect() as sock:
        sock.sendall(endpoint.request("PUT", ""))
        _response(sock).close()


def puts(endpoint: Endpoint, numbers: Iterable[int]) -> Iterator[Exchange]:
    return (Exchange(endpoint.request("PUT", f"small/{it}", stamped(0, it)), b"") for it in numbers)


def gets(endpoint: Endpoint, numbers: Iterable[int]) -> Iterator[Exchange]:
    return (Exchange(endpoint.request("GET", f"small/{it}"), stamped(0, it)) for it in numbers)


def drive(endpoint: Endpoint, exchanges: Iterator[Exchange], connections: int, seconds: float = math.inf) -> Sample:
    """Keep one request under way on each connection, until the time or the exchanges run out."""
    latencies: list[float] = []
    with ExitStack() as stack:
        poll, callers = stack.enter_context(select.epoll()), {}
        for _ in range(connections):
            sock = stack.enter_context(endpoint.connect())
            sock.settimeout(None)  # A timeout would add a system call to each send and each receive.
            poll.register(sock, select.EPOLLIN)
            callers[sock.fileno()] = _Caller(sock)
        start, cpu = time.perf_counter(), time.process_time()
        under_way = sum(caller.send(next(exchanges, None)) for caller in callers.values())
        while under_way:
            if not (events := poll.poll(PATIENCE)):
                raise Failed(f"no answer has come for {PATIENCE:g} s")
            for descriptor, _ in events:
                if (caller := callers[descriptor]).receive():
                    latencies.append((now := time.perf_counter()) - caller.sent_at)
                    under_way -= not (now < start + seconds and caller.send(next(exchanges, None)))
        calls = [caller.calls for caller in callers.values()]
        return Sample(calls, latencies, time.perf_counter() - start, time.process_time() - cpu)


class _Caller:
    def __init__(self, sock: socket.socket) -> None:
        self.calls, self.sent_at = 0, 0.0
        self._sock = sock
        self._wanted = self._received = b""

    def send(self, exchange: Exchange | None) -> bool:
        if exchange:
            self.calls, self.sent_at = self.calls + 1, time.perf_counter()
            self._wanted, self._received = exchange.answer, b""
            self._sock.sendall(exchange.request)
        return bool(exchange)

    def receive(self) -> bool:
        """Return whether the answer is whole."""
        if not (data := self._sock.recv(16 * KIB)):
            raise Failed("the server has closed a connection")
        self._received += data
        head, blank_line, body = self._received.partition(b"\r\n\r\n")
        if not blank_line or ((length := _LENGTH.search(head)) and len(body) < int(length[1])):
            return False
        expect((head[:12], body), (b"HTTP/1.1 200", self._wanted))
        return True


def upload(endpoint: Endpoint, key: str, mebibytes: int) -> float:
    """Put one object with one request, and return the seconds. No MiB repeats, and none can be compressed."""
    start = time.perf_counter()
    with endpoint.connect() as sock:
        sock.sendall(endpoint.head("PUT", key, mebibytes * MIB, "UNSIGNED-PAYLOAD"))
        for piece in _pieces(mebibytes):
            sock.sendall(piece)
        _response(sock).close()
    return time.perf_counter() - start


def download(endpoint: Endpoint, key: str, mebibytes: int) -> float:
    start, received = time.perf_counter(), bytearray(MIB)
    with endpoint.connect() as sock:
        sock.sendall(endpoint.request("GET", key))
        with closing(_response(sock)) as response:
            expect(response.length, mebibytes * MIB)
            for piece in _pieces(mebibytes):
                expect(response.readinto(received), MIB)
                expect(received, piece)
    return time.perf_counter() - start


def _pieces(mebibytes: int) -> Iterator[bytearray]:
    """Yield each MiB of a large object in the same buffer. New memory for each would cost more than its transfer."""
    piece = bytearray(_FILLER)
    for number in range(mebibytes):
        piece[:8] = number.to_bytes(8)
        yield piece


def _response(sock: socket.socket) -> HTTPResponse:
    response = HTTPResponse(sock)
    response.begin()
    if response.status != 200:
        raise Failed(f"the server has answered {response.status}: {response.read(1000)!r}")
    return response
