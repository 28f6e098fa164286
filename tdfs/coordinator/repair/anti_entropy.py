"""Anti-entropy: keeping up with the peers on every file of our share, including files that we have never heard of."""

from collections.abc import Iterable
from functools import partial
from itertools import islice

import trio

from tdfs import limits
from tdfs.cluster.placement import share
from tdfs.cluster.view import View, bucket_of
from tdfs.codec import Decoder
from tdfs.coordinator.identity import Identity
from tdfs.coordinator.repair.catch_up import Copier
from tdfs.coordinator.share import Share
from tdfs.net.asking import ask_one
from tdfs.net.link import Link
from tdfs.net.messages import ChangedFiles, ListChanges
from tdfs.net.peers import Peers
from tdfs.net.tracking import run_for_each_member
from tdfs.runtime.host import Host
from tdfs.runtime.tasks import each
from tdfs.store.compaction import Compaction
from tdfs.store.disk.quota import Claim, Quota
from tdfs.store.replicas import Replicas

_decode_place = Decoder[tuple[int, int]](tuple[int, int])


class AntiEntropy:
    """Asks each peer for the files that have changed, and copies those on which this coordinator is behind.

    Every row that a checkpoint writes gets the store's next sequence number. So one number for each peer says how far
    this coordinator has caught up. That number is saved only after the slots that it covers are synced, and it starts
    from zero when the share grows.

    The share includes the buckets that are due to move here, so most of a move is copied before anything is sealed.
    """

    def __init__(
        self,
        host: Host,
        peers: Peers,
        replicas: Replicas,
        quota: Quota,
        compaction: Compaction,
        identity: Identity,
        share: Share,
        copier: Copier,
    ) -> None:
        self._peers = peers
        self._replicas = replicas
        self._quota = quota
        self._compaction = compaction
        self._identity = identity
        self._share = share
        self._copier = copier
        self._timing = host.timing
        # A share is named by the number of the view in which it last grew. These are the peers that we have caught up
        # with, and for which share.
        self._caught_up: dict[Link, int] = {}
        # A share, and the peer's sequence number up to which we have it.
        self._places: dict[Link, tuple[int, int]] = {}
        # A place is saved at this time, or at this sequence number.
        self._next_save: dict[Link, tuple[float, int]] = {}
        self._behind_since: dict[Link, float] = {}
        self._shares: tuple[View | None, dict[str, frozenset[int]]] = (None, {})

    def view_changed(self) -> None:
        """End the requests that wait in `list_changes`, so that their senders hear of the new view."""
        self._replicas.checkpointed.notify()

    def caught_up(self) -> list[str]:
        """Return the ids of the stores that this one has caught up with."""
        return [link.member.store_id for link, gained in self._caught_up.items() if gained == self._gained()]

    def lag(self) -> float:
        """Return for how many seconds this coordinator has been catching up."""
        now = trio.current_time()
        return now - min(self._behind_since.values(), default=now)

    def seqno(self, link: Link) -> int:
        """Return the peer's sequence number up to which we have learned all that it had of our share."""
        gained, seqno = self._places.get(link) or self._replicas.database.get(_key(link), _decode_place) or (0, 0)
        return seqno if gained == self._gained() else 0

    async def run(self) -> None:
        await run_for_each_member(self._peers, self._keep_up_with, self._sources)

    def _gained(self) -> int:
        return self._identity.record.gained

    def _sources(self) -> Iterable[Link]:
        peers = self._peers
        buckets = dict.fromkeys(peers.view.buckets[number] for number in sorted(self._share.buckets))
        return (link for bucket in buckets for link in peers.groups[bucket].links if link is not self._share.me)

    async def _keep_up_with(self, link: Link) -> None:
        passed = 0
        try:
            while True:
                view = self._peers.view
                if not await self._catch_up_once(link) and view is self._peers.view:
                    self._caught_up.pop(link, None)
                    if full := self._quota.full:
                        passed = await self._look_ahead(link, max(passed, self.seqno(link)))
                    await self._peers.wait_for_next_view(view, self._timing.poll if full else self._timing.watchdog)
        finally:
            for record in (self._caught_up, self._behind_since, self._places, self._next_save):
                record.pop(link, None)

    async def _catch_up_once(self, link: Link) -> bool:
        """Fetch one page of changes from a peer, and copy what we lack. Return whether that worked."""
        gained, seqno = self._gained(), self.seqno(link)
        request = ListChanges(
            self._share.store_id, seqno, self._caught_up.get(link) == gained and link not in self._behind_since
        )
        until = trio.current_time() + self._timing.poll + link.timing.round
        reply = await ask_one(self._peers, link, "", request, until)
        if not isinstance(reply, ChangedFiles):
            if link.silent():
                self._behind_since.pop(link, None)
            return False
        self._behind_since.setdefault(link, trio.current_time())
        if not await self._match(link, reply.slots):
            return False
        if reply.seqno != seqno:
            await self._replicas.database.pacing.wait_for_background_turn()
            self._advance(link, (gained, reply.seqno))
        if not reply.more:
            self._caught_up[link] = gained
            self._behind_since.pop(link, None)
        return True

    async def _look_ahead(self, link: Link, seqno: int) -> int:
        """On a full disk, pass over what does not fit, to reach the deletes behind it. Return how far that got.

        Our place stays where it is, so all of this is seen again once there is room.
        """
        while True:
            until = trio.current_time() + link.timing.round
            reply = await ask_one(self._peers, link, "", ListChanges(self._share.store_id, seqno, False), until)
            if not isinstance(reply, ChangedFiles):
                return seqno
            held = [name for name in reply.slots if self._share.keeps(name) and self._replicas[name].takes_space]
            behind = [name for name in held if self._replicas[name].slot < reply.slots[name]]
            await each(partial(self._fetch, link), behind, limits.CATCH_UP_FILES)
            if any(map(self._compaction.protects, behind)):
                return seqno
            seqno = reply.seqno
            if not reply.more:
                return seqno

    def _advance(self, link: Link, place: tuple[int, int]) -> None:
        """Move our place with a peer forward, and save it now and then.

        A sync for each reply of each peer would grow with the cluster, and a place that is lost in a restart only
        repeats a little work.
        """
        self._places[link], now = place, trio.current_time()
        due_at, due_seqno = self._next_save.get(link, (now, 0))
        if now >= due_at or place[1] >= due_seqno:
            self._next_save[link] = (now + self._timing.save_progress, place[1] + limits.UNSAVED_SEQNOS)
            self._replicas.journal.sync()  # The saved place claims that we have all that it covers.
            self._replicas.database.set(_key(link), place)

    async def _match(self, link: Link, slots: dict[str, int]) -> bool:
        """Copy the files on which we are behind these slots. Return whether we have them all now."""

        def lacks(name: str) -> bool:
            return self._share.keeps(name) and self._replicas[name].slot < slots[name]

        behind, complete = filter(lacks, slots), True
        while names := list(islice(behind, limits.CATCH_UP_FILES)):
            await each(partial(self._fetch, link), names)
            if any(map(lacks, names)):
                if link.silent() or self._quota.full:
                    return False
                complete = False  # Go on, so that the files which stall use up their patience together.
        return complete

    async def _fetch(self, link: Link, name: str) -> None:
        await self._copier.copy(link, name, wary=False, claim=Claim.CATCHING_UP)

    async def list_changes(self, view: View, request: ListChanges) -> ChangedFiles:
        """Tell a peer which of its files have changed here.

        Only checkpointed rows have sequence numbers, so a number that has been given out survives a crash.
        """
        tables, buckets = self._replicas.tables, self._share_of(view, request.store_id)
        with trio.move_on_after(self._timing.poll if request.patient else 0):
            while tables.totals.seqno <= request.seqno and view is self._peers.view:
                await self._replicas.checkpointed.wait()
        changed = tables.files.changed_after(request.seqno, lambda name: bucket_of(name) in buckets)
        # A peer that has kept up has these files in memory. Short pages would let it fall behind many writers, and
        # then it would have to load each file to compare it.
        most = limits.PAGE_ROWS if tables.totals.seqno - request.seqno <= limits.KEPT_CHANGES else limits.STEP_ROWS
        rows = list(islice(changed, most))
        slots = {name: slot for _, name, slot in rows if slot is not None}
        seqno = rows[-1][0] if rows else max(request.seqno, tables.totals.seqno)
        return ChangedFiles(seqno, slots, len(rows) == most)

    def _share_of(self, view: View, store_id: str) -> frozenset[int]:
        if self._shares[0] is not view:
            self._shares = (view, {})
        shares = self._shares[1]
        if store_id not in shares:
            shares[store_id] = share(view, store_id)
        return shares[store_id]


def _key(link: Link) -> str:
    return f"stamp of {link.member.store_id}"  # The key is stored, so it keeps its released name.
