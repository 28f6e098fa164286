"""Calls the public API and records what comes back.

The errors that a healthy cluster may give under faults end up in the history and go no further. Any other
exception is a finding, and propagates.
"""

from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from functools import partial
from random import Random
from typing import Any

import trio
from msgspec.structs import replace

import tdfs
from tdfs.errors import LockTimeout
from tests.consistency.commands import (
    Change,
    Command,
    Contents,
    ContentsAndInfo,
    Existence,
    Info,
    Op,
    Receipt,
    Refusal,
    Result,
    delete,
)
from tests.consistency.history import (
    Call,
    Fence,
    FileCall,
    Found,
    GetMany,
    Heard,
    Holding,
    Listen,
    Listing,
    Outcome,
    Recall,
    Step,
    Transaction,
)
from tests.consistency.listings import LISTINGS, as_snapshot
from tests.consistency.prefix import UNRECORDED, PrefixListener, change_of
from tests.consistency.recorder import Committing, Ended, Recorder, StillHeld

REFUSALS = (tdfs.NotFound, tdfs.Exists, tdfs.VersionMismatch)
FAILURES = (tdfs.Unavailable, tdfs.Aborted, tdfs.LeaseLost, LockTimeout)


class GiveUp(Exception):
    """Raised by the body of a transaction to abort it on purpose."""


class Tx:
    """What the body of a transaction is given. A refusal is recorded, and then raised."""

    def __init__(self, tx: Any, call: Transaction, recorder: Recorder) -> None:
        self._tx, self._call, self._recorder = tx, call, recorder

    async def call(self, command: Command) -> Result:
        try:
            result = await _perform(self._tx, command)
        except REFUSALS as error:
            self._recorder.note(self._call, Step(command, _refusal(error)))
            raise
        self._recorder.note(self._call, Step(command, result))
        return result

    async def rename(self, name: str, new_name: str) -> None:
        """The history has it as the put and the delete that it amounts to, and the methods below do likewise."""
        write, info = await self._foresee([name], new_name)
        self._note(write, _receipt(await self._tx.rename(name, new_name, overwrite=True)))
        self._note(delete(name), Receipt(info.version + 1, 0))

    async def copy(self, name: str, new_name: str) -> None:
        write, _ = await self._foresee([name], new_name)
        self._note(write, _receipt(await self._tx.copy(name, new_name, overwrite=True)))

    async def concat(self, names: Sequence[str], new_name: str) -> None:
        write, _ = await self._foresee(names, new_name)
        self._note(replace(write, tag=None), _receipt(await self._tx.concat(names, new_name, overwrite=True)))

    async def rename_directory(self, old: str, new: str, names: Sequence[str]) -> None:
        moves = [await self._foresee([name], new + name.removeprefix(old)) for name in names]
        await self._tx.rename(old, new, overwrite=True)
        for write, info in moves:
            self._note(write, Receipt((await self._tx.stat(write.name)).version, len(write.data)))
            self._note(delete(info.name), Receipt(info.version + 1, 0))

    async def look_at_twin(self, name: str) -> bool:
        """Record what a file's twin directory shows as if the file had shown it. Return whether it exists."""
        data = await _read_twin(self._tx, name)
        self._note(Command(Op.EXISTS, name), Existence(data is not None))
        if data is not None:
            self._note(Command(Op.GET, name), Contents.of(data))
        return data is not None

    async def set_twin(self, name: str, data: bytes | None, exists: bool) -> None:
        if data is None:
            await self._tx.rmdir(_twin(name))
        else:
            await (self._tx.set_attrs if exists else self._tx.mkdir)(_twin(name), attrs={"tag": data.decode()})

    async def _foresee(self, names: Sequence[str], new_name: str) -> tuple[Command, Info]:
        """Return the write that gives `new_name` the contents of these files, and the details of the last."""
        whole = b""
        for name in names:
            data, info = await self._tx.get_with_stat(name)
            self._note(Command(Op.GET_WITH_STAT, name), ContentsAndInfo(Contents.of(data), _info(info)))
            whole += data
        op = Op.PUT if await self._tx.exists(new_name) else Op.CREATE
        return Command(op, new_name, whole, tag=_info(info).tag), _info(info)

    def _note(self, command: Command, result: Result) -> None:
        self._recorder.note(self._call, Step(command, result))


