"""Answers from what is learned: a file's state, its contents at a version, its changes and its log."""

from functools import partial
from itertools import islice

from tdfs import limits
from tdfs.coordinator.learning import Learning
from tdfs.coordinator.site import Parked, Site
from tdfs.coordinator.supply import Supply
from tdfs.entries import Stat
from tdfs.extents import Extent, chunks_of
from tdfs.net import messages
from tdfs.net.messages import Declined, Gone, Reply
from tdfs.store import history
from tdfs.store.replica import Replica

Settled = messages.Read | messages.ReadAt | messages.MapAt | messages.History | messages.Fetch


class Reading:
    def __init__(self, site: Site, learning: Learning, supply: Supply) -> None:
        self._site = site
        self._learning = learning
        self._supply = supply
        self._replicas = site.replicas
        self._tables = site.replicas.tables
        self._timing = site.host.timing

    def read(self, name: str, request: Settled) -> Reply | Parked:
        replica = self._replicas[name]
        if replica.slot < request.at_least:
            return partial(self._read_when_learned, name, request)
        if isinstance(request, messages.Read):
            return self._snapshot(replica, request)
        if isinstance(request, messages.Fetch):
            return messages.Slots(history.slots_after(self._tables, replica, request.after), replica.slot)
        if isinstance(request, messages.History):
            return messages.Versions(history.stats_after(self._tables, replica, request.after))
        contents = history.contents_at(self._tables, replica, request.version)
        if contents is None:
            return Gone() if request.version < replica.state.stat.version else Declined()
        if isinstance(request, messages.MapAt):
            extents = contents.extents(request.start, min(request.stop, contents.stat.size))
            return messages.Mapped(history.page(extents, lambda extent: len(extent.data)))
        return self._page(name, contents, request)

    async def _read_when_learned(self, name: str, request: Settled) -> Reply:
        slot = request.at_least
        if not await self._site.wait_for_slot(name, slot, self._timing.read_wait):
            self._site.host.counts["finished a slot for a read"] += 1
            self._site.chores.start(("finish", name, slot), partial(self._learning.finish, name, slot))
            if not await self._site.wait_for_slot(name, slot, self._timing.round):
                return Declined()
        reply = self.read(name, request)
        return await reply() if callable(reply) else reply

    def _snapshot(self, replica: Replica, request: messages.Read) -> messages.Snapshot:
        state = replica.state
        stat = state.stat
        offset = min(request.offset, stat.size) if request.origin == stat.origin else 0
        data = self._inline(replica, offset, min(offset + request.limit, stat.size)) if request.limit else None
        commits = {tx: state.commits[tx] for tx in request.commits if tx in state.commits}
        use = replica.last_use(request.key) if request.key else None
        live = use if use and use.version > state.key_horizon else None
        return messages.Snapshot(replica.slot, replica.highest, stat, state.lock, commits, offset, data, live)

    def _inline(self, replica: Replica, start: int, stop: int) -> bytes:
        if start >= stop:
            return b""
        contents = history.contents_at(self._tables, replica, replica.state.stat.version)
        assert contents
        parts = []
        for extent in contents.extents(start, stop):
            if extent.chunk:
                break
            parts.append(extent.read())
        return b"".join(parts)

    def _page(self, name: str, contents: history.Contents, request: messages.ReadAt) -> Reply | Parked:
        extents = list(contents.extents(request.offset, min(request.offset + request.limit, contents.stat.size)))
        if not chunks_of(extents):
            return messages.Page(contents.stat, b"".join([extent.read() for extent in extents]))
        return partial(self._supply.bounded, partial(self._assemble, name, contents.stat, extents))

    async def _assemble(self, name: str, stat: Stat, extents: list[Extent]) -> Reply:
        parts = [b"" if extent.chunk else extent.read() for extent in extents]
        places: dict[bytes, list[int]] = {}
        for place, extent in enumerate(extents):
            if extent.chunk:
                places.setdefault(extent.chunk, []).append(place)
        with self._replicas.chunks.using(places):
            for chunk in places:
                if (data := await self._supply.load(name, chunk)) is None:
                    return Declined()
                for place in places[chunk]:
                    parts[place] = extents[place].read(data)
        return messages.Page(stat, b"".join(parts))

    def poll(self, name: str, request: messages.Poll) -> Reply | Parked:
        if self._replicas[name].state.stat.version <= request.after:
            return partial(self._poll_when_changed, name, request)
        return self._news(name, request)

    async def _poll_when_changed(self, name: str, request: messages.Poll) -> Reply:
        await self._site.wait_until(name, lambda replica: replica.state.stat.version > request.after, self._timing.poll)
        return self._news(name, request)

    def _news(self, name: str, request: messages.Poll) -> messages.News | Gone:
        replica = self._replicas[name]
        version = replica.state.stat.version
        if not request.with_deltas or version <= request.after:
            return messages.News(version, [])
        edits = history.edits_after(self._tables, replica, request.after)
        if not edits or edits[0].stat.version != request.after + 1:
            return Gone()
        return messages.News(version, list(map(messages.delta_of, edits)))

    def image(self, name: str) -> messages.Image:
        replica = self._replicas[name]
        self._site.compaction.lease(name, replica.state.stat.version)
        if replica.recent.keys:
            self._tables.fold([replica])  # So that they are in the pages of keys.
        return messages.Image(replica.acceptor.learned, replica.state)

    def keys(self, name: str, request: messages.GetKeys) -> messages.KeyPage:
        uses = self._tables.keys.page(name, request.after, limits.PAGE_ROWS)
        return messages.KeyPage(uses, self._replicas[name].state.key_horizon)

    def list(self, request: messages.List) -> messages.Listed:
        replicas = islice(self._replicas.listing(request.prefix, request.after), limits.PAGE_ROWS)
        rows = [messages.Row(r.name, r.slot, r.highest, r.voted, r.state.stat) for r in replicas]
        return messages.Listed(rows, len(rows) == limits.PAGE_ROWS)
