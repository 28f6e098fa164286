"""The real store agrees with a model, with limits so small that every step crosses one. SWEEP=100 runs more seeds."""

import os
from contextlib import asynccontextmanager
from random import Random

import pytest
import trio

from tdfs import limits
from tdfs.cluster.config import Settings
from tdfs.codec import encode
from tdfs.contents.edits import Stat
from tdfs.contents.extents import chunks_of, inline
from tdfs.contents.packing import Packer
from tdfs.entries import chunks_in, chunks_in_batch
from tdfs.limits import Timing
from tdfs.paxos import Accept, Accepted, Ballot, Proposal
from tdfs.runtime.host import Host
from tdfs.store import history
from tdfs.store.compaction import Compaction
from tests.contents import KEYS, Shelf, some_range
from tests.log.replayed import log_request
from tests.store.chosen import ChosenLog
from tests.store.sample import opened

SEEDS = range(8 * int(os.environ.get("SWEEP", "1")))
TIMING = Timing(gc_interval=1, listener_lag=3, pin_ttl=4, save_progress=5)
SETTINGS = Settings(retention=12, retained_versions=4)
TINY = {
    "CHUNK_BYTES": [8, 16, 32],
    "INLINE_BYTES": [4, 12, 64],
    "PIECE_BYTES": [2, 8, 64],
    "ROW_BYTES": [0, 6, 20, 99],
    "PAGE_BYTES": [60, 400, 9999],
    "PAGE_ROWS": [2, 5, 99],
    "CHECKPOINT_WORK": [1, 100],
    "STEP_ROWS": [2, 9],
    "KEPT_REPLICAS": [1, 9],
}


async def at_once(function):
    return function()


class Store:
    """One directory over all of its lives."""

    def __init__(self, path, random):
        self.path, self.random = path, random
        self.host = Host(timing=TIMING, threads=at_once)
        self.files = [Followed(self, name) for name in ("a", "a/" + "b" * random.choice([1, 200]))]
        path.mkdir()

    @asynccontextmanager
    async def life(self):
        """It ends as a kill would end it."""
        with opened(self.path, self.host) as self.replicas:
            self.compaction = Compaction(self.host, SETTINGS, self.replicas)
            for file in self.files:
                file.restarted()
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self.compaction.run)
                await trio.sleep(0.001)
                yield
                nursery.cancel_scope.cancel()

    async def step(self):
        file = self.random.choice(self.files)
        steps = {file.accept: 8, file.notice: 6, file.accept_in_vain: 1, file.fetch: 4, file.jump: 0.5, file.pin: 1}
        steps |= {self.replicas.checkpoint: 5, self.idle: 3}
        await self.random.choices(list(steps), steps.values())[0]()
        file.check()

    async def idle(self):
        await trio.sleep(self.random.uniform(0, self.random.choice([2, 8])))

    async def start_a_checkpoint(self):
        with trio.CancelScope() as scope:
            scope.cancel()
            await self.replicas.checkpoint()

    def read(self, extents, start):
        """Chunks come from the store's own directory, so one that was collected too early is missed."""
        extents = list(extents)
        shelf = Shelf({chunk: (self.path / "chunks" / chunk.hex()).read_bytes() for chunk in chunks_of(extents)})
        return shelf.joined(extents, start)

    def rows(self, table):
        return self.replicas.database.query(f"SELECT count(*) FROM {table}")[0][0]


