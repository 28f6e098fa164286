"""What an operation is given: the request, who has signed it, and the cluster."""

from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager, nullcontext
from dataclasses import dataclass
from hashlib import sha256
from xml.etree.ElementTree import Element

import trio

from tdfs import limits
from tdfs.client.session import Session
from tdfs.cluster.scope import Scope
from tdfs.s3.checksums import Algorithm
from tdfs.s3.errors import Code, S3Error, shown
from tdfs.s3.protocol import documents
from tdfs.s3.protocol.http import Connection
from tdfs.s3.protocol.payload import Payload
from tdfs.s3.protocol.request import Request
from tdfs.s3.protocol.signatures import ChunkSigner, Signature
from tdfs.s3.storage.keys import Keys
from tdfs.s3.storage.names import can_be_bucket
from tdfs.s3.storage.objects import Place
from tdfs.s3.storage.store import Store, no_such_bucket
from tdfs.s3.storage.uploads import Uploads

# The headers that say what a write does. A retry has the same ones.
_DECISIVE = ("if-", "x-amz-if-", "x-amz-write-offset-bytes", "x-amz-copy-source", "x-amz-rename-source")


@dataclass(slots=True)
class Caller:
    """Whoever has signed a request. Its scope is compared with `bucket/key`, and never with an escaped name."""

    name: str
    scope: Scope
    signer: ChunkSigner | None

    def place(self, bucket: str, key: str, *, write: bool) -> Place:
        """Return where an object lies, if the caller may read it or write it."""
        if not can_be_bucket(bucket):
            raise no_such_bucket(bucket)
        if not (self.scope.writes if write else self.scope.reads)(f"{bucket}/{key}"):
            raise self.denied(f"{'write' if write else 'read'} {shown(f'{bucket}/{key}')}")
        return Place.of(bucket, key)

    def readable(self, bucket: str, prefix: str = "") -> list[str]:
        """Return the starts of the keys under a prefix that the caller may read. There must be some."""
        if not can_be_bucket(bucket):
            raise no_such_bucket(bucket)
        if not (prefixes := self.scope.within(f"{bucket}/{prefix}")):
            raise self.denied(f"read anything under {shown(f'{bucket}/{prefix}')}")
        return [it[len(bucket) + 1 :] for it in prefixes]

    def require_some_writing(self, bucket: str) -> None:
        if not any(prefix.startswith(f"{bucket}/") for prefix in self.scope.writable):
            self.place(bucket, "", write=True)

    def denied(self, action: str) -> S3Error:
        return S3Error(Code.ACCESS_DENIED, f"The key {self.name} may not {action}: it {self.scope.describe()}.")


class Backend:
    """All that the operations use of one cluster. A restore ends it, and the gateway then makes another."""

    def __init__(self, session: Session, upload_lifetime: float) -> None:
        self.store = Store(session)
        self.uploads = Uploads(self.store, upload_lifetime)
        self.transfers = trio.CapacityLimiter(limits.S3_TRANSFERS)
        self._keys = Keys(session)

    async def identify(self, signature: Signature) -> Caller:
        if not (found := await self._keys.find(signature.access_key)):
            raise S3Error(Code.INVALID_ACCESS_KEY_ID, f"There is no access key {shown(signature.access_key)}.")
        key, scope = found
        return Caller(key.name, scope, signature.verify(key.secret_key))

    @asynccontextmanager
    async def room_for_transfer(self, *, small: bool = False) -> AsyncIterator[None]:
        """Wait until the gateway has the memory to move a body that is not `small`."""
        if small:
            yield
            return
        ticket = object()
        with trio.move_on_after(self.store.session.timeout) as scope:
            await self.transfers.acquire_on_behalf_of(ticket)
        if scope.cancelled_caught:
            raise S3Error(Code.SLOW_DOWN, f"The gateway is already moving {limits.S3_TRANSFERS} large bodies.")
        try:
            yield
        finally:
            self.transfers.release_on_behalf_of(ticket)


@dataclass(slots=True)
class Call:
    """One request whose signature has been verified. Its body has not been read."""

    request: Request
    caller: Caller
    backend: Backend
    connection: Connection

    @property
    def store(self) -> Store:
        return self.backend.store

    @property
    def headers(self) -> dict[str, str]:
        return self.request.headers

    def payload(self, algorithm: Algorithm | None = None) -> Payload:
        return Payload(self.connection.read, self.headers, self.caller.signer, algorithm=algorithm)

    def copying(self, size: int) -> AbstractAsyncContextManager[None]:
        """Return the block in which to copy `size` bytes, which may take longer than a client waits in silence.

        The gateway then does what S3 does: it sends the status 200 and some spaces before the result.
        """
        if size < limits.S3_SLOW_COPY_BYTES:
            return nullcontext()
        return self.connection.keeping_alive(limits.S3_SLOW_COPY_SECONDS, documents.XML_HEADERS, documents.DECLARATION)

    def place(self, *, write: bool) -> Place:
        return self.caller.place(self.request.bucket, self.request.key, write=write)

    def invocation(self) -> str:
        """Return what stands for this request and for each retry of it. The SDKs of AWS send an id for that."""
        id = self.headers.get("amz-sdk-invocation-id")
        decisive = sorted(f"{name}: {value}" for name, value in self.headers.items() if name.startswith(_DECISIVE))
        return fingerprint(self.caller.name, id, self.request.method, *decisive) if id else ""

    async def document(self, root: str, headers: dict[str, str] | None = None) -> Element | None:
        """Read a body of XML, which may be empty. Only `headers` describe it, if they are given."""
        payload = Payload(self.connection.read, headers or self.headers, self.caller.signer, most=limits.S3_XML_BYTES)
        async with self.backend.room_for_transfer(small=payload.is_small):
            data = await payload.whole()
            return documents.parse(data, root) if data else None

    async def required_document(self, root: str, headers: dict[str, str] | None = None) -> Element:
        if (element := await self.document(root, headers)) is None:
            raise documents.malformed("the request has no body")
        return element


def fingerprint(*texts: str) -> str:
    return sha256(repr(texts).encode()).hexdigest()[:24]
