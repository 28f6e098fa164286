"""Accepting connections and greeting them, whatever state the coordinator is in."""

import errno
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import trio

from tdfs import limits
from tdfs.codec import Malformed
from tdfs.coordinator.buffers import Buffers
from tdfs.coordinator.connection import Connection
from tdfs.coordinator.service import Service
from tdfs.coordinator.site import Caller
from tdfs.entries import Role
from tdfs.host import Host
from tdfs.net.channel import CONNECTION_ERRORS, Channel
from tdfs.net.greeting import (
    Greeting,
    Hello,
    Meet,
    Met,
    Unwelcome,
    Welcome,
    WrongProtocol,
    explain,
    receive_greeting,
    send_greeting,
)
from tdfs.rights import Rights
from tdfs.tasks import contained

logger = logging.getLogger(__name__)


class Door:
    """Its connections end with the task that runs `accept_from`."""

    def __init__(self, host: Host, name: str) -> None:
        self._host = host
        self._name = name
        self.excuse: Callable[[], str] = lambda: f"{name} is starting"  # For as long as it has no service.
        self.introduce: Callable[[], Met] | None = None
        self._connections = 0  # That were welcomed.
        self._ungreeted: dict[trio.CancelScope, None] = {}  # Oldest first.
        self._buffers = Buffers(host.timing.round)
        self.service: Service | None = None

    async def accept_from(self, listener: trio.abc.Listener[Any]) -> None:
        async with trio.open_nursery() as nursery:
            while True:
                try:
                    nursery.start_soon(self._attend, await listener.accept())
                except OSError as error:
                    if error.errno not in (errno.EMFILE, errno.ENFILE, errno.ENOMEM, errno.ENOBUFS):
                        raise
                    logger.warning("cannot accept a connection: %s", error.strerror)
                    await trio.sleep(self._host.timing.reopen)

    async def _attend(self, stream: trio.abc.Stream) -> None:
        with contained("a connection"):
            try:
                await self._converse(stream)
            except* Malformed as errors:
                logger.warning("closed a connection that sent garbage: %.200r", explain(errors))
            except* CONNECTION_ERRORS:
                pass
            finally:
                await trio.aclose_forcefully(stream)

    async def _converse(self, stream: trio.abc.Stream) -> None:
        with self._time_to_greet() as greeting:
            stream, rights = await self._host.network.admit(stream)
            channel = Channel(stream)
            try:
                hello = await receive_greeting(channel, limits.GREETING_BYTES)
                answer = self._answer(hello, rights)
            except WrongProtocol as error:
                await send_greeting(channel, Unwelcome(f"the caller is not understood: {error}"))
                return
            if not isinstance(answer, Welcome):
                await send_greeting(channel, answer)
                return
        if greeting.cancelled_caught:
            return
        assert self.service and isinstance(hello, Hello)
        self._connections += 1
        try:
            with trio.move_on_after(self._host.timing.dial) as welcoming:
                await send_greeting(channel, answer)
            if not welcoming.cancelled_caught:
                await Connection(self.service, self._buffers, channel, Caller(hello.node, hello.role, rights)).serve()
        finally:
            self._connections -= 1
            if hello.role is Role.TWOPC:
                self.service.watchers.leave(hello.node)

    @contextmanager
    def _time_to_greet(self) -> Iterator[trio.CancelScope]:
        if len(self._ungreeted) >= limits.UNGREETED_CONNECTIONS:
            oldest = next(iter(self._ungreeted))
            del self._ungreeted[oldest]
            oldest.cancel()
        with trio.move_on_after(self._host.timing.dial) as scope:
            self._ungreeted[scope] = None
            try:
                yield scope
            finally:
                self._ungreeted.pop(scope, None)

    def _answer(self, hello: Greeting, rights: Rights) -> Greeting:
        if not isinstance(hello, Hello | Meet):
            raise Malformed("the first frame is not a greeting")
        if not (rights.governs or (isinstance(hello, Hello) and hello.role is Role.CLIENT)):
            return Unwelcome(f"a {rights} certificate is for a client: this takes a node's or an admin's")
        if isinstance(hello, Meet):
            return self.introduce() if self.introduce else Unwelcome(self.excuse())
        if self.service is None:
            return Unwelcome(self.excuse())
        view = self.service.site.peers.view
        if hello.cluster_id not in (None, view.cluster_id):
            return Unwelcome(f"it belongs to another cluster: {view.cluster_id}, not {hello.cluster_id}")
        if self._connections >= limits.CONNECTIONS:
            return Unwelcome(f"{self._name} has reached its limit of {limits.CONNECTIONS} connections")
        return Welcome(self.service.site.store_id, rights, None if hello.cluster_id else view)
