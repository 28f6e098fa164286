"""A transaction: its commands, which depend only on each other, and its buffered writes."""

from collections.abc import Awaitable, Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Self, TypeVar

import trio

from tdfs import limits
from tdfs.client.files import Files
from tdfs.client.owner import Held, Owner, lost_lock
from tdfs.client.reads import read_contents
from tdfs.client.scheduler import CallJob, Job, Scheduler
from tdfs.client.session import Session
from tdfs.client.values import Info, Receipt, info_of, receipt_of
from tdfs.client.writes import Contents, edit_of, make_write, not_found, refusal
from tdfs.commandgraph import Order
from tdfs.entries import Kind, Refused, Write
from tdfs.errors import Aborted, Cancelled, Conflict, TooLarge
from tdfs.log import try_write
from tdfs.names import normalise
from tdfs.net.messages import Read, Snapshot

T = TypeVar("T")


class Transaction(Files):
    """Locks its files on entry, commits on exit, and aborts on an exception or any failed command."""

    def __init__(self, session: Session, names: Iterable[str]) -> None:
        self._session = session
        self._names = dict.fromkeys(map(normalise, names))  # And those that it has touched since.
        self._owner = Owner(session)
        self._scheduler = Scheduler(session.nursery, cancels=True)
        self._size = 0
        self._entered = self._ended = False
        self._failure: BaseException | None = None
        self._release: Job[None] | None = None

    async def __aenter__(self) -> Self:
        if self._entered:
            raise RuntimeError("a transaction can be entered only once")
        self._entered = True
        with self._command():
            await self._run(partial(self._owner.lock, list(self._names)), (), Order.NEEDS_ALL)
        return self

    async def __aexit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if error is None:
            with self._command():
                self._ended = True
                await self._run(self._owner.commit, (), Order.NEEDS_ALL)
        elif self._failure is None:
            release = self._abort(error)
            with trio.move_on_after(self._session.host.timing.farewell, shield=True):
                await release.ended.wait()

    async def _write(self, name: str, kind: Kind, data: Contents, create: bool, if_version: int | None) -> Receipt:
        with self._command():
            name, write = normalise(name), make_write(kind, data, create, if_version)
            return await self._run(partial(self._buffer, name, write), (name,))

    async def _read(self, name: str, *, contents: bool) -> tuple[bytes, Info]:
        with self._command():
            name = normalise(name)
            return await self._run(partial(self._look, name, contents), (name,))

    @contextmanager
    def _command(self) -> Iterator[None]:
        # Once the commit has begun, a failure no longer means that the transaction is aborted.
        if self._ended or not self._entered:
            raise RuntimeError("a transaction is used only inside its `async with` block")
        if self._failure:
            raise self._aborted()
        try:
            yield
        except Cancelled as error:
            self._abort(error.__cause__ or error)
            raise self._aborted() from None
        except BaseException as error:
            self._abort(error)
            raise

    async def _run(self, function: Callable[[], Awaitable[T]], files: tuple[str, ...], order: Order = Order.FILES) -> T:
        self._names.update(dict.fromkeys(files))
        return await self._scheduler.submit(CallJob(function), files, order).result()

    def _abort(self, cause: BaseException) -> Job[None]:
        """The locks go back after the commands that are running, so that none is taken afterwards."""
        if self._release is None:
            self._failure = cause
            self._owner.given_up = True
            self._release = self._scheduler.submit(CallJob(self._owner.give_up), (), Order.AFTER_ALL)
        return self._release

    def _aborted(self) -> Aborted:
        if isinstance(self._failure, Conflict):
            return Conflict(*self._failure.args)
        cause = "it was cancelled" if isinstance(self._failure, trio.Cancelled) else self._failure
        return Aborted(f"the transaction is aborted: {cause}")

    async def _buffer(self, name: str, write: Write) -> Receipt:
        held = await self._owner.join(name)
        result = try_write(held.stat, write, self._session.host.wall_clock())
        if isinstance(result, Refused):
            raise refusal(name, write, result)
        held.size += len(write.data)
        self._size += len(write.data)
        if held.size > limits.WRITE_BYTES or len(held.writes) >= limits.TRANSACTION_WRITES:
            raise TooLarge(
                f"a transaction makes at most {limits.TRANSACTION_WRITES} writes to {name}, "
                f"of {limits.WRITE_BYTES} bytes in all"
            )
        if self._size > limits.TRANSACTION_BYTES:
            raise TooLarge(f"a transaction writes at most {limits.TRANSACTION_BYTES} bytes")
        held.stat = result.stat
        held.writes.append(write)
        held.edits.append(edit_of(write, result))
        return receipt_of(result)

    async def _look(self, name: str, contents: bool) -> tuple[bytes, Info]:
        held = await self._owner.join(name)
        if not held.stat.exists:
            raise not_found(name)
        data = b""
        if contents:
            if held.stat.origin == held.base.origin:
                data = await self._base_contents(name, held)
            data += b"".join(edit.data for edit in held.edits if edit.version >= held.stat.origin)
        return data, info_of(name, held.stat)

    async def _base_contents(self, name: str, held: Held) -> bytes:
        """They cannot change under the lock, so the cache or any one coordinator will do."""
        session = self._session
        if (cached := session.cache.get(name)) and cached.version == held.base.version:
            return cached.data

        async def read(request: Read) -> Snapshot:
            snapshot = await session.access.reader.at_least(name, held.slot, request, session.deadline())
            if snapshot.stat.version != held.base.version:
                raise lost_lock(name)
            return snapshot

        return (await read_contents(session, name, read))[1]


async def transact(session: Session, function: Callable[[Transaction], Awaitable[T]], names: Iterable[str]) -> T:
    deadline = session.deadline()
    while True:
        transaction = Transaction(session, names)
        try:
            async with transaction:
                return await function(transaction)
        except Exception:
            # Whatever the function made of a lost conflict, it is not that attempt's result that counts.
            if not isinstance(transaction._failure, Conflict) or trio.current_time() >= deadline:
                raise
        # Naming the files that it came to touch lets the next attempt wait for them in order.
        names = transaction._names
        session.host.counts["ran a transaction again"] += 1
        await session.host.back_off()