Body = Callable[[Tx], Awaitable[None]]


class Listener:
    def __init__(self, changes: Any, call: Listen, recorder: Recorder) -> None:
        self._changes, self._call, self._recorder = changes, call, recorder

    @property
    def version(self) -> int:
        return self._changes.version

    async def hear(self) -> Change:
        change = change_of(await anext(aiter(self._changes)))
        self._recorder.note(self._call, Heard(self._recorder.now(), change))
        return change


class Held:
    """A lock that a caller has got."""

    def __init__(self, lock: Any, call: Holding, recorder: Recorder) -> None:
        self.lock, self._call, self._recorder = lock, call, recorder
        self.fence = Fence(call.name, lock.token)

    def confirm(self) -> None:
        """Record that the lock is still held, unless its holder has been told otherwise."""
        now = self._recorder.now()
        if not self.lock.lost:
            self._recorder.note(self._call, StillHeld(now))


class Client:
    """A connection `fs` under a name. Any number of tasks may share one."""

    def __init__(self, name: str, fs: Any, recorder: Recorder, optimistic: float = 0.0) -> None:
        """`optimistic` is the share of its transactions that take no locks."""
        self.name, self._fs, self._recorder = name, fs, recorder
        self.unrecorded = fs  # For calls on the files under `UNRECORDED`.
        self._optimistic, self._random = optimistic, Random(name)

    def unique_value(self) -> bytes:
        return self._recorder.unique_value(self.name)

    async def call(self, command: Command) -> Result | None:
        """The result, or None if the call failed or its outcome is unknown."""
        call = FileCall(command, client=self.name, start=self._recorder.now())
        await self._record(call, lambda: _perform(self._fs, command))
        return call.result

    async def fenced_append(self, command: Command, held: Held) -> None:
        async def append() -> Result:
            return _receipt(await self._fs.append(command.name, command.data, create=True, fence=held.lock))

        await self._record(FileCall(command, client=self.name, start=self._recorder.now(), fence=held.fence), append)

    @asynccontextmanager
    async def lock(self, name: str, ttl: float, timeout: float | None) -> AsyncIterator[Held | None]:
        """The lock, or None if the wait failed."""
        call, held = Holding(name, client=self.name, start=self._recorder.now()), None
        async with AsyncExitStack() as stack:

            async def enter() -> int:
                nonlocal held
                lock = await stack.enter_async_context(self._fs.lock(name, ttl=ttl, timeout=timeout))
                held = Held(lock, call, self._recorder)
                return lock.token

            await self._record(call, enter)
            yield held

    async def get_many(self, names: Sequence[str]) -> None:
        async def read() -> Found:
            found = await self._fs.get_many(names)
            return Found(tuple(None if found[name] is None else Contents.of(found[name]) for name in names))

        await self._record(GetMany(tuple(names), client=self.name, start=self._recorder.now()), read)

    async def append_with_key(self, command: Command, pauses: Sequence[float]) -> None:
        """An attempt after each pause, all under one key. In the history they are one call."""

        async def attempts() -> Result:
            receipts, failures = set(), []
            for pause in pauses:
                await trio.sleep(pause)
                try:
                    key = command.data.hex()[:200]
                    receipts.add(_receipt(await self._fs.append(command.name, command.data, create=True, key=key)))
                except (tdfs.Unavailable, tdfs.OutcomeUnknown) as error:
                    failures.append(error)
            assert len(receipts) <= 1, f"one key got the receipts {receipts}"
            for receipt in receipts:
                return receipt
            raise max(failures, key=lambda error: isinstance(error, tdfs.OutcomeUnknown))

        await self._record(FileCall(command, client=self.name, start=self._recorder.now()), attempts)

    async def append_unrecorded(self, name: str, key: str) -> None:
        with suppress(tdfs.Unavailable, tdfs.OutcomeUnknown):
            await self._fs.append(name, key, create=True, key=key)

    async def recall(self, name: str, version: int, offset: int, length: int | None) -> None:
        async def read() -> Result:
            try:
                return Contents.of(await self._fs.get(name, version=version, offset=offset, length=length))
            except tdfs.NotFound:
                return Refusal.NOT_FOUND

        await self._record(Recall(name, version, offset, length, client=self.name, start=self._recorder.now()), read)

    @asynccontextmanager
    async def listen_prefix(self, prefix: str, initial: bool) -> AsyncIterator[PrefixListener | None]:
        """A listener, or None if entering failed."""
        start, listener = self._recorder.now(), None
        async with AsyncExitStack() as stack:
            with suppress(tdfs.Unavailable):
                changes = await stack.enter_async_context(self._fs.listen_prefix(prefix, initial=initial))
                listener = PrefixListener(self.name, changes, self._recorder, start, initial)
            yield listener

    async def read_twin(self, name: str) -> None:
        async def read() -> Result:
            if (data := await _read_twin(self._fs, name)) is None:
                raise tdfs.NotFound(name)
            return Contents.of(data)

        await self._record(FileCall(Command(Op.GET, name), client=self.name, start=self._recorder.now()), read)

    async def list(self, prefix: str, way: str = "at once", *, snapshot: bool = False) -> Sequence[Info] | None:
        async def entries() -> Sequence[Info]:
            listing = as_snapshot if snapshot else LISTINGS[way]
            return [_info(it) for it in await listing(self._fs, prefix) if not it.name.startswith(UNRECORDED)]

        call = Listing(prefix, snapshot=snapshot, client=self.name, start=self._recorder.now())
        await self._record(call, entries)
        return call.result

    @asynccontextmanager
    async def listen(self, name: str, after: int | None = None) -> AsyncIterator[Listener | None]:
        """A listener, or None if entering failed."""
        call = Listen(name, after, client=self.name, start=self._recorder.now())
        listener = None
        async with AsyncExitStack() as stack:

            async def enter() -> int:
                nonlocal listener
                changes = await stack.enter_async_context(self._fs.listen(name, after=after))
                listener = Listener(changes, call, self._recorder)
                return listener.version

            await self._record(call, enter)
            yield listener

    async def transaction(self, declared: Sequence[str], body: Body) -> None:
        """Run `body` once, in `fs.transaction`."""

        async def once(function: Callable[[Any], Awaitable[None]], *names: str, **options: bool) -> None:
            async with self._fs.transaction(*names, **options) as tx:
                await function(tx)

        await self._record_attempts(once, tuple(declared), body)

    async def transact(self, declared: Sequence[str], body: Body, held: Held | None = None) -> None:
        """Run `body` through `fs.transact`. Each attempt is a transaction of its own in the history."""
        transact = partial(self._fs.transact, fence=held.lock) if held else self._fs.transact
        await self._record_attempts(transact, tuple(declared), body, held.fence if held else None)

    async def _record(self, call: Call, action: Callable[[], Awaitable[Any]]) -> None:
        outcome, result = Outcome.UNKNOWN, None
        self._recorder.begin(call)
        try:
            with suppress(tdfs.OutcomeUnknown):
                outcome, result = Outcome.DONE, await action()
        except REFUSALS as error:
            if not isinstance(call, FileCall):
                raise
            outcome, result = Outcome.REFUSED, _refusal(error)
        except FAILURES:
            outcome = Outcome.NOT_DONE
        except tdfs.Compacted:
            outcome = Outcome.NOT_DONE
            raise
        finally:
            self._end(call, outcome, result)

    async def _record_attempts(
        self,
        transact: Callable[..., Awaitable[None]],
        declared: tuple[str, ...],
        body: Body,
        fence: Fence | None = None,
    ) -> None:
        # A rerun takes its locks out of our sight, so the first start is the only safe one for all.
        start = self._recorder.now()

        def begin() -> Transaction:
            call = Transaction(declared=declared, client=self.name, start=start, fence=fence, **options)
            self._recorder.begin(call)
            return call

        async def attempt(tx: Any) -> None:
            nonlocal call, rerun
            if rerun:
                self._end(call, Outcome.NOT_DONE)
                call = begin()
            rerun = True
            await body(Tx(tx, call, self._recorder))
            self._recorder.note(call, Committing())

        options = {"optimistic": True} if self._random.random() < self._optimistic else {}
        call, rerun, outcome = begin(), False, None
        try:
            await transact(attempt, *declared, **options)
            outcome = Outcome.DONE
        except (*REFUSALS, *FAILURES, GiveUp):
            outcome = Outcome.NOT_DONE
        except tdfs.OutcomeUnknown:
            if call.outcome is not Outcome.UNKNOWN:
                raise  # Only a commit can be in doubt.
        finally:
            self._end(call, outcome or call.outcome)

    def _end(self, call: Call, outcome: Outcome, result: Any = None) -> None:
        self._recorder.note(call, Ended(self._recorder.now(), outcome, result))


