"""Writes outside a transaction, and the wait for a lock."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, Self

import trio

from tdfs import limits
from tdfs.client.scheduler import Job, expired
from tdfs.client.session import Session
from tdfs.client.values import Receipt, receipt_of
from tdfs.entries import Busy, Edit, Kind, Refusal, Refused, Write, Written, weight
from tdfs.errors import Error, Exists, NotFound, OutcomeUnknown, TooLarge, Unavailable, VersionMismatch

Contents = bytes | bytearray | memoryview | str


def make_write(kind: Kind, data: Contents, create: bool = False, if_version: int | None = None) -> Write:
    if isinstance(data, str):
        data = data.encode()
    elif not isinstance(data, bytes | bytearray | memoryview):
        raise TypeError(f"contents are bytes or a str, not {type(data).__name__}")
    data = bytes(data)
    if len(data) > limits.WRITE_BYTES:
        raise TooLarge(f"one write holds at most {limits.WRITE_BYTES} bytes, and this one has {len(data)}")
    return Write(kind, data, bool(create), None if if_version is None else check_version(if_version))


def check_version(version: int) -> int:
    if not isinstance(version, int) or isinstance(version, bool):
        raise TypeError(f"a version is an int, not {type(version).__name__}")
    if not 0 <= version <= 2**62:
        raise ValueError(f"{version} cannot be a version")
    return version


def not_found(name: str) -> NotFound:
    return NotFound(f"{name} does not exist")


def refusal(name: str, write: Write, refused: Refused) -> Error:
    if refused.reason is Refusal.MISSING:
        return not_found(name)
    if refused.reason is Refusal.EXISTS:
        return Exists(f"{name} exists already")
    return VersionMismatch(f"{name} is at version {refused.version}, not {write.if_version}")


def edit_of(write: Write, written: Written) -> Edit:
    return Edit(written.stat.version, write.kind, written.offset, write.data)


class LockWait:
    """The pauses of one command that keeps being told "busy". The lead does most of the waiting."""

    def __init__(self, session: Session, name: str) -> None:
        self._session = session
        self._name = name
        self.since = trio.current_time()
        self._told_before = False

    async def pause(self, busy: Busy, deadline: float) -> None:
        host = self._session.host
        if self._told_before:
            # The lead has not freed the file, and perhaps cannot.
            with suppress(Unavailable, OutcomeUnknown):
                await self._session.resolver.resolve(self._name, deadline)
            await host.back_off()
        self._told_before = True
        if trio.current_time() + min(host.timing.last_try, self._session.timeout / 4) >= deadline:
            raise Unavailable(f"{self._name} is unavailable: transaction {busy.tx} still holds its lock")


class WriteJob(Job[Receipt]):
    def __init__(self, session: Session, name: str, write: Write, *, scripted: bool = False) -> None:
        """A script's write depends on those before it, and its time only starts when its turn comes."""
        super().__init__()
        self.size = weight(write)
        self._session = session
        self._name = name
        self._write = write
        self._scripted = scripted
        self._deadline = None if scripted else session.deadline()
        self._wait: LockWait | None = None

    def joins(self, first: Job[Any]) -> bool:
        if not isinstance(first, WriteJob) or expired(first._deadline):
            return False
        # A batch ends at its first deadline, which must not leave a much later call in doubt.
        return not (self._deadline and first._deadline) or self._deadline - first._deadline < self._session.timeout / 8

    async def run(self, batch: Sequence[Self]) -> None:
        deadline = self._deadline = self._deadline or self._session.deadline()
        wait = self._wait = self._wait or LockWait(self._session, self._name)
        writes = [job._write for job in batch]
        try:
            results = await self._session.access.writer.send(
                self._name, writes, deadline, chained=self._scripted, waiting_since=wait.since
            )
        except OutcomeUnknown as error:
            for job in batch:
                job.fail(OutcomeUnknown(*error.args))
            return
        if isinstance(results[0], Busy):
            await wait.pause(results[0], deadline)
            return
        for job, result in zip(batch, results, strict=True):
            if isinstance(result, Written):
                self._session.cache.apply(self._name, edit_of(job._write, result))
                job.succeed(receipt_of(result))
            elif isinstance(result, Refused) and result.reason is not Refusal.SKIPPED:
                job.fail(refusal(self._name, job._write, result))
