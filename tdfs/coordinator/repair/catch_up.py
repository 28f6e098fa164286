"""Copying what a peer has learned of a file: slot by slot, or as a snapshot if those slots are gone."""

import math
from collections.abc import Set
from contextlib import ExitStack
from functools import partial
from typing import TypeVar

import trio

from tdfs import limits
from tdfs.cluster.view import CONFIG_LOG
from tdfs.contents.extents import chunk_id, chunks_of
from tdfs.contents.packing import Packer
from tdfs.coordinator.repair.chunks import ChunkService
from tdfs.coordinator.repair.stalls import Stalls
from tdfs.coordinator.share import Share
from tdfs.coordinator.waiting import background_deadline
from tdfs.entries import batch_grows, chunks_in, chunks_in_batch, decode_batch
from tdfs.net.asking import ask_one, ask_unless_lagging
from tdfs.net.link import Link
from tdfs.net.messages import (
    LATEST,
    ExtentPage,
    Fetch,
    GetExtents,
    GetKeys,
    GetProgress,
    GetSnapshot,
    KeyPage,
    ProgressReply,
    RenewPins,
    Reply,
    Request,
    Slots,
    Snapshot,
)
from tdfs.net.peers import Peers
from tdfs.paxos import Learned
from tdfs.runtime.events import Event
from tdfs.runtime.host import Host
from tdfs.runtime.tasks import background, each
from tdfs.store.compaction import Compaction
from tdfs.store.disk.quota import Claim, Quota
from tdfs.store.replicas import Replicas

R = TypeVar("R")


class Interrupted(Exception):
    """The peer did not answer, or no longer has what is needed."""


class NoRoom(Interrupted):
    """The disk is too full for what comes next."""


class Copier:
    """Makes each attempt to catch up, for the learner, anti-entropy and the hand-off alike."""

    def __init__(
        self,
        host: Host,
        peers: Peers,
        replicas: Replicas,
        quota: Quota,
        compaction: Compaction,
        share: Share,
        chunk_service: ChunkService,
        stalls: Stalls,
    ) -> None:
        self._new_attempt = partial(CatchUp, host, peers, replicas, quota, compaction, share, chunk_service, stalls)

    async def copy(self, link: Link, name: str, *, wary: bool, claim: Claim = Claim.URGENT) -> "CatchUp":
        """Copy what one peer has learned of a file, and return the attempt, which may have stopped short.

        A `wary` attempt gives up on a peer that lags. `claim` says how much of the disk's reserve it may use.
        """
        attempt = self._new_attempt(link, name, wary=wary, claim=claim)
        await attempt.run()
        return attempt


