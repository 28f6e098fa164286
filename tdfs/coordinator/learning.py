"""How a replica learns the slots that no notice brings it: from its peers, or by finishing them."""

from functools import partial
from itertools import islice

import trio

from tdfs import limits
from tdfs.codec import Decoder
from tdfs.coordinator.copying import Copy
from tdfs.coordinator.patrol import Patrol
from tdfs.coordinator.site import Site
from tdfs.coordinator.supply import Supply
from tdfs.net.link import Link
from tdfs.net.messages import Survey, Surveyed
from tdfs.paxos import Chosen
from tdfs.store.replica import Replica
from tdfs.tasks import each

_decode_stamp = Decoder[int](int)


class Learning:
    def __init__(self, site: Site, supply: Supply) -> None:
        self._site = site
        self._supply = supply
        self._replicas = site.replicas
        self._timing = site.host.timing
        self._stalled = Patrol[int](site.peers.alarms, self._timing.stalled_slot, self._visit_stalled)

    def changed(self, replica: Replica) -> None:
        self._stalled.note(replica.name, replica.highest if replica.acceptor.accepted else None)

    def notice(self, name: str, chosen: Chosen) -> None:
        if not self._replicas.notice(name, chosen):
            self.catch_up(name, chosen.slot)

    def catch_up(self, name: str, slot: int) -> None:
        """Start to fetch a slot that is known to be chosen, and all before it."""
        self._site.chores.start(("catch up", name), partial(self._catch_up, name, slot))

    async def _catch_up(self, name: str, slot: int) -> None:
        # The notice that we saw may not have reached the peers yet. If it never does, nobody has learned it.
        if not await self._fetch_from_peers(name, slot):
            await self._site.host.back_off()
            await self.finish(name, slot)

    async def finish(self, name: str, slot: int) -> None:
        """Try to learn a slot that somebody has accepted, and whose proposer seems to be gone."""
        if await self._fetch_from_peers(name, slot):
            return
        self._site.host.counts["finished a slot"] += 1
        with self._site.access.lanes[name] as lane:
            await lane.finish(slot, self._site.chore_deadline())
            self._site.access.lanes.notices.send(name)
            if not self._replicas.notice(name, lane.chosen):
                await self._fetch_from_peers(name, lane.chosen.slot)

    def _visit_stalled(self, name: str, slot: int, turn: int) -> None:
        if turn >= self._site.rank(name):
            self._site.chores.start(("finish", name), partial(self.finish, name, slot))

    async def _fetch_from_peers(self, name: str, slot: int) -> bool:
        for link in self._site.peers.group(name).by_health():
            if self._replicas[name].slot < slot and link is not self._site.me:
                await self._fetch(link, name, wary=True)
        return self._replicas[name].slot >= slot

    async def _fetch(self, link: Link, name: str, *, wary: bool = False) -> None:
        await Copy(self._site, self._supply, link, name, wary=wary).run()

    async def follow(self, link: Link) -> None:
        """Keep up with one peer, also on files that we have never heard of."""
        key = f"stamp of {link.member.store_id}"
        stamp = self._replicas.database.get(key, _decode_stamp) or 0
        while True:
            until = trio.current_time() + self._timing.poll + self._timing.round
            reply = await self._site.peers.ask(link, "", Survey(stamp), until)
            if not (isinstance(reply, Surveyed) and await self._match(link, reply.slots)):
                await trio.sleep(self._timing.patrol)
            elif reply.stamp != stamp:
                stamp = reply.stamp
                self._replicas.sync()  # The stamp says that we have what it covers.
                self._replicas.database.set(key, stamp)

    async def _match(self, link: Link, slots: dict[str, int]) -> bool:
        behind = (name for name, slot in slots.items() if self._replicas[name].slot < slot)
        while names := list(islice(behind, limits.CATCH_UP_FILES)):
            await each(partial(self._fetch, link), names)
            if any(self._replicas[name].slot < slots[name] for name in names):
                return False
        return True

    async def survey(self, request: Survey, asker: str) -> Surveyed:
        """Only folded rows have stamps, so a stamp that has been given out survives a crash."""
        tables = self._replicas.tables
        with trio.move_on_after(self._timing.poll):
            while tables.totals.stamp <= request.stamp:
                await self._replicas.folded.wait()
        rows = list(islice(tables.files.changed_after(request.stamp), limits.PAGE_ROWS))
        shared = {
            replica.name: replica.slot
            for _, replica in rows
            if any(link.member.name == asker for link in self._site.peers.group(replica.name).links)
        }
        return Surveyed(rows[-1][0] if rows else max(request.stamp, tables.totals.stamp), shared)
