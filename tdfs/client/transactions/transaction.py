"""A transaction's life from its first lock to its commit or abort."""

import math
from collections.abc import AsyncGenerator, Awaitable, Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, aclosing, contextmanager
from functools import partial
from typing import TypeVar

import trio

from tdfs import limits
from tdfs.client.arguments import not_found
from tdfs.client.executor import AttrsOfCopy, Executor
from tdfs.client.leases import Fence, Lease
from tdfs.client.reading.listing import list_files
from tdfs.client.reading.snapshot import list_snapshot, read_contents
from tdfs.client.reading.version import VersionReader
from tdfs.client.scheduler import CallJob, Job, Scheduler
from tdfs.client.session import Session
from tdfs.client.transactions.copying import MovedAttrs, copy_contents, move_contents
from tdfs.client.transactions.directory_move import DirectoryMove
from tdfs.client.transactions.fences import Fences
from tdfs.client.transactions.optimistic import OptimisticOwner, read_unlocked
from tdfs.client.transactions.owner import Owner, in_flight
from tdfs.client.transactions.participant import Participant
from tdfs.client.values import Info, Receipt
from tdfs.cluster.levels import Feature
from tdfs.commandgraph import Order
from tdfs.contents.names import is_directory_name, normalise_directory, normalise_prefix
from tdfs.entries import Write, weight
from tdfs.errors import Aborted, Cancelled, ChunksGone, Conflict, InvalidName, Unavailable
from tdfs.net.messages import ListedFile
from tdfs.runtime.tasks import first_of, yield_to_woken_tasks

T = TypeVar("T")


