"""Answers from what is learned: reads, listeners' polls, listings and pages of the log."""

from functools import partial
from itertools import islice

from tdfs import limits
from tdfs.coordinator.learning import Learning
from tdfs.coordinator.site import Parked, Site
from tdfs.net.messages import Declined, Fetch, List, Listed, News, Poll, Read, Reply, Row, Slots, Snapshot
from tdfs.store import history
from tdfs.store.replica import Replica


class Reading:
    def __init__(self, site: Site, learning: Learning) -> None:
        self._site = site
        self._learning = learning
        self._replicas = site.replicas
        self._tables = site.replicas.tables
        self._timing = site.host.timing

    def read(self, name: str, request: Read) -> Reply | Parked:
        replica = self._replicas[name]
        if replica.slot < request.at_least:
            return partial(self._read_when_learned, name, request)
        return self._snapshot(replica, request)

    async def _read_when_learned(self, name: str, request: Read) -> Reply:
        slot = request.at_least
        if not await self._site.wait_for_slot(name, slot, self._timing.read_wait):
            self._site.host.counts["finished a slot for a read"] += 1
            self._site.chores.start(("finish", name, slot), partial(self._learning.finish, name, slot))
            if not await self._site.wait_for_slot(name, slot, self._timing.round):
                return Declined()
        return self._snapshot(self._replicas[name], request)

    def _snapshot(self, replica: Replica, request: Read) -> Snapshot:
        state = replica.state
        size = state.stat.size
        offset = min(request.offset, size) if request.origin == state.stat.origin else 0
        data = history.contents(self._tables, replica, offset, min(offset + request.limit, size))
        commits = {tx: state.commits[tx] for tx in request.commits if tx in state.commits}
        return Snapshot(replica.slot, replica.highest, state.stat, state.lock, commits, offset, data)

    def poll(self, name: str, request: Poll) -> Reply | Parked:
        if self._replicas[name].state.stat.version <= request.after:
            return partial(self._poll_when_changed, name, request)
        return self._news(name, request)

    async def _poll_when_changed(self, name: str, request: Poll) -> Reply:
        await self._site.wait_until(name, lambda replica: replica.state.stat.version > request.after, self._timing.poll)
        return self._news(name, request)

    def _news(self, name: str, request: Poll) -> News:
        replica = self._replicas[name]
        edits = history.edits_after(self._tables, replica, request.after) if request.with_edits else []
        return News(replica.state.stat.version, edits)

    def fetch(self, name: str, request: Fetch) -> Slots:
        replica = self._replicas[name]
        return Slots(history.slots_after(self._tables, replica, request.after), replica.slot)

    def list(self, request: List) -> Listed:
        replicas = islice(self._replicas.listing(request.prefix, request.after), limits.PAGE_ROWS)
        rows = [Row(r.name, r.slot, r.highest, r.voted, r.state.stat) for r in replicas]
        return Listed(rows, len(rows) == limits.PAGE_ROWS)
