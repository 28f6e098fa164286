"""Keeps this mount's renames apart from its other calls on the same names."""

from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Sequence
from contextlib import asynccontextmanager, contextmanager

from tdfs.runtime.tasks import Signal


class Gate:
    """A reader-writer lock on each subtree, in which a rename is the writer.

    A call that ran beside a rename would find its file missing, or write to the old name. Callers give their names as
    functions, because a name may change while they wait. Nobody enters twice, so nobody deadlocks.
    """

    def __init__(self) -> None:
        self._used: list[str] = []
        self._moving: list[str] = []
        self._freed = Signal()

    @asynccontextmanager
    async def using(self, name: Callable[[], str]) -> AsyncIterator[str]:
        """During the block, this mount renames neither the name nor a directory above it."""
        while self._moving and _any_under([name()], self._moving):
            await self._freed.wait()
        with self._holding(self._used, [current := name()]):
            yield current

    @asynccontextmanager
    async def moving(self, names: Callable[[], Sequence[str]]) -> AsyncIterator[None]:
        """During the block, no other call uses these names, or any under them."""
        while _any_under(names(), self._moving) or _any_under(self._moving, names()):
            await self._freed.wait()
        with self._holding(self._moving, names()):
            while _any_under(self._used, names()):
                await self._freed.wait()
            yield

    @contextmanager
    def _holding(self, held: list[str], names: Sequence[str]) -> Iterator[None]:
        held += names
        try:
            yield
        finally:
            for name in names:
                held.remove(name)
            self._freed.notify()


def _any_under(names: Iterable[str], tops: Sequence[str]) -> bool:
    return any(f"{name}/".startswith(f"{top}/") for name in names for top in tops)