class TransactionExecutor(Executor):
    """Runs the file operations of one transaction, between `begin` and `end`.

    The `Owner` takes the locks and sends the votes, and each `Participant` buffers its writes. This class orders the
    calls, and turns the first failure into an abort. It has a command graph of its own, in which a failed command
    cancels every command that depends on it. The commit depends on all earlier commands, so a transaction with a
    failed command never votes, even if the caller has caught the error.
    """

    atomic = True

    def __init__(
        self,
        session: Session,
        names: Iterable[str],
        most_files: int = 0,
        *,
        optimistic: bool = False,
        retried: bool = False,
    ) -> None:
        """A transaction that is `retried` runs again if it loses a conflict, or fails after reading inconsistently."""
        super().__init__(session)
        self.names = dict.fromkeys(names)  # The declared files, and the files touched since.
        self.failure: BaseException | None = None  # What aborted the transaction.
        self._owner = OptimisticOwner(session, may_read_stale=retried) if optimistic else Owner(session)
        self._owner.most_files = most_files or self._owner.most_files
        self._fences = Fences(session)
        self._scheduler = Scheduler(session.nursery, cancels=True)
        self._size = 0  # The bytes of all the write entries.
        self._sizes: dict[str, int] = {}  # The same for each file.
        self._yielded_at = math.inf  # Since this time, the caller may have kept other tasks from running.
        self._begun = self._ended = self._voting = False
        self._writing = 0  # The calls under way that may write.
        self._release: Job[None] | None = None
        self._verifies = retried  # An abort finds out whether the reads were consistent.

    @property
    def most_files(self) -> int:
        return self._owner.most_files

    async def begin(self) -> None:
        """Lock the declared files."""
        if self._begun:
            raise RuntimeError("a transaction can be entered only once")
        self._begun = True
        with self.guard():
            await self._run(partial(self._owner.lock, [*self.names]), (), Order.NEEDS_ALL)
        self._yielded_at = self.session.peers.now()

    async def end(self, error: BaseException | None) -> None:
        """Commit. If an `error` has ended the caller's block, abort instead, and wait a little for the locks to go."""
        if error is None:
            with self.guard(writes=False):
                self._ended = True
                try:
                    await self._scheduler.run(CallJob(self._commit), (), Order.NEEDS_ALL)
                except BaseException:
                    self._voting = False
                    raise
        elif self.failure is None:
            self._abort(error)
            with trio.move_on_after(self.session.timing().unlock_on_close, shield=True):
                await self._await_release()

    async def _commit(self) -> None:
        """This runs after every command that was queued. A write that has not come that far is left unfinished."""
        if self._writing:
            await yield_to_woken_tasks()
        if self.failure:
            raise self._aborted_error()
        if self._writing:
            raise Aborted("the transaction is aborted: its block ended while another task was still writing in it")
        self._voting = True
        await self._fences.commit(self._owner)

    def _fenced_by(self, lock: Fence) -> Executor:
        self._fences.locks[lock] = None
        return self

    def _depend_on(self, lease: Lease) -> None:
        self._fences.leases[lease] = None

    async def has_misread(self) -> bool:
        """Wait for the abort, and return whether it showed that the files may not have been read at one moment."""
        if self._verifies:
            await self._await_release()
        return self._owner.misread

    async def _await_release(self) -> None:
        if self._release:
            await self._release.wait()

    def guard(self, *, writes: bool = True) -> AbstractContextManager[None]:
        return _Guard(self, writes)

    async def apply(self, name: str, write: Write) -> Receipt:
        async def buffer() -> Receipt:
            return await (await self._owner.join(name)).add(write)

        # The write counts from now on, because many writes may be queued, and each has consulted `inline_limit`.
        self._size += (size := weight(write))
        self._sizes[name] = self._sizes.get(name, 0) + size
        return await self._run(buffer, (name,))

    async def apply_together(self, writes: Mapping[str, Write]) -> None:
        for name, write in writes.items():
            await self.apply(name, write)

    async def rename(self, name: str, new_name: str, overwrite: bool, attrs: MovedAttrs | None = None) -> Receipt:
        """Each file keeps its attributes, unless `attrs` is given to choose them."""

        async def move_file() -> Receipt | None:
            await self._owner.join_all((name, new_name))
            exists = self._owner.participants[name].stat.exists
            return await self._move(name, new_name, overwrite, attrs) if exists else None

        with self.guard():  # `AutocommitExecutor.rename` calls this outside the transaction's guard.
            if not is_directory_name(name):
                if is_directory_name(new_name) and await self.exists(name):
                    raise InvalidName(f"bad name {new_name!r}: {name} is a file, so its new name cannot end in /")
                if receipt := await self._run(move_file, tuple(dict.fromkeys((name, new_name)))):
                    return receipt
            return await self._run(partial(self._move_directory, name, new_name, overwrite, attrs), (), Order.NEEDS_ALL)

    async def _move(self, name: str, new_name: str, overwrite: bool, attrs: MovedAttrs | None) -> Receipt:
        old, new = self._owner.participants[name], self._owner.participants[new_name]
        with self._counting(new):
            return await move_contents(old, new, overwrite, self.inline_limit(new_name), attrs)

    async def _move_directory(self, name: str, new_name: str, overwrite: bool, attrs: MovedAttrs | None) -> Receipt:
        old = name if is_directory_name(name) else f"{name}/"
        listing = partial(self._list, directories=True)
        if len(old.encode()) > limits.NAME_BYTES or not await first_of(listing(old)):
            raise not_found(name)
        await self.session.require(Feature.DIRECTORIES)
        self._owner.most_files = limits.VOTE_FILES
        move = DirectoryMove(listing, self._join_all, partial(self._move, overwrite=overwrite, attrs=attrs))
        return await move.run(old, normalise_directory(new_name), overwrite)

    async def _join_all(self, names: Sequence[str]) -> Mapping[str, Participant]:
        self.names.update(dict.fromkeys(names))
        await self._owner.join_all(names)
        return self._owner.participants

    async def copy(
        self, names: Sequence[str], new_name: str, overwrite: bool, attrs: AttrsOfCopy, outside: Sequence[str] = ()
    ) -> Receipt:
        """The sources in `outside` are only read, and so may change before the commit."""

        async def buffer() -> Receipt:
            await self._owner.join_all(files)
            unlocked = {it.name: it for it in await in_flight(partial(read_unlocked, self.session), outside)}
            olds = [unlocked.get(name) or self._owner.participants[name] for name in names]
            new = self._owner.participants[new_name]
            with self._counting(new):
                chosen = olds[0].attrs if attrs == "source" else attrs
                return await copy_contents(olds, new, overwrite, chosen, self.inline_limit(new_name))

        left_out = set(outside)
        files = tuple(dict.fromkeys((*(name for name in names if name not in left_out), new_name)))
        with self.guard():  # `AutocommitExecutor.copy` calls this outside the transaction's guard.
            self._owner.most_files = limits.VOTE_FILES
            return await self._run(buffer, files)

    @contextmanager
    def _counting(self, file: Participant) -> Iterator[None]:
        """Count the writes that the block buffers for a file toward the size of the transaction."""
        before = file.size
        yield
        self._size += file.size - before

    async def apply_if_exists(self, name: str, write: Write) -> Receipt | None:
        return await self.apply(name, write) if await self.exists(name) else None

    async def latest(self, name: str, *, contents: bool) -> VersionReader:
        async def read() -> VersionReader:
            return await (await self._owner.join(name)).reader(contents=contents)

        return await self._run(read, (name,))

    async def get_many(self, names: Sequence[str]) -> dict[str, bytes | None]:
        async def read(name: str) -> bytes | None:
            return await read_contents(await self._owner.participants[name].reader(contents=True))

        async def read_all() -> dict[str, bytes | None]:
            await self._owner.join_all(names)
            contents = dict(zip(names, await in_flight(read, names), strict=True))
            await self._owner.confirm(names)
            return contents

        with self.guard(writes=False):  # `AutocommitExecutor.get_many` calls this outside the transaction's guard.
            return await self._run(read_all, tuple(names))

    def _own_rows(self, prefix: str) -> dict[str, ListedFile]:
        return {name: file.row() for name, file in self._owner.participants.items() if name.startswith(prefix)}

    def _list(
        self, prefix: str, *, one_level: bool = False, after: str = "", directories: bool = False
    ) -> AsyncGenerator[Info, None]:
        own = self._own_rows(prefix)
        return list_files(self.session, prefix, one_level=one_level, after=after, directories=directories, own=own)

    def list(
        self, prefix: str, *, one_level: bool = False, after: str = "", directories: bool = False
    ) -> AsyncGenerator[Info, None]:
        return self._guarded(prefix, after, partial(self._list, one_level=one_level, directories=directories))

    def list_snapshot(
        self, prefix: str, *, one_level: bool = False, after: str = "", directories: bool = False
    ) -> AsyncGenerator[Info, None]:
        def listing(prefix: str, after: str) -> AsyncGenerator[Info, None]:
            return list_snapshot(
                self.session, prefix, one_level, after, self._own_rows(prefix), directories=directories
            )

        return self._guarded(prefix, after, listing)

    async def _guarded(
        self, prefix: str, after: str, listing: Callable[..., AsyncGenerator[Info, None]]
    ) -> AsyncGenerator[Info, None]:
        with self.guard(writes=False):
            files = listing(normalise_prefix(prefix), after=normalise_prefix(after))
        async with aclosing(files):
            while True:
                with self.guard(writes=False):  # If it spanned the `yield`, a caller that stops early would abort.
                    info = await anext(files, None)
                if info is None:
                    return
                yield info

    def inline_limit(self, name: str) -> int:
        """Votes stay in the coordinators' memory and must fit a frame, so a large transaction sends only chunks."""
        file = self._owner.participants.get(name)
        size = max(self._sizes.get(name, 0), file.size if file else 0)  # A rename adds only to `file.size`.
        full = self._size > limits.TRANSACTION_INLINE_BYTES or size > limits.WRITE_BYTES // 2
        return 0 if full else limits.INLINE_BYTES

    def cached(self, name: str) -> None:
        """A transaction checks every file that it reads, so it has no local reads."""

    async def _run(self, function: Callable[[], Awaitable[T]], files: tuple[str, ...], order: Order = Order.FILES) -> T:
        """Run a function as a command of this transaction's graph."""
        if self._ended or self.failure:  # A call has taken so long that the transaction is over.
            raise self._aborted_error() if self.failure else Aborted("the transaction ended during the call")
        for name in files:
            self.names[name] = None
        result = await self._scheduler.run(CallJob(function), files, order)
        # Most commands never wait, so a long run of them would starve the heartbeats that keep the locks.
        if self.session.peers.now() - self._yielded_at > self.session.host.timing.turn:
            await yield_to_woken_tasks()
            self._yielded_at = trio.current_time()
        return result

    def _abort(self, cause: BaseException) -> None:
        """Record the first failure, and start the job that releases the locks.

        That job runs after the commands that are running now, so that no lock is taken after the release. Once the
        votes are going out, only their own failure aborts.
        """
        if self.failure is None and not self._voting:
            self.failure = cause
            self._owner.aborted = True
            if not self._scheduler.closed:  # A closed client sends no heartbeats, so its locks expire.
                unrelated = isinstance(cause, Conflict | Unavailable | trio.Cancelled) and type(cause) is not ChunksGone
                self._verifies &= not (self._ended or unrelated)
                abort = partial(self._owner.abort, verify=self._verifies)
                self._release = self._scheduler.submit(CallJob(abort), (), Order.AFTER_ALL)

    def _aborted_error(self) -> Aborted:
        if isinstance(self.failure, Conflict):
            return Conflict(*self.failure.args)
        cause = "it was cancelled" if isinstance(self.failure, trio.Cancelled) else self.failure
        return Aborted(f"the transaction is aborted: {cause}")


class _Guard:
    """The block around one call of a transaction. Each call enters one, and a generator would cost thrice as much."""

    __slots__ = ("_transaction", "_writes")

    def __init__(self, transaction: TransactionExecutor, writes: bool) -> None:
        self._transaction = transaction
        self._writes = writes

    def __enter__(self) -> None:
        transaction = self._transaction
        if transaction._ended or not transaction._begun:
            raise RuntimeError("a transaction is used only inside its `async with` block")
        if transaction.failure:
            raise transaction._aborted_error()
        transaction._writing += self._writes

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        transaction = self._transaction
        transaction._writing -= self._writes
        if isinstance(error, Cancelled):
            transaction._abort(error.__cause__ or error)
            raise transaction._aborted_error() from None
        if error is not None:
            transaction._abort(error)