async def _perform(files: Any, command: Command) -> Result:
    """Run a command on a connection or a transaction, which have the same file methods."""
    name, data = command.name, command.data
    attrs = None if command.tag is None else {"tag": command.tag} if command.tag else {}
    match command.op:
        case Op.GET:
            return Contents.of(await files.get(name))
        case Op.STAT:
            return _info(await files.stat(name))
        case Op.GET_WITH_STAT if command.in_parts:
            contents = Contents()
            async with files.stream(name) as stream:
                async for piece in stream:
                    contents = contents.plus(piece)
                    await trio.sleep(command.pause)
            return ContentsAndInfo(contents, _info(stream.info))
        case Op.GET_WITH_STAT:
            data, info = await files.get_with_stat(name)
            return ContentsAndInfo(Contents.of(data), _info(info))
        case Op.CREATE:
            receipt = await files.create(name, data, attrs=attrs)
        case Op.PUT:
            receipt = await files.put(name, data, create=command.create, if_version=command.if_version, attrs=attrs)
        case Op.APPEND:
            receipt = await files.append(name, data, create=command.create, if_version=command.if_version)
        case Op.WRITE if command.in_parts:
            half = len(data) // 2
            async with files.stage(name, create=command.create, attrs=attrs) as stage:
                for start, part in [(half - 1, b"??"), (half, data[half:]), (0, data[:half])]:
                    await stage.write(command.offset + start, part)
                receipt = await stage.commit()
        case Op.WRITE:
            receipt = await files.write(name, command.offset, data, create=command.create)
        case Op.TRUNCATE:
            receipt = await files.truncate(name, command.offset, create=command.create)
        case Op.SET_ATTRS:
            receipt = await files.set_attrs(name, attrs)
        case Op.DELETE:
            receipt = await files.delete(name, if_version=command.if_version)
    return _receipt(receipt)


async def _read_twin(files: Any, name: str) -> bytes | None:
    """Return what the attributes of a file's twin directory hold, as a listing of one level shows them."""
    found = [it async for it in files.list(name, one_level=True) if it.name == _twin(name)]
    return found[0].attrs.get("tag", "").encode() if found else None


def _twin(name: str) -> str:
    return f"{name}.d/"


def _receipt(receipt: Any) -> Receipt:
    return Receipt(receipt.version, receipt.size, receipt.offset)


def _info(info: Any) -> Info:
    return Info(info.name, info.version, info.size, info.attrs.get("tag", ""))


def _refusal(error: Exception) -> Refusal:
    return next(Refusal(kind.__name__) for kind in REFUSALS if isinstance(error, kind))
