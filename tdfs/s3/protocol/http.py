"""One HTTP/1.1 connection. httptools parses the requests, and this module bounds their size and their pace."""

import math
import time
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field
from email.utils import formatdate
from functools import lru_cache
from http import HTTPStatus

import httptools
import trio

from tdfs import limits
from tdfs.net.channel import CONNECTION_ERRORS
from tdfs.net.sockets import direct
from tdfs.runtime.tasks import unwrapping_groups
from tdfs.s3.errors import Code, S3Error, not_implemented

_RECEIVE_BYTES = 256 * limits.KIB
_HEAD_RECEIVE_BYTES = 16 * limits.KIB  # A caller that is not known yet gets only a small buffer.
_END = b""  # Among the events, this is the end of a request's body.
_STATUS_LINES = {status.value: f"HTTP/1.1 {status.value} {status.phrase}\r\n" for status in HTTPStatus}


@dataclass(slots=True)
class Head:
    """A request's line and headers.

    Each character stands for one byte, as in Latin-1. The names of headers are in lower case, and the values of a
    repeated header are joined by commas.
    """

    method: str
    target: str
    headers: dict[str, str]
    keep_alive: bool = True


@dataclass(slots=True)
class Response:
    """What to answer. The values of headers are as in `Head`, and must have no control characters.

    A body in pieces needs a `content-length` among the headers.
    """

    status: int = 200
    headers: dict[str, str] = field(default_factory=dict)
    body: bytes | AsyncIterator[bytes] = b""
    release: Callable[[], Awaitable[object]] | None = None  # It is called once the body has been sent, or has failed.


class CallerGone(Exception):
    """The caller has closed the connection, or it has broken."""


@lru_cache(maxsize=256)
def http_date(seconds: int) -> str:
    return formatdate(seconds, usegmt=True)


