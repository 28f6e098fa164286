"""Forgetting what lies idle on disk: the senders of deleted files, and append keys whose time is up."""

from contextlib import suppress

import trio

from tdfs import limits
from tdfs.coordinator.share import Share
from tdfs.coordinator.waiting import background_deadline
from tdfs.entries import Forget
from tdfs.errors import OutcomeUnknown, Unavailable
from tdfs.net.peers import Peers
from tdfs.quorum.writer import Writer
from tdfs.runtime.events import Event
from tdfs.runtime.host import Host
from tdfs.runtime.tasks import each
from tdfs.store.compaction import Compaction
from tdfs.store.replicas import Replicas

# Each later member of a group waits this share of the time longer. It is also the time between searches.
_STAGGER = 1 / 16


class IdleFileCollector:
    """Proposes `Forget` entries for idle files, and deletes the rows of keys that have expired.

    There may be millions of deleted files and of keys, so the collector searches the tables and keeps none in memory.
    Times are measured by the store's age, which no wall clock can move.
    """

    def __init__(
        self, host: Host, peers: Peers, writer: Writer, replicas: Replicas, compaction: Compaction, share: Share
    ) -> None:
        self._host = host
        self._peers = peers
        self._writer = writer
        self._replicas = replicas
        self._compaction = compaction
        self._share = share
        self._tables = replicas.tables
        self._timing = host.timing

    async def shrink_deleted(self) -> None:
        """Keep making deleted files forget their senders, so that each shrinks to a tombstone."""
        age = self._timing.forget_senders
        while True:
            await trio.sleep(max(age * _STAGGER, self._timing.gc_interval))
            seqno = 0
            while rows := [
                row for row in self._tables.files.deleted(seqno, limits.CATCH_UP_FILES) if self._over(row[2], age)
            ]:
                seqno = rows[-1][0]
                due = [self._replicas[name] for _, name, since in rows if self._due(name, since, age)]
                idle = [replica for replica in due if not replica.recent.slots]
                await self._forget({replica.name: Forget(horizon=replica.slot) for replica in idle})

    async def expire_keys(self) -> None:
        """Keep raising the key horizons of files with old keys, and deleting the rows below those horizons.

        No new replica can copy the history from before a rise of the horizon. So the keys of a pinned file are spared,
        for up to twice their time.
        """
        age = self._timing.forget_keys
        while True:
            await trio.sleep(self._timing.gc_interval)
            after = (0.0, "", "", 0)
            # One entry expires all of a file's keys that are due, so wait until some have gathered.
            oldest = self._tables.keys.oldest(after, 1)
            if not (oldest and self._over(oldest[0][0], age * (1 + _STAGGER))):
                continue
            due: dict[str, int] = {}
            spared = False
            while rows := [row for row in self._tables.keys.oldest(after, limits.STEP_ROWS) if self._over(row[0], age)]:
                after = rows[-1]
                expired = []
                for since, name, key, version in rows:
                    replica = self._replicas[name]
                    # The horizon must be on disk first, or a restart would replay the journal without the key.
                    if version > replica.state.key_horizon:
                        if self._compaction.protects(name) and not self._over(since, 2 * age):
                            spared = True
                        elif self._due(name, since, age):
                            due[name] = max(version, due.get(name, 0))
                    elif version <= replica.recent.key_horizon:
                        expired.append((name, key, version))
                if expired:
                    with self._replicas.database.transaction():
                        self._tables.keys.drop(expired)
                if len(due) >= limits.CATCH_UP_FILES:
                    await self._forget({name: Forget(keys=due.pop(name)) for name in list(due)})
                await trio.lowlevel.checkpoint()
            await self._forget({name: Forget(keys=version) for name, version in due.items()})
            if spared:  # Otherwise each search would go through those keys again.
                await trio.sleep(age * _STAGGER)

    def _over(self, since: float, age: float) -> bool:
        return self._tables.age() - since >= age

    def _due(self, name: str, since: float, age: float) -> bool:
        return self._over(since, age * (1 + 2 * _STAGGER * self._share.rank(name)))

    async def _forget(self, entries: dict[str, Forget]) -> None:
        async def send(name: str) -> None:
            self._host.counts[Event.KEYS_EXPIRED if entries[name].keys else Event.DELETED_FILE_SHRUNK] += 1
            with suppress(Unavailable, OutcomeUnknown):
                await self._writer.send(name, [entries[name]], background_deadline(self._peers))

        await each(send, list(entries))
