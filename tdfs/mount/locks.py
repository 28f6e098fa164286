"""`flock` across machines.

An exclusive lock is one of the cluster's locks. A shared lock is a leased file beside it. Each side first makes itself
known and then looks for the other, so at least one of two rivals sees the other and waits.
"""

import errno
import math
from collections import Counter
from collections.abc import AsyncIterator, Iterator
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager
from hashlib import sha256
from typing import NamedTuple

import trio

from tdfs import limits
from tdfs.client.api import Client
from tdfs.client.leases import Lost
from tdfs.errors import Forbidden, LockTimeout, NeedsUpgrade, TooLarge
from tdfs.mount.failures import Failure
from tdfs.mount.file import Handle
from tdfs.mount.names import LOCKS
from tdfs.runtime.tasks import Signal

_READABLE_CHARACTERS = 200  # Even at four bytes each, these leave room for the rest of a lock's name.


def lock_name(name: str) -> str:
    """It starts like the file's name, so that a certificate's prefix can cover it and `tdfs locks` can be read."""
    return f"{LOCKS}/{name[:_READABLE_CHARACTERS]}.{sha256(name.encode()).hexdigest()[:16]}"


class Held(NamedTuple):
    name: str
    exclusive: bool
    lost: Lost
    release: AsyncExitStack


class Locks:
    """The locks of one mount. Each handle contends in the cluster by itself, also with the others on this machine."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._held: dict[Handle, Held] = {}
        self._asking: set[Handle] = set()
        self._closing: Counter[str] = Counter()
        self._changed = Signal()

    def holds(self, handle: Handle, *, exclusive: bool | None = None) -> bool:
        """Whether the handle has taken a lock. With `exclusive`, whether it is of that kind, and not lost."""
        held = self._held.get(handle)
        return held is not None and (exclusive is None or (held.exclusive == exclusive and not held.lost))

    def check(self, handle: Handle) -> None:
        """Raise `EIO` if the handle has a lock that somebody else may have got since."""
        if handle.lock_lost or ((held := self._held.get(handle)) and held.lost):
            raise Failure(errno.EIO, f"{handle.file.name} was not saved: its flock is lost")

    @asynccontextmanager
    async def taking(self, handle: Handle, *, exclusive: bool, wait: bool) -> AsyncIterator[None]:
        """Take a lock for a handle that has none. The handle keeps it unless the block fails."""
        name = lock_name(handle.file.name)
        while self._closing[name] or (wait and handle in self._asking):
            await self._changed.wait()
        if handle in self._asking:
            raise Failure(errno.EAGAIN)
        if self.holds(handle):  # Another process that shares the handle has taken it meanwhile.
            yield
            return
        self._asking.add(handle)
        try:
            async with AsyncExitStack() as stack:
                lost = await (self._take_exclusive if exclusive else self._take_shared)(stack, name, wait)
                yield
                self._held[handle] = Held(name, exclusive, lost, stack.pop_all())
        except LockTimeout:
            raise Failure(errno.EAGAIN) from None
        except (Forbidden, NeedsUpgrade, TooLarge) as error:
            raise Failure(errno.ENOLCK, f"cannot flock {handle.file.name}: {error}") from None
        finally:
            self._asking.remove(handle)
            self._changed.notify()

    async def release(self, handle: Handle) -> None:
        if held := self._held.pop(handle, None):
            handle.lock_lost |= bool(held.lost) and handle.reach is not None
            await held.release.aclose()

    @contextmanager
    def closing(self, handle: Handle) -> Iterator[None]:
        """Hold back new attempts during the block. The `close` has returned, so its caller takes the lock for free."""
        names = Counter([held.name] if (held := self._held.get(handle)) else [])
        self._closing += names
        try:
            yield
        finally:
            self._closing -= names
            self._changed.notify()

    async def _take_exclusive(self, stack: AsyncExitStack, name: str, wait: bool) -> Lost:
        lock = await stack.enter_async_context(self._client.lock(name, timeout=math.inf if wait else 0))
        while [_ async for _ in self._client.list(f"{name}/")]:
            if not wait:
                raise Failure(errno.EAGAIN)
            await trio.sleep(limits.SHARED_LOCK_POLL)
        return lock.lost

    async def _take_shared(self, stack: AsyncExitStack, name: str, wait: bool) -> Lost:
        client = self._client
        lease = await stack.enter_async_context(client.lease())
        share = f"{name}/{client._session.host.new_id()}"
        await client.create(share, lease=lease)
        if await client.exists(name):
            if not wait:
                raise Failure(errno.EAGAIN)
            await client.delete(share)
            async with client.lock(name):  # Its turn comes in the same queue as those of the exclusive locks.
                await client.create(share, lease=lease)
        return lease.lost