class Connection:
    """Reads one request after another, and sends their responses.

    It sets no timer, since that would cost more than a small request's parsing. Instead, `deadline` says until when
    the caller may keep it waiting, and the server drops the connections whose deadline has passed.
    """

    def __init__(self, stream: trio.abc.Stream) -> None:
        self.deadline = trio.current_time() + limits.S3_HEAD_SECONDS
        self.idle = True  # It is waiting for the head of a request, so closing it interrupts no operation.
        self.idle_since = trio.current_time()
        self.reusable = True
        self._stream = stream
        self._socket = direct(stream)
        self._parser = httptools.HttpRequestParser(self)
        self._events: deque[Head | bytes | S3Error] = deque()
        self._target = b""
        self._headers: dict[str, str] | None = None  # Those of the head that is being parsed.
        self._head_bytes = self._header_count = 0
        self._unparsed = 0  # The bytes that have come since the last event.
        self._in_body = False  # The end of the current request has not been taken from the events.
        self._must_invite = False  # The caller waits for "100 Continue".
        self._patience = 0.0  # The seconds for which the body may still stall.
        self._only_head = False
        self._opening: bytes | None = None  # The start of the body, if `keeping_alive` has sent it.

    async def next_request(self) -> Head:
        self.idle, self._only_head = True, False
        while not self._events:
            between_requests = self._headers is None
            await self._receive(_HEAD_RECEIVE_BYTES)
            if between_requests and self._headers is not None:
                self.deadline = min(self.deadline, trio.current_time() + limits.S3_HEAD_SECONDS)
        head = self._take()
        assert isinstance(head, Head)
        self.idle, self.deadline = False, math.inf
        self.reusable, self._only_head = head.keep_alive, head.method == "HEAD"
        self._in_body, self._patience = True, limits.S3_STALL_SECONDS
        self._must_invite = "expect" in head.headers and head.headers["expect"].lower() == "100-continue"
        return head

    async def read(self) -> bytes:
        """Return the next piece of the request's body, or no bytes at its end."""
        if self._must_invite:
            self._must_invite = False
            await self._send(b"HTTP/1.1 100 Continue\r\n\r\n")
        if not self._in_body:
            return _END
        while not self._events:
            self.deadline = trio.current_time() + self._patience
            await self._receive(_RECEIVE_BYTES)
            self._patience, self.deadline = self.deadline - trio.current_time(), math.inf
        piece = self._take()
        assert isinstance(piece, bytes)
        self._in_body = bool(piece)
        self._patience = min(self._patience + len(piece) / limits.S3_SLOWEST_RATE, limits.S3_STALL_SECONDS)
        return piece

    async def respond(self, response: Response) -> None:
        """Send a response. If its body fails on the way, the error comes out, and the connection must be closed."""
        status, headers, body = response.status, response.headers, response.body
        if not isinstance(body, bytes):
            await self._send(self._head(status, headers))
            async for piece in body:
                await self._send(piece)
        elif self._opening is not None:
            opening, self._opening = self._opening, None
            self.reusable &= status == 200
            await self._send(_chunk(body.removeprefix(opening)) + (_chunk(b"") if status == 200 else b""))
        else:
            if status not in (204, 304):
                headers.setdefault("content-length", str(len(body)))
            await self._send(self._head(status, headers) + (b"" if self._only_head else body))
        self.idle_since = trio.current_time()
        self.deadline = self.idle_since + limits.S3_IDLE_SECONDS

    @asynccontextmanager
    async def keeping_alive(self, seconds: float, headers: dict[str, str], opening: bytes) -> AsyncIterator[None]:
        """If the block takes `seconds`, begin a response with the status 200, and add a space after each further wait.

        `respond` then sends only the rest of its body, which must start with `opening`. If that is an error, the
        response is left unfinished, so that no client can take it for a success. The block goes on even if the caller
        leaves, so that its retry finds the work done.
        """
        done = trio.Event()

        async def fill() -> None:
            with suppress(CallerGone):
                while True:
                    with trio.move_on_after(seconds):
                        await done.wait()
                    if done.is_set():
                        return
                    if self._opening is None:
                        self._opening = opening
                        await self._send(self._head(200, headers | {"transfer-encoding": "chunked"}) + _chunk(opening))
                    await self._send(_chunk(b" "))

        with unwrapping_groups():
            async with trio.open_nursery() as nursery:
                nursery.start_soon(fill)
                try:
                    yield
                except Exception as error:  # It must not cancel `fill` in the middle of a chunk.
                    failure: Exception | None = error
                else:
                    failure = None
                done.set()
        if failure:
            raise failure

    async def linger(self) -> None:
        """Before closing, discard what the caller still sends. Otherwise a reset could overtake the response."""
        self.idle = True
        with trio.move_on_after(limits.S3_LINGER_SECONDS), suppress(*CONNECTION_ERRORS):
            if isinstance(self._stream, trio.SocketStream):
                await self._stream.send_eof()
            elif not self._in_body:
                await self._stream.aclose()
                return
            while await self._socket.receive_some(_HEAD_RECEIVE_BYTES):
                pass

    def _head(self, status: int, headers: dict[str, str]) -> bytes:
        self._skip_body()
        own = {"date": http_date(int(time.time())), "connection": "keep-alive" if self.reusable else "close"}
        return _encode_head(_STATUS_LINES[status], headers | own)

    def _skip_body(self) -> None:
        """Drop the rest of the request. Unless all of it is here already, the connection must close afterwards."""
        while self._in_body and self._events and isinstance(self._events[0], bytes):
            self._in_body = bool(self._events.popleft())
        # A caller that gets no "100 Continue" may or may not send its body.
        if self._in_body or self._must_invite:
            self.reusable = self._must_invite = False

    def _take(self) -> Head | bytes:
        if isinstance(event := self._events.popleft(), S3Error):
            self.reusable = False
            raise event
        return event

    async def _send(self, data: bytes) -> None:
        view = memoryview(data)
        for start in range(0, len(view), limits.S3_SEND_BYTES):
            self.deadline = trio.current_time() + limits.S3_SEND_SECONDS
            try:
                await self._socket.send_all(view[start : start + limits.S3_SEND_BYTES])
            except CONNECTION_ERRORS:
                raise CallerGone from None
        self.deadline = math.inf

    async def _receive(self, most: int) -> None:
        try:
            data = await self._socket.receive_some(most)
        except CONNECTION_ERRORS:
            data = b""
        if not data:
            raise CallerGone
        rest: bytes | None = bytes(data)
        while rest is not None:
            rest = self._parse(rest)
        # The parser keeps a header to itself until it ends, and reports no blank line or extension of a chunk.
        self._unparsed = 0 if self._events else self._unparsed + len(data)
        if self._unparsed > limits.S3_HEAD_BYTES:
            self._events.append(_head_too_large())

    def _parse(self, data: bytes) -> bytes | None:
        """Turn bytes into events. Return any that have to be parsed again.

        The parser stops at a request that offers another protocol, and skips its body. A server may pass over that
        offer, so a new parser gets the same request without it.
        """
        try:
            self._parser.feed_data(data)
        except httptools.HttpParserUpgrade as upgrade:
            self._events.pop()
            head = self._events.pop()
            assert isinstance(head, Head)
            if head.headers.pop("upgrade", None) is not None:
                self._parser = httptools.HttpRequestParser(self)
                return _encode_head(f"{head.method} {head.target} HTTP/1.1\r\n", head.headers) + data[upgrade.args[0] :]
            self._events.append(not_implemented(head.method))
        except httptools.HttpParserError as error:
            cause = error.__context__
            problem = S3Error(Code.BAD_REQUEST, f"That is not an HTTP request: {error}")
            self._events.append(cause if isinstance(cause, S3Error) else problem)
        return None

    # The parser calls the following methods.

    def on_message_begin(self) -> None:
        self._target, self._headers, self._head_bytes, self._header_count = b"", {}, 0, 0

    def on_url(self, part: bytes) -> None:
        self._target += part

    def on_header(self, name: bytes, value: bytes) -> None:
        self._head_bytes += len(name) + len(value) + 4
        self._header_count += 1
        if (headers := self._headers) is not None:  # Otherwise it is a trailer, which no signature covers.
            key, text = name.decode("latin-1").lower(), value.rstrip(b" \t").decode("latin-1")
            headers[key] = f"{headers[key]},{text}" if key in headers else text

    def on_headers_complete(self) -> None:
        assert self._headers is not None
        if self._head_bytes + len(self._target) > limits.S3_HEAD_BYTES or self._header_count > limits.S3_HEADERS:
            raise _head_too_large()
        method, target = self._parser.get_method().decode(), self._target.decode("latin-1")
        self._events.append(Head(method, target, self._headers, self._parser.should_keep_alive()))
        self._headers = None

    def on_body(self, piece: bytes) -> None:
        if piece:
            self._events.append(piece)

    def on_message_complete(self) -> None:
        self._events.append(_END)


def _encode_head(first_line: str, headers: dict[str, str]) -> bytes:
    return "".join([first_line, *[f"{name}: {value}\r\n" for name, value in headers.items()], "\r\n"]).encode("latin-1")


def _chunk(data: bytes) -> bytes:
    return b"%x\r\n%b\r\n" % (len(data), data)


def _head_too_large() -> S3Error:
    return S3Error(
        Code.REQUEST_HEADER_SECTION_TOO_LARGE,
        f"A request has at most {limits.S3_HEADERS} headers, of {limits.S3_HEAD_BYTES} bytes with its first line.",
    )