class Followed:
    """A file whose log the store follows, and what the store owes of it."""

    def __init__(self, store, name):
        self.store, self.name, self.random = store, name, store.random
        self.log = ChosenLog(self.random)
        self.slot = self.durable_slot = 0
        self.accepted, self.accepted_chunks = None, []
        self.snapshot_version = 0
        self.replaced_at = {}  # By version.
        self.pins = {}

    @property
    def replica(self):
        return self.store.replicas[self.name]

    @property
    def version(self):
        return self.log[self.slot].state.stat.version

    def restarted(self):
        """What was only learned may be lost. An accept may not."""
        slot = self.replica.slot
        assert self.durable_slot <= slot <= self.slot
        if slot < self.slot:
            self.slot = slot
            self.accepted, self.accepted_chunks = self.replica.acceptor.accepted, self.replica.open_chunks()
        self.pins.clear()
        self.check()

    async def _upload(self, chunks):
        for chunk in chunks:
            assert await self.store.replicas.chunks.save(chunk, self.log.shelf[chunk])

    async def _accept(self, proposal, chunks):
        replicas, request = self.store.replicas, Accept(self.log[self.slot].learned.chosen, proposal)
        if not all(map(replicas.chunks.has, chunks)):
            assert replicas.accept(self.name, request) is None
            await self._upload(chunks)
        accepted, results = replicas.accept(self.name, request)
        assert accepted == Accepted(self.slot + 1, proposal.ballot)
        replicas.journal.sync_to(replicas.journal.lsn)
        self.accepted, self.accepted_chunks, self.durable_slot = proposal, chunks, self.slot
        return results

    async def accept(self):
        await self.notice()
        due = self.log[self.slot + 1]
        assert await self._accept(Proposal(due.learned.chosen.ballot, due.learned.value), due.chunks) == due.results

    async def accept_in_vain(self):
        if not self.accepted:
            batch = (log_request(*self.log.some_entries(), sender=2, since=self.slot),)
            await self._accept(Proposal(Ballot(1, self.slot + 1, 1), encode(batch)), chunks_in_batch(batch))

    async def notice(self):
        chosen = self.log[self.slot + 1].learned.chosen
        voted_for_it = bool(self.accepted) and self.accepted.ballot == chosen.ballot
        assert self.store.replicas.learn_if_accepted(self.name, chosen) == voted_for_it
        if voted_for_it:
            self._move_to(chosen.slot)

    async def fetch(self):
        due = self.log[self.slot + 1]
        await self._upload(due.chunks)
        self.store.replicas.install(self.name, due.learned, due.chunks)
        self._move_to(self.slot + 1)

    async def jump(self):
        """The peer's keys may be of later slots than its snapshot, and the copy may end after them."""
        replicas, slot = self.store.replicas, self.slot + self.random.randint(1, 5)
        snapshot = self.log[slot]
        uses = [use for later in range(slot, slot + 3) for use in self.log[later].keys.items()]
        with replicas.database.transaction():
            replicas.tables.keys.add(self.name, uses, replicas.tables.age())
        if self.random.random() < 0.8:
            packer = Packer(self.log.shelf.save)
            for extent in inline(0, self.log.versions[snapshot.state.stat.version] or b""):
                await packer.adopt(extent)
            extents = await packer.finish(limits.CHUNK_BYTES)
            await self._upload(chunks_of(extents) + chunks_in(snapshot.state.voted))
            replicas.install_snapshot(self.name, snapshot.learned.chosen, snapshot.state, extents)
            self._move_to(slot)
            self.snapshot_version, self.durable_slot = self.version, slot

    async def pin(self):
        version = self.random.randint(max(0, self.version - 8), self.version)
        if history.contents_at(self.store.replicas.tables, self.replica, version):
            self.store.compaction.pin_version(self.name, version)
            self.pins[version] = trio.current_time() + TIMING.pin_ttl

    def _move_to(self, slot):
        before, self.slot = self.version, slot
        self.replaced_at |= dict.fromkeys(range(before, self.version), trio.current_time())
        self.accepted, self.accepted_chunks = None, []

    def _owes(self, version):
        now = trio.current_time()
        age = now - self.replaced_at[version] if version < self.version else 0
        retained = age < (
            SETTINGS.retention if version >= self.version - SETTINGS.retained_versions else TIMING.listener_lag
        )
        pinned = any(held <= version and end > now for held, end in self.pins.items())
        return version >= self.snapshot_version and (retained or pinned)

    def check(self):
        replica, known = self.replica, self.log[self.slot]
        assert (replica.slot, replica.state, replica.acceptor.accepted) == (self.slot, known.state, self.accepted)
        assert all(map(self.store.replicas.chunks.has, self.accepted_chunks + chunks_in(known.state.voted)))
        assert [replica.last_use(key) for key in KEYS] == [known.keys.get(key) for key in KEYS]
        self._check_log(self._check_versions())

    def _check_versions(self):
        """Return the oldest that can be read."""
        tables, kept = self.store.replicas.tables, []
        for version in range(self.version + 1):
            contents = history.contents_at(tables, self.replica, version)
            if not contents:
                assert not kept, "history has a gap"
                assert not self._owes(version)
                continue
            kept.append(version)
            expected = self.log.versions[version]
            assert (contents.stat.version, contents.stat.exists) == (version, expected is not None)
            assert contents.stat.size == len(expected or b"")
            for start, stop in (0, contents.stat.size), some_range(self.random, contents.stat.size):
                assert self.store.read(contents.extents(start, stop), start) == (expected or b"")[start:stop]
        assert history.contents_at(tables, self.replica, self.version + 1) is None
        return kept[0]

    def _check_log(self, oldest):
        tables, edits, slots = self.store.replicas.tables, [], []
        while page := history.edits_after(tables, self.replica, edits[-1].stat.version if edits else 0):
            edits += page
        assert edits == self.log.edits[oldest : self.version]
        while page := history.slots_after(tables, self.replica, slots[-1].chosen.slot if slots else 0):
            slots += page
        kept = self.log.slots[self.slot + 1 - len(slots) : self.slot + 1]
        assert slots == [slot.learned for slot in kept]
        assert all(self.store.replicas.chunks.has(chunk) for slot in kept for chunk in slot.chunks)
        stats, txs, bare, _ = history.stats_after(tables, self.replica, 0)
        made = [edit.stat for edit in self.log.edits[max(oldest - 1, 0) : self.version]]
        if oldest and not made[0].exists and stats[:1] != made[:1]:
            assert any(slot.state.stat == Stat(False, oldest) for slot in self.log.slots), (
                "a delete is forgotten unasked"
            )
            del made[0]
        assert stats == made[: len(stats) or 1]
        listed = [edit for edit in edits if edit.stat in stats]
        assert txs == {edit.stat.version: edit.tx for edit in listed if edit.tx}
        assert bare == (len(listed) < len(stats))


@pytest.mark.parametrize("seed", SEEDS)
async def test_the_store_keeps_all_that_it_owes_and_in_the_end_nothing_else(seed, path, monkeypatch, autojump_clock):
    random = Random(seed)
    for name, values in TINY.items():
        monkeypatch.setattr(limits, name, random.choice(values))
    store = Store(path, random)
    for _ in range(4):
        async with store.life():
            for _ in range(random.randint(5, 50)):
                await store.step()
            if random.random() < 0.5:
                await store.start_a_checkpoint()

    async with store.life():
        for _ in range(20):
            await store.step()
        for file in store.files:
            file.log.delete()
            while file.slot < len(file.log.slots) - 1:
                await file.fetch()
        await store.replicas.checkpoint()
        await trio.sleep(SETTINGS.retention + TIMING.pin_ttl)
        for file in store.files:
            file.check()
        assert [store.rows(table) for table in ("journal", "runs", "mentions", "pieces")] == [0] * 4
        assert not list(store.replicas.chunks.on_disk())
