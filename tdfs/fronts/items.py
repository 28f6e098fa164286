"""Iterators across the two threads, in both directions. Items cross in batches, since each crossing wakes a thread."""

from collections import deque
from collections.abc import AsyncIterator, Callable
from typing import Generic, Self, TypeVar

import trio

from tdfs import limits
from tdfs.client.arguments import in_pieces
from tdfs.client.listening.listener import Listener
from tdfs.client.reading.version import Stream
from tdfs.client.values import Change
from tdfs.fronts.call import Call

T = TypeVar("T")


class Prefetcher(Generic[T]):
    """Reads an async iterator on the client's thread into `items`, from which the caller's side takes.

    Items never travel in a call's result, so a cancelled call loses none.
    """

    def __init__(self, source: Callable[[], AsyncIterator[T]], spare: Callable[[], int], *, shielded: bool) -> None:
        self.items: deque[T] = deque()
        self._open = source
        self._source: AsyncIterator[T] | None = None
        self._spare = spare  # This says how many more items to read along with the one that is wanted.
        self._shielded = shielded  # A cancellation would end the iterator, so reads from it are shielded.
        self._turn = trio.Lock()
        self._error: Exception | None = None

    async def fill(self, call: Call) -> bool:
        """Read more items if there are none. Return False at the end of the iterator."""
        async with self._turn:
            if not self.items and not self._error:
                with trio.CancelScope(shield=self._shielded):
                    await self._take()
        if self.items or not self._error:
            return True
        if isinstance(self._error, StopAsyncIteration):
            return False
        raise self._error

    async def fill_within(self, timeout: float, call: Call) -> bool:
        if not self._shielded and self._spare() and not self._turn.locked():
            return await self.fill(call)  # What has come already is not late, even for a timeout of zero.
        with trio.move_on_after(max(timeout, 0)):
            return await self.fill(call)
        raise TimeoutError(f"nothing came in {timeout:g} s")

    async def _take(self) -> None:
        try:
            self._source = self._source or self._open()
            self.items.append(await anext(self._source))
            for _ in range(self._spare()):
                self.items.append(await anext(self._source))
        except Exception as error:
            self._error = error


def rows(source: Callable[[], AsyncIterator[T]]) -> Prefetcher[T]:
    """Prefetch a listing.

    Batches start at one row and double, so a caller that wants only the first waits for no more.
    """
    batch = 0

    def spare() -> int:
        nonlocal batch
        batch = min(2 * batch or 1, limits.PAGE_ROWS)
        return batch - 1

    return Prefetcher(source, spare, shielded=True)


class _Changes(Prefetcher[Change]):
    async def fill(self, call: Call) -> bool:
        call.only_waits = True  # Closing the client ends a listener, and is no error.
        return await super().fill(call)


def changes(listener: Listener) -> Prefetcher[Change]:
    return _Changes(lambda: listener, lambda: len(listener._changes), shielded=False)


def pieces(stream: Stream) -> Prefetcher[bytes]:
    return Prefetcher(lambda: stream, lambda: 0, shielded=False)


class AskedContents:
    """Contents that the client asks its caller for, piece by piece. An empty answer ends them."""

    def __init__(self, call: Call, subject: object = None) -> None:
        self._call = call
        self._subject = subject

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> bytes:
        data: bytes = await self._call.ask(self._subject)
        if not data:
            raise StopAsyncIteration
        return data


def is_lazy(data: object) -> bool:
    """Whether iterating over these contents may run the user's code, which must stay on the user's side."""
    return in_pieces(data) and type(data) not in (list, tuple)
