"""Single writes under a fence. The commits under one lock take turns, so the writes that queue up share a commit."""

from collections.abc import Sequence
from typing import Any, Self

from tdfs import limits
from tdfs.client.leases import Fence
from tdfs.client.scheduler import Job, expired
from tdfs.client.session import Session
from tdfs.client.transactions.fences import Fences
from tdfs.client.transactions.optimistic import OptimisticOwner
from tdfs.client.values import Receipt
from tdfs.entries import Write, weight
from tdfs.errors import Conflict, Error, Exists, KeyReused, LeaseLost, NotFound, OutcomeUnknown, VersionMismatch
from tdfs.runtime.tasks import each

_REFUSALS = (NotFound, Exists, VersionMismatch, KeyReused)


class FencedWriteJob(Job[Receipt | None]):
    """One optimistic attempt at a fenced write, in one transaction with the others of its batch.

    The writes stay independent. One that is refused only reads its file, and its refusal stands if the rest commits.
    The result None means that the write is certainly not done, perhaps because of another, and should be tried alone.
    """

    def __init__(self, session: Session, lock: Fence, name: str, write: Write) -> None:
        self._session = session
        self._lock = lock
        self._name = name
        self._write = write
        self._deadline = session.deadline()

    async def submit(self) -> Receipt | None:
        # No file can have this name, so only the fenced writes of the lock queue up on it.
        return await self._session.scheduler.run(self, (f"./{self._lock.name}",))

    def size(self) -> int:
        """With the lock's file, a batch has few enough files to commit in one round trip."""
        return max(weight(self._write), limits.BATCH_BYTES // limits.FEW_FILES + 1)

    def joins(self, first: Job[Any]) -> bool:
        return (
            isinstance(first, FencedWriteJob) and first._lock.token == self._lock.token and not expired(first._deadline)
        )

    async def run(self, batch: Sequence[Self]) -> None:
        if expired(self._deadline):
            raise self._session.peers.group(self._lock.name).overloaded(self._name)
        owner, fences = OptimisticOwner(self._session, may_read_stale=True), Fences(self._session)
        fences.locks.update(dict.fromkeys(job._lock for job in batch))
        try:
            await owner.lock([job._name for job in batch])
            results = await each(lambda job: job._add_to(owner), batch, 1)
            await fences.commit(owner)
        except BaseException as error:
            owner.aborted = True
            if not self._session.scheduler.closed:
                self._session.start(owner.abort)
            if not isinstance(error, Error):
                raise
            shared = isinstance(error, LeaseLost | OutcomeUnknown)
            if not (shared or isinstance(error, Conflict) or len(batch) > 1):
                raise
            results = [type(error)(*error.args) if shared else None for _ in batch]
        for job, result in zip(batch, results, strict=True):
            if isinstance(result, Error):
                job.fail(result)
            else:
                job.succeed(result)

    async def _add_to(self, owner: OptimisticOwner) -> Receipt | Error | None:
        try:
            return await owner.participants[self._name].add(self._write)
        except _REFUSALS as refusal:
            return refusal
