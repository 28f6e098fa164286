"""Accepting connections, and keeping callers that are slow, idle or too many from using the gateway up."""

import errno
import logging
import ssl
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from typing import Any

import trio

from tdfs import errors, limits
from tdfs.runtime.events import Event
from tdfs.runtime.host import Host
from tdfs.runtime.tasks import logging_errors, yield_to_woken_tasks
from tdfs.s3.errors import Code, S3Error
from tdfs.s3.protocol.documents import error_response
from tdfs.s3.protocol.http import CallerGone, Connection, Head, Response

logger = logging.getLogger(__name__)

Answer = Callable[[Head, Connection], Awaitable[Response]]

_CHECK_SECONDS = 0.5  # The time between two searches for callers whose deadline has passed.
_SHORTAGES = (errno.EMFILE, errno.ENFILE, errno.ENOBUFS, errno.ENOMEM)


class Server:
    """Runs a task for each connection, which answers its requests one after another.

    When it has its most connections, a new one takes the place of the one that has been idle longest, or whose caller
    has still not sent a request's head. If all are at work, the newcomer is told to slow down.
    """

    def __init__(self, host: Host, answer: Answer, https: ssl.SSLContext | None) -> None:
        self._host = host
        self._answer = answer
        self._https = https
        self._connections: dict[Connection, trio.CancelScope] = {}
        self._refusing = 0  # The callers that are being turned away just now.

    def __len__(self) -> int:
        return len(self._connections)

    async def run(self, listeners: Sequence[trio.abc.Listener[Any]]) -> None:
        async with trio.open_nursery() as nursery:
            for listener in listeners:
                nursery.start_soon(self._accept, listener, nursery)
            while True:
                await trio.sleep(_CHECK_SECONDS)
                now = trio.current_time()
                for connection in [it for it in self._connections if it.deadline < now]:
                    self._host.counts[Event.S3_SLOW_CALLER_DROPPED] += not connection.idle
                    self._connections.pop(connection).cancel()

    async def _accept(self, listener: trio.abc.Listener[Any], nursery: trio.Nursery) -> None:
        async with listener:
            while True:
                try:
                    stream = await listener.accept()
                except OSError as error:
                    if error.errno not in _SHORTAGES:
                        raise
                    logger.warning("cannot accept a connection: %s", error.strerror)
                    await trio.sleep(_CHECK_SECONDS)
                else:
                    nursery.start_soon(self._serve, stream)
                    await yield_to_woken_tasks()

    async def _serve(self, plain: trio.SocketStream) -> None:
        async with plain:
            https = self._https and trio.SSLStream(plain, self._https, server_side=True, https_compatible=True)
            connection = Connection(https or plain)
            with logging_errors("a connection to the S3 gateway"), suppress(CallerGone):
                if self._make_room():
                    await self._converse(connection)
                else:
                    await self._turn_away(connection)

    async def _converse(self, connection: Connection) -> None:
        with trio.CancelScope() as self._connections[connection]:
            try:
                while connection.reusable:
                    await self._exchange(connection)
                await connection.linger()
            finally:
                self._connections.pop(connection, None)

    async def _exchange(self, connection: Connection) -> None:
        try:
            head = await connection.next_request()
        except S3Error as error:
            self._host.counts[Event.S3_REQUEST_REFUSED] += 1
            response = error_response(error)
        else:
            response = await self._answer(head, connection)
        try:
            await connection.respond(response)
        except errors.Error as error:
            # The status has left, so only a body that is cut short can tell the caller.
            logger.info("a download has failed on the way: %a", str(error))
            self._host.counts[Event.S3_REQUEST_FAILED] += 1
            connection.reusable = False
        finally:
            if response.release:
                await response.release()

    def _make_room(self) -> bool:
        if len(self._connections) < self._most_connections():
            return True
        if idlest := min((it for it in self._connections if it.idle), key=lambda it: it.idle_since, default=None):
            self._connections.pop(idlest).cancel()
        return idlest is not None

    def _most_connections(self) -> int:
        spare = limits.OWN_DESCRIPTORS + limits.HTTP_CALLERS
        return min(limits.S3_CONNECTIONS, max(self._host.descriptors() - spare, self._host.descriptors() // 4))

    async def _turn_away(self, connection: Connection) -> None:
        """Answer without reading the request. If even that takes too many descriptors, just close."""
        self._host.counts[Event.CALLER_TURNED_AWAY] += 1
        if self._refusing >= limits.HTTP_CALLERS:
            return
        self._refusing += 1
        try:
            with trio.move_on_after(limits.S3_LINGER_SECONDS):
                connection.reusable = False
                await connection.respond(
                    error_response(S3Error(Code.SLOW_DOWN, "The gateway has too many connections."))
                )
                await connection.linger()
        finally:
            self._refusing -= 1
