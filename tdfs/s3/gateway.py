"""The gateway's role: it stays connected to the cluster, and takes each request from its head to its response."""

import logging
import math
import ssl
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import count
from pathlib import Path

import trio

from tdfs import errors, limits
from tdfs.client.session import start_session
from tdfs.cluster.address import Address
from tdfs.cluster.levels import Feature
from tdfs.entries import Role
from tdfs.net.discovery import discover
from tdfs.net.handshake import explain
from tdfs.net.peers import Peers
from tdfs.net.tls import is_loopback
from tdfs.runtime.events import Event
from tdfs.runtime.host import Host, Tcp
from tdfs.runtime.meter import Measure
from tdfs.runtime.tasks import background, logging_errors
from tdfs.s3.errors import Code, S3Error, from_client_error
from tdfs.s3.operations.call import Backend, Call
from tdfs.s3.operations.posting import post_object
from tdfs.s3.protocol.documents import error_response
from tdfs.s3.protocol.http import CallerGone, Connection, Head, Response
from tdfs.s3.protocol.request import parse_request
from tdfs.s3.protocol.signatures import read_signature
from tdfs.s3.routes import is_form, route
from tdfs.s3.server import Server

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Settings:
    """What the operator has chosen for one gateway."""

    seeds: Sequence[Address]
    listen: Address
    timeout: float = limits.DEFAULT_TIMEOUT
    domains: Sequence[str] = ()  # A host named BUCKET.DOMAIN stands for that bucket.
    certificate: Path | None = None
    private_key: Path | None = None  # It may be in the certificate's file instead.
    insecure: bool = False
    upload_lifetime: float = limits.S3_UPLOAD_SECONDS


