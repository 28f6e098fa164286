"""Writes outside a transaction, and the wait for a lock."""

from collections.abc import Sequence
from contextlib import suppress
from itertools import takewhile
from typing import Any, Self

import trio

from tdfs.client.arguments import refusal
from tdfs.client.scheduler import Job, expired
from tdfs.client.session import Session
from tdfs.client.values import Receipt, receipt_of
from tdfs.contents.edits import Edit
from tdfs.entries import Busy, KeyUse, Refusal, Refused, Write, Written, grows, weight
from tdfs.errors import NoSpace, OutcomeUnknown, Unavailable
from tdfs.log import edit_of
from tdfs.net.messages import delta_of


def remember(session: Session, name: str, edit: Edit) -> None:
    """Keep the cache in step with one of our own writes."""
    session.cache.apply(name, edit.stat, edit.offset, delta_of(edit).data)


class LockWait:
    """Paces one command that keeps getting `Busy`. Most of its waiting happens in the lead's queue."""

    def __init__(self, session: Session, name: str) -> None:
        self._session = session
        self._name = name
        self.since = session.peers.now()
        self._told_before = False

    async def pause(self, busy: Busy, deadline: float) -> None:
        """Wait before the next attempt, or raise `Unavailable` if too little time is left for one."""
        timing = self._session.timing(self._name)
        if self._told_before:
            # The lead has not freed the file, and perhaps cannot.
            with suppress(Unavailable, OutcomeUnknown):
                await self._session.resolver.resolve(self._name, deadline)
            await self._session.host.back_off(timing)
        self._told_before = True
        if trio.current_time() + min(timing.last_try, self._session.timeout / 4) >= deadline:
            raise Unavailable(f"{self._name} is unavailable: transaction {busy.tx} still holds its lock")


class WriteJob(Job[Receipt]):
    """One write outside a transaction. The writes that queue up on a file go out together, as one log request."""

    def __init__(self, session: Session, name: str, write: Write, *, scripted: bool = False) -> None:
        """A `scripted` write depends on the writes before it, and its timeout starts only when its turn comes."""
        self._session = session
        self._name = name
        self._write = write
        self._scripted = scripted
        self._deadline = None if scripted else session.deadline()
        self._wait: LockWait | None = None

    def size(self) -> int:
        return weight(self._write)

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
            results = await self._session.quorum.writer.send(
                self._name, writes, deadline, chained=self._scripted, waiting_since=wait.since
            )
        except OutcomeUnknown as error:
            for job in batch:
                job.fail(OutcomeUnknown(*error.args))
            return
        except NoSpace:
            # An error fails the first job alone, so a delete at the head of the batch must go without the rest.
            harmless = list(takewhile(lambda job: not grows([job._write]), batch))
            if not 0 < len(harmless) < len(batch):
                raise
            await self.run(harmless)
            return
        if isinstance(results[0], Busy):
            await wait.pause(results[0], deadline)
            return
        for job, result in zip(batch, results, strict=True):
            if isinstance(result, Written):
                remember(self._session, self._name, edit_of(job._write, result))
            if isinstance(result, Written | KeyUse):
                job.succeed(receipt_of(result))
            elif isinstance(result, Refused) and result.reason is not Refusal.SKIPPED:
                job.fail(refusal(self._name, job._write, result))