class CatchUp:
    """One attempt to copy one file from a peer.

    It installs a slot or a snapshot only once all of its chunks are on this disk. It may stop at any point, and what it
    has installed by then stays valid.
    """

    def __init__(
        self,
        host: Host,
        peers: Peers,
        replicas: Replicas,
        quota: Quota,
        compaction: Compaction,
        share: Share,
        chunk_service: ChunkService,
        stalls: Stalls,
        link: Link,
        name: str,
        *,
        wary: bool,
        claim: Claim,
    ) -> None:
        self._host = host
        self._peers = peers
        self._replicas = replicas
        self._quota = quota
        self._compaction = compaction
        self._share = share
        self._chunk_service = chunk_service
        self._stalls = stalls
        self.lacked_room = False
        self._lacking = 0  # The bytes that it could not get or had no room for, if it stopped for that.
        self._link = link
        self._name = name
        self._send = ask_unless_lagging if wary else ask_one
        self._claim = claim
        self._chunks = replicas.chunks

    async def run(self) -> None:
        """Copy all that the peer had learned when it was first asked, or as much of it as can be had."""
        with self._replicas.prevent_removal(self._name):
            try:
                await self._run()
                if self.lacked_room:
                    await self._skip_ahead()
            except* Interrupted:
                pass
        self._stalls.forget_if_over(self._name)

    async def _run(self) -> None:
        goal = None
        try:
            while goal is None or self._slot() < goal:
                after = self._slot()
                reply = await self._ask(Fetch(after), Slots)
                goal = reply.highest_learned if goal is None else min(goal, reply.highest_learned)
                if self._slot() < goal:
                    self._replicas.release_room(self._name)
                if reply.slots and reply.slots[0].chosen.slot == after + 1:
                    self._host.counts[Event.SLOTS_FETCHED] += 1
                    for learned in reply.slots:
                        await self._install(learned)
                elif after < goal:
                    await self._cross_gap(after, reply)
        except* NoRoom:
            self._host.counts[Event.NO_SPACE_TO_CATCH_UP] += 1
            self.lacked_room = True

    async def _cross_gap(self, after: int, reply: Slots) -> None:
        """Get past the slot `after`, though the peer has trimmed the next.

        A snapshot takes the place of all earlier history, which a reader may need. So a pinned file is copied from the
        member that has kept the most of it, which may have the next slot after all.
        """
        first_peer, given_up = self._link, self._stalls.given_up(self._name)
        if self._compaction.protects(self._name):
            reply = await self._switch_to_longest_history(after, reply, given_up)
        if self._slot() != after:
            return  # Another attempt has got further, so the gap may be closed.
        wanted = LATEST if self._link in given_up else after + 1
        if needs_snapshot := _first_kept(reply) != wanted:
            self._need(0)
        try:
            if needs_snapshot:
                await self._install_snapshot(await self._ask(GetSnapshot(wanted), Snapshot))
            else:
                await self._install(reply.slots[0])
        except* Interrupted:
            # Whatever is wrong with a member that was chosen for its history, the next attempt would choose it again.
            switched = self._link is not first_peer
            if switched and self._calls_may_wait():
                self._stalls.give_up(self._name, self._link)
            elif switched or self._lacking:
                self._stalls.note_failure(self._name, self._link, self._lacking)
            raise

    async def _switch_to_longest_history(self, after: int, reply: Slots, given_up: Set[Link]) -> Slots:
        """Go on with the member that has kept the earliest slots, apart from those given up on. Return its slots."""
        group, passed_over = self._peers.group(self._name), {self._link, self._share.me, *given_up}
        others = [link for link in group.links if link not in passed_over and link.lag() < link.timing.round / 2]

        async def fetch(link: Link) -> Reply | None:
            return await self._send(self._peers, link, self._name, Fetch(after), self._peers.now() + link.timing.round)

        replies = await each(fetch, others)
        if not self._share.keeps(self._name):
            raise Interrupted
        for link, other in zip(others, replies, strict=True):
            if not (isinstance(other, Slots) and other.slots):
                continue
            if self._link in given_up or _first_kept(other) < _first_kept(reply):
                self._link, reply = link, other
        return reply

    def _calls_may_wait(self) -> bool:
        """Whether calls may need this replica. They do not while it is only copying ahead of a move."""
        return self._claim is Claim.URGENT or self._share.rank(self._name) < math.inf

    async def _skip_ahead(self) -> None:
        """A file that has since been deleted or cut short frees space, so leave out the history that does not fit."""
        if self._replicas[self._name].takes_space and not self._compaction.protects(self._name):
            snapshot = await self._ask(GetSnapshot(LATEST), Snapshot)
            size = self._replicas[self._name].state.stat.size
            if snapshot.state.stat.size < max(size, 1) and snapshot.chosen.slot > self._slot():
                self._claim = Claim.URGENT
                await self._install_snapshot(snapshot)

    def _need(self, size: int) -> None:
        """Raise `NoRoom` unless the disk may take `size` more bytes."""
        if not (self._name == CONFIG_LOG or self._quota.admits(size, self._claim)):
            self._lacking = size
            raise NoRoom

    def _slot(self) -> int:
        return self._replicas[self._name].slot

    async def _ask(self, request: Request, kind: type[R]) -> R:
        name, deadline = "" if isinstance(request, GetProgress) else self._name, background_deadline(self._peers)
        reply = await self._send(self._peers, self._link, name, request, deadline)
        if not (isinstance(reply, kind) and self._share.keeps(self._name)):
            raise Interrupted
        return reply

    async def _obtain(self, chunks: list[bytes]) -> None:
        if size := self._chunk_service.lacking(chunks):
            self._need(size)
        if not await self._chunk_service.obtain(self._name, chunks):
            self._lacking = self._chunk_service.lacking(chunks)
            raise Interrupted

    async def _install(self, learned: Learned) -> None:
        if learned.chosen.slot > self._slot():
            batch = decode_batch(learned.value)
            held = self._replicas[self._name].holds(learned.chosen.slot, learned.value)
            if not held and (batch_grows(batch) or not self._replicas.knows(self._name)):
                self._need(limits.VALUE_COPIES * len(learned.value))
            if chunks := chunks_in_batch(batch):
                await self._obtain(chunks)
            self._replicas.install(self._name, learned, chunks)

    async def _install_snapshot(self, snapshot: Snapshot) -> None:
        """Copy a snapshot's keys, contents and chunks, and then replace the replica in one commit."""
        stat = snapshot.state.stat
        # Whoever has a slot of the configuration log must have its view. This request brings a `Redirect` with it.
        if self._name == CONFIG_LOG:
            await self._ask(GetProgress(), ProgressReply)
        with ExitStack() as in_use:

            async def save(data: bytes) -> bytes:
                self._need(len(data))
                in_use.enter_context(self._chunks.using([chunk := chunk_id(data)]))
                if not await self._chunks.save(chunk, data):
                    raise Interrupted
                return chunk

            async with background() as nursery:
                nursery.start_soon(self._keep_version, stat.version)
                await self._copy_keys(snapshot)
                packer, offset = Packer(save), 0
                while offset < stat.size:
                    page = await self._ask(
                        GetExtents(snapshot.chosen.slot, stat.version, offset, stat.size), ExtentPage
                    )
                    for extent in page.extents:
                        await packer.adopt(extent)
                        offset = extent.stop
                extents = await packer.finish(limits.CHUNK_BYTES)
                chunks = chunks_of(extents) + chunks_in(snapshot.state.voted)
                await self._obtain(chunks)
                self._host.counts[Event.SNAPSHOT_INSTALLED] += 1
                self._replicas.install_snapshot(self._name, snapshot.chosen, snapshot.state, extents)

    async def _keep_version(self, version: int) -> None:
        """Renew the peer's pin on the version that is being copied."""
        while True:
            await trio.sleep(self._host.timing.pin_ttl / limits.HEARTBEATS)
            self._peers.tell([self._link], self._name, RenewPins((), version))

    async def _copy_keys(self, snapshot: Snapshot) -> None:
        tables, after = self._replicas.tables, ("", 0)
        while True:
            page = await self._ask(GetKeys(after, snapshot.chosen.slot), KeyPage)
            if page.key_horizon != snapshot.state.key_horizon:
                raise Interrupted  # It may have dropped keys that the slots after the snapshot still consult.
            if not page.uses:
                return
            with self._replicas.database.transaction():
                tables.keys.add(self._name, page.uses, tables.age())
                tables.save_age()
            key, use = page.uses[-1]
            after = (key, use.version)


def _first_kept(reply: Slots) -> int:
    return reply.slots[0].chosen.slot if reply.slots else reply.highest_learned + 1