class Gateway:
    """Owns the port, and one session with the cluster. While it has no session, requests wait for one."""

    def __init__(self, host: Host, settings: Settings, connected: Callable[[Peers], None] = lambda peers: None) -> None:
        self._host = host
        self._settings = settings
        self._connected = connected
        self._server = Server(host, self._answer, _https_context(settings))
        domains = {*settings.domains, "localhost", settings.listen.host}
        # The longest comes first, in case one domain lies in another.
        self._domains = sorted((f".{it.lower().strip('.')}" for it in domains), key=len, reverse=True)
        self._backend: Backend | None = None
        self._has_backend = trio.Event()
        self._request_ids = (f"{it % 2**64:016X}" for it in count(host.random.getrandbits(64)))

    def gauges(self) -> dict[str, float]:
        transfers = self._backend.transfers.borrowed_tokens if self._backend else 0
        return {"s3_connections": len(self._server), "s3_transfers": transfers}

    async def run(self) -> None:
        settings = self._settings
        try:
            if not (settings.certificate or settings.insecure or await is_loopback(settings.listen)):
                raise PermissionError("without --https-cert, it binds only to loopback unless you give --insecure")
            listeners = await Tcp().listen(settings.listen)
        except OSError as error:
            raise errors.ConfigError(f"cannot serve S3 on {settings.listen}: {explain(error)}") from None
        logger.info("the S3 gateway is serving %s://%s", "https" if settings.certificate else "http", settings.listen)
        _keep_freed_memory()
        async with background() as nursery:
            nursery.start_soon(self._server.run, listeners)
            while True:
                await self._stay_connected()
                await trio.sleep(self._host.timing.reopen)

    async def _stay_connected(self) -> None:
        """Connect, and return once a restored backup or a new cluster has taken this one's place."""
        host, seeds, timeout = self._host, self._settings.seeds, self._settings.timeout
        try:
            found = await discover(host, seeds, Role.CLIENT, timeout)
        except errors.Error as error:
            logger.warning("%s; still trying", error)
            return
        async with start_session(host, found, seeds, timeout, Role.CLIENT) as session, background() as nursery:
            logger.info("the S3 gateway is connected to cluster %s", found.view.cluster_id)
            self._connected(session.peers)
            self._backend = backend = Backend(session, self._settings.upload_lifetime)
            self._has_backend.set()
            nursery.start_soon(self._sweep, backend)
            try:
                while True:
                    await session.peers.wait_for_next_view(session.peers.view, math.inf)
            except errors.Replaced as error:
                logger.warning("%s", error)
            self._backend, self._has_backend = None, trio.Event()

    async def _sweep(self, backend: Backend) -> None:
        """Gateways that have started together sweep at different times."""
        await trio.sleep(limits.S3_SWEEP_SECONDS * self._host.random.uniform(0.01, 0.1))
        while True:
            with logging_errors("the sweep of part lists"), suppress(errors.Error):
                await backend.uploads.sweep()
            await trio.sleep(limits.S3_SWEEP_SECONDS)

    async def _answer(self, head: Head, connection: Connection) -> Response:
        began, id, operation = trio.current_time(), next(self._request_ids), "Unknown"
        try:
            request = parse_request(head, self._domains)
            if is_form(request):
                operation = "PostObject"
                response = await post_object(request, await self._current_backend(), connection.read)
            else:
                signature = read_signature(request, self._host.wall_clock())
                backend = await self._current_backend()
                caller = await backend.identify(signature)
                operation, function, *_ = route(request)
                response = await function(Call(request, caller, backend, connection))
        except CallerGone:
            raise
        except Exception as error:
            response = self._failure(error, id, head)
        response.headers["x-amz-request-id"] = id
        if self._host.meter:
            self._host.meter.observe(Measure.REQUEST_SECONDS, trio.current_time() - began, operation)
        if logger.isEnabledFor(logging.DEBUG):
            logger.debug("%s %s %s: %d", id, operation, _described(head), response.status)
        return response

    async def _current_backend(self) -> Backend:
        if self._backend is None:
            with trio.move_on_after(self._settings.timeout):
                await self._has_backend.wait()
        if (backend := self._backend) is None:
            raise S3Error(Code.SERVICE_UNAVAILABLE, "The gateway cannot reach the cluster.")
        await backend.store.session.require(Feature.S3)
        return backend

    def _failure(self, error: Exception, id: str, head: Head) -> Response:
        if isinstance(error, errors.Error):
            error = from_client_error(error)
        elif not isinstance(error, S3Error):
            logger.error("unexpected error in request %s, %s", id, _described(head), exc_info=error)
            error = S3Error(
                Code.INTERNAL_ERROR, "The gateway has failed, and the request may or may not have taken effect."
            )
        if failed := error.code.status >= 500 and error.code is not Code.NOT_IMPLEMENTED:
            logger.info("request %s, %s, has failed: %a", id, _described(head), str(error))
        if error.code is not Code.NOT_MODIFIED:
            self._host.counts[Event.S3_REQUEST_FAILED if failed else Event.S3_REQUEST_REFUSED] += 1
        return error_response(error, id)


def _keep_freed_memory() -> None:
    """Keep glibc from giving the memory of each chunk back to the kernel, which then clears it again for the next.

    As mallopt(3) says, it keeps twice the size of the largest block that has been freed. This one is never touched.
    """
    bytes(16 * limits.MIB)


def _described(head: Head) -> str:
    """Describe a request for the log. Its query is left out, since that may be a presigned URL."""
    return f"{head.method} {head.target.partition('?')[0][:300]!a}"


def _https_context(settings: Settings) -> ssl.SSLContext | None:
    if settings.certificate is None:
        return None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.set_alpn_protocols(["http/1.1"])
    try:
        for path in filter(None, (settings.certificate, settings.private_key)):
            path.read_bytes()  # The error of `ssl` would not say which file it cannot read.
        context.load_cert_chain(settings.certificate, settings.private_key, password="")
    except ssl.SSLError as error:
        needed = "that takes a certificate and its private key, both in PEM and with no password"
        cause = "the private key belongs to another certificate" if "MISMATCH" in str(error) else needed
        raise errors.ConfigError(f"cannot serve HTTPS with {settings.certificate}: {cause}") from None
    except OSError as error:
        raise errors.ConfigError(f"cannot serve HTTPS with {error.filename}: {error.strerror}") from None
    return context
