"""Making a transaction's commit depend on locks and leases.

A fence makes the lock's file one of the transaction's files, and requires that it shows the holder's token. That file
votes like any other that was only read, and cannot change between its vote and the outcome. So the transaction commits
only at a moment at which the lock is held, whatever any clock says. The file joins only for the commit, so that a long
transaction holds up neither the holder's other writes nor the lock's expiry.
"""

from contextlib import AsyncExitStack

import trio

from tdfs import limits
from tdfs.client.leases import Fence, Lease
from tdfs.client.session import Session
from tdfs.client.transactions.owner import Owner
from tdfs.errors import Conflict, LeaseLost
from tdfs.quorum.reader import STAT
from tdfs.runtime.events import Event


class Fences:
    """The locks that fence one transaction, and the leases that its writes belong to."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self.locks: dict[Fence, None] = {}
        self.leases: dict[Lease, None] = {}

    async def commit(self, owner: Owner) -> None:
        """Have the owner commit, or raise `LeaseLost` before any vote is sent."""
        if not (self.locks or self.leases):
            return await owner.commit()
        names = sorted({lock.name for lock in self.locks})
        owner.most_files = min(owner.most_files + len(names), limits.VOTE_FILES)
        async with AsyncExitStack() as turns:
            for name in names:
                if name not in owner.participants:  # Whoever has the turn may be waiting for that file.
                    await turns.enter_async_context(self._session.fence_turns.setdefault(name, trio.Lock()))
            for lock in self.locks:
                await self._check(owner, lock)
            for lease in self.leases:
                lease._tenure.check()
            return await owner.commit()

    async def _check(self, owner: Owner, lock: Fence) -> None:
        try:
            lock._check()
            stat = (await owner.join(lock.name)).base
            if stat.version < lock.token:
                latest = await self._session.quorum.reader.latest(lock.name, STAT, self._session.deadline())
                if latest.stat.version < lock.token:
                    raise LeaseLost(f"the lock {lock.name} has never had the token {lock.token}")
                raise Conflict(f"the transaction is aborted: it read {lock.name} before that lock was taken")
            lock._check_token(self._session, stat.token)
        except LeaseLost:
            self._session.host.counts[Event.WRITE_FENCED] += 1
            raise
