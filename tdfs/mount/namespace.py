"""Making, removing and moving names in the cluster, by the rules of POSIX.

tdfs itself lets a file and a directory share a name, and lets a file be created in a directory that is just being
removed. So each change here is a transaction that also touches the names which could spoil it: the new name in its
other form, and the marker of the directory that gets it.
"""

import errno
import time
from collections.abc import Awaitable, Callable, Iterable
from typing import NamedTuple, TypeVar

from tdfs import limits
from tdfs.client.executor import Executor
from tdfs.client.transactions.participant import Participant
from tdfs.client.transactions.retrying import transact
from tdfs.client.transactions.transaction import TransactionExecutor
from tdfs.contents.attrs import Attrs
from tdfs.contents.edits import Kind
from tdfs.contents.extents import inline
from tdfs.entries import Write
from tdfs.errors import TooLarge
from tdfs.mount.failures import Failure
from tdfs.mount.metadata import Metadata, attrs_with, fits
from tdfs.mount.stored import Stored, first_under, marker_of, stat_after

T = TypeVar("T")


class Move(NamedTuple):
    old: Stored
    new: Stored


class Namespace:
    """Names are given without a "/" at their end. The directory `root` exists, whatever the cluster holds."""

    def __init__(self, executor: Executor, root: str) -> None:
        self._executor = executor
        self._session = executor.session
        self._root = root

    async def create(self, name: str, metadata: Metadata, *, directory: bool) -> Stored:
        """Make an empty file, a symbolic link or a directory. Raise `EEXIST` if anything has the name."""
        new, other = (marker_of(name), name) if directory else (name, marker_of(name))
        if not new:
            raise Failure(errno.ENAMETOOLONG)
        contents = metadata.link or b""
        self._session.peers.require_writing(new)

        async def create(tx: TransactionExecutor) -> Stored:
            await self._require_directory(tx, self._parent(name))
            before = (await tx.latest(new, contents=False)).stat
            if before.exists or await self._exists(tx, other):
                raise Failure(errno.EEXIST)
            stat = stat_after(before, Write(Kind.CREATE, len(contents)))
            if not fits(attrs := attrs_with(metadata._replace(mtime=time.time_ns()), (), new, stat)):
                raise Failure(errno.ENAMETOOLONG, f"the target of the link {name} does not fit its attributes")
            await tx.apply(new, Write(Kind.CREATE, len(contents), inline(0, contents), attrs=attrs))
            return Stored.of(new, stat, attrs)

        return await self._transact(create, (new, other, self._parent(name)), optimistic=True)

    async def unlink(self, name: str, *, parent_is_implied: bool) -> int:
        """Return the version that was removed."""

        async def unlink(tx: TransactionExecutor) -> int:
            receipt = await tx.apply(name, Write(Kind.DELETE))
            await self._keep_directory(tx, self._parent(name))
            return receipt.version - 1

        if parent_is_implied and self._parent(name):
            return await self._transact(unlink, (name, self._parent(name)), optimistic=True)
        return (await self._executor.apply(name, Write(Kind.DELETE))).version - 1

    async def remove_directory(self, name: str) -> None:
        marker = marker_of(name)

        async def remove(tx: TransactionExecutor) -> None:
            await self._require_empty(marker)
            await tx.apply(marker, Write(Kind.DELETE))
            await self._keep_directory(tx, self._parent(name))

        await self._transact(remove, (marker, self._parent(name)), optimistic=False)

    async def rename(self, name: str, new_name: str, *, directory: bool, overwrite: bool) -> dict[str, Move]:
        """Return what became of each name that has moved."""
        if directory and not marker_of(new_name):
            raise Failure(errno.ENAMETOOLONG)

        async def rename(tx: TransactionExecutor) -> dict[str, Move]:
            moves: dict[str, Move] = {}

            def attrs_of(old: Participant, new: Participant) -> Attrs:
                moves[old.name] = move = _move_of(old, new)
                return move.new.attrs

            await self._require_directory(tx, self._parent(new_name))
            await (self._make_way_for_directory if directory else self._make_way_for_file)(tx, new_name, overwrite)
            if not directory and not await tx.exists(name):
                raise Failure(errno.ENOENT)
            await tx.rename(marker_of(name) if directory else name, new_name, overwrite, attrs_of)
            await self._keep_directory(tx, self._parent(name))
            return moves

        names = (marker_of(name) if directory else name, new_name, marker_of(new_name))
        try:
            return await self._transact(
                rename, (*names, *map(self._parent, (name, new_name))), optimistic=not directory
            )
        except TooLarge as error:
            # This is the errno after which `mv` and its like copy the files instead.
            raise Failure(errno.EXDEV, f"cannot rename {name} atomically: {error}") from None

    async def _make_way_for_file(self, tx: TransactionExecutor, name: str, overwrite: bool) -> None:
        if not await tx.exists(name) and await self._exists(tx, marker_of(name)):
            raise Failure(errno.EISDIR if overwrite else errno.EEXIST)

    async def _make_way_for_directory(self, tx: TransactionExecutor, name: str, overwrite: bool) -> None:
        if overwrite:
            if await self._exists(tx, name):
                raise Failure(errno.ENOTDIR)
            await self._require_empty(marker_of(name))

    async def _require_empty(self, marker: str) -> None:
        """The caller has locked the marker, so no mount can add a name meanwhile."""
        if await first_under(self._session, marker, after=marker):
            raise Failure(errno.ENOTEMPTY)

    async def _require_directory(self, tx: TransactionExecutor, marker: str) -> None:
        if marker and not await tx.exists(marker) and not await first_under(self._session, marker):
            raise Failure(errno.ENOENT)

    async def _keep_directory(self, tx: TransactionExecutor, marker: str) -> None:
        """Give a directory a marker if it has none, or else it would vanish with its last name."""
        if marker and not await tx.exists(marker):
            await tx.apply(marker, Write(Kind.CREATE))

    async def _exists(self, tx: TransactionExecutor, name: str) -> bool:
        return self._may_touch(name) and await tx.exists(name)

    def _parent(self, name: str) -> str:
        """Return the marker of a name's directory, or "" if a transaction need not or may not touch it."""
        marker = name[: name.rfind("/") + 1]
        return marker if marker != self._root and self._may_touch(marker) else ""

    def _may_touch(self, name: str) -> bool:
        return bool(name) and self._session.peers.may_write(name)

    async def _transact(
        self, function: Callable[[TransactionExecutor], Awaitable[T]], names: Iterable[str], *, optimistic: bool
    ) -> T:
        """Whatever rests on a listing takes locks, since an optimistic transaction would not notice a new name."""

        async def guarded(tx: TransactionExecutor) -> T:
            with tx.guard():
                return await function(tx)

        files = list(filter(self._may_touch, names))
        return await transact(self._session, guarded, files, limits.VOTE_FILES, unlocked=int(optimistic))


def _move_of(old: Participant, new: Participant) -> Move:
    """Foresee the version that a rename makes, with a stamp that carries the times and a link's mark over to it."""
    before = Stored.of(old.name, old.stat, old.attrs)
    stat = stat_after(new.stat, Write(Kind.PUT, old.stat.size, create=True))
    attrs = attrs_with(before.metadata, old.attrs, new.name, stat)
    return Move(before, Stored.of(new.name, stat, attrs if fits(attrs) and not before.may_be_link else old.attrs))
