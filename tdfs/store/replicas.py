"""All of a coordinator's replicas: every change to one goes through here, and into the journal."""

import heapq
from bisect import bisect_left
from collections import Counter, OrderedDict, deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import takewhile

import trio

from tdfs import limits
from tdfs.contents.extents import Extent
from tdfs.contents.leases import Deadline
from tdfs.contents.names import subdirectory_of
from tdfs.entries import Results, chunks_in, chunks_in_batch, decode_batch, weight
from tdfs.log import FileState
from tdfs.paxos import (
    Accept,
    Accepted,
    Acceptor,
    Chosen,
    FastAccept,
    FastAccepted,
    Inherited,
    Learned,
    Prepare,
    Promise,
    Rejected,
)
from tdfs.runtime.tasks import Signal, yield_between_steps
from tdfs.store.database import Database
from tdfs.store.disk.chunks import Chunks
from tdfs.store.journal import Journal, Message, Renewed
from tdfs.store.replica import Replica
from tdfs.store.tables.files import is_file
from tdfs.store.tables.tables import Tables

_RECORD_BYTES = 200  # About what a record and its replica cost, apart from its name and any value.
# A name is stored in the record, and again in rows and indexes. If that were not counted, long names would make a
# checkpoint outlast a timeout.
_NAME_COPIES = 2
_LEARNED_COPIES = 2  # Learning a stored value turns its one copy into three: two in a run, and one in the contents.
_DEADLINE_BYTES = 50  # About what a lease's deadline takes in the journal.
_ROW_WORK = 10  # Checkpointing a file, or two keys, takes about as long as this many slots.


class Replicas:
    """Owns every replica of this coordinator, and keeps the journal and the tables in step with them.

    - Every change is added to the journal as it is made in memory. It is durable only after the next sync, which
      `ReplyQueue` runs before it sends.
    - A replica that has changed is dirty, and stays in memory until a checkpoint has written it to the tables. Any
      other may be evicted at an await, so look a replica up again after one.
    - A replica takes no value whose chunks are not on disk, and it keeps those chunks from being collected.
    """

    def __init__(self, database: Database, chunks: Chunks) -> None:
        self.database = database
        self.chunks = chunks
        self.tables = Tables(database, chunks)
        self.checkpointed = Signal()
        self._checkpoint_begun = Signal()
        self.checkpoint_bytes = limits.CHECKPOINT_BYTES  # Less on a disk with little room.
        self.on_change: Callable[[Replica], None] = lambda replica: None  # After each accept and each learn.
        # After a learn that has changed the contents.
        self.on_version: Callable[[Replica], None] = lambda replica: None
        self.journal = Journal(database)
        self._dirty: dict[str, Replica] = {}
        self._clean: OrderedDict[str, Replica] = OrderedDict()
        self._held: Counter[str] = Counter()  # Files that are being copied.
        # The size of each accepted value that a checkpoint has stored and that is not learned yet, and their sum.
        self._unlearned: dict[str, int] = {}
        self._unlearned_bytes = 0
        self._pause = trio.CancelScope()  # Cancelling this starts the next checkpoint early.

    def recover(self) -> list[str]:
        """Bring memory up to the end of the journal. Return the files that may have unfinished work."""
        unfinished = self.tables.files.recover(self.tables.totals.files)
        for name in unfinished:
            self.chunks.retain(name, self[name].open_chunks())
            self._count_unlearned(self[name])
        self.tables.leases.recover()
        for record in self.journal.recover():
            if isinstance(record.message, Renewed):
                self._merge_deadlines(record.message.deadlines)
                continue
            replica = self._mark_dirty(self[record.name])
            match record.message:
                case Prepare():
                    replica.acceptor.prepare(record.message)
                case Accept():
                    _learn_again(replica, record.message.after)
                    batch = decode_batch(record.message.proposal.value)
                    self.chunks.retain(record.name, chunks_in_batch(batch))
                    replica.accept(record.message, batch)
                case FastAccept():
                    batch = decode_batch(record.message.value)
                    self.chunks.retain(record.name, chunks_in_batch(batch))
                    replica.fast_accept(record.message, batch)
                case Chosen():
                    _learn_again(replica, record.message)
                case Inherited():
                    if record.message.after.slot == replica.slot:
                        self.chunks.retain(record.name, chunks_in_batch(decode_batch(record.message.proposal.value)))
                        replica.acceptor.inherit(record.message)
                case Learned():
                    if record.message.chosen.slot == replica.slot + 1:
                        self.chunks.retain(record.name, chunks_in_batch(decode_batch(record.message.value)))
                        replica.learn(record.message)
        return [*dict.fromkeys([*unfinished, *self._dirty, *self.tables.leases.by_name])]

    def __getitem__(self, name: str) -> Replica:
        replica = self._dirty.get(name) or self._clean.get(name)
        if replica is None:
            replica = self.tables.files.load(name)
            self._keep(replica)
        return replica

    def __len__(self) -> int:
        return self.tables.totals.files + sum(not replica.stored for replica in self._dirty.values())

    def knows(self, name: str) -> bool:
        """Whether the file has a row, or is about to."""
        return name in self._dirty or self[name].stored

    def count_existing(self) -> int:
        """How many of them are files that a caller can read."""
        change = sum(is_file(it.name, it.state.stat) - is_file(it.name, it.recent.base) for it in self._dirty.values())
        return self.tables.files.existing + change

    def any_beyond_first_level(self) -> bool:
        """Whether any file may have attributes or a lease, or be a directory."""
        return self.tables.files.any_beyond_first_level or any(it.beyond_first_level for it in self._dirty.values())

    def listing(
        self, prefix: str, after: str, *, live: bool = False, dirty: bool = False, one_level: bool = False
    ) -> Iterator[Replica]:
        """Yield the replicas whose names have the prefix and sort after `after`, in order.

        With `live`, leave out the deleted files that have no write under way, but with `dirty` keep those that are not
        checkpointed yet. With `one_level`, yield only the first of each subdirectory, and skip the rest of it in one
        step.
        """
        start = max(prefix, after)
        names = sorted(name for name in self._dirty if name >= start and name.startswith(prefix))
        while True:
            rows = self.tables.files.starting_at(start, live=live)
            stored = (it for it in takewhile(lambda it: it.name.startswith(prefix), rows) if it.name not in self._dirty)
            newer = (self._dirty[names[place]] for place in range(bisect_left(names, start), len(names)))
            for replica in heapq.merge(stored, newer, key=lambda replica: replica.name):
                if replica.name != after and (not live or replica.live or (dirty and replica.name in self._dirty)):
                    yield replica
                    if one_level and (directory := subdirectory_of(replica.name, prefix)):
                        start = directory[:-1] + "0"  # That character follows "/".
                        break
            else:
                return

    def prepare(self, name: str, request: Prepare) -> Promise | Rejected:
        """Answer a `Prepare`, and journal the promise."""
        replica = self[name]
        reply = replica.acceptor.prepare(request)
        if isinstance(reply, Promise):
            self._record(replica, request, 0, must_sync=True)
        return reply

    def accept(self, name: str, request: Accept) -> tuple[Accepted, tuple[Results, ...]] | Rejected | None:
        """Answer an `Accept`, and journal it if it is accepted.

        Return None if the previous slot or a chunk is missing. The request also says that the previous slot is chosen,
        so its one record stands for both the learning and the accept.
        """
        replica, batch = self[name], decode_batch(request.proposal.value)
        previous, chunks, reply = replica.acceptor.value_of(request.after), chunks_in_batch(batch), None
        try:
            if previous is not None:
                self._learn(replica, Learned(request.after, previous), None)
            if not chunks or replica.acceptor.rejects(request) or all(map(self.chunks.has, set(chunks))):
                reply = replica.accept(request, batch)
        finally:  # Even an unforeseen error must leave no gap in the journal, or a restart would drop later accepts.
            if isinstance(reply, tuple):
                if chunks:
                    self.chunks.retain(name, chunks)
                self._record(replica, request, len(request.proposal.value) + len(previous or b""), must_sync=True)
                self.on_change(replica)
            elif previous is not None and replica.slot == request.after.slot:
                self._record(replica, request.after, len(previous), must_sync=False)
                self.on_change(replica)
        return reply

    def fast_accept(
        self, name: str, request: FastAccept
    ) -> tuple[FastAccepted, tuple[Results, ...]] | Promise | Rejected:
        """Answer a `FastAccept`, and journal what it has changed.

        It counts as a mere `Prepare` if a chunk is missing, or if replay might skip a log request as too old. Its
        sender has then named no recent slot, and can do so once it has the promises.
        """
        replica, batch = self[name], decode_batch(request.value)
        chunks, horizon = chunks_in_batch(batch), replica.state.horizon
        if (horizon and any(it.since < horizon for it in batch)) or not all(map(self.chunks.has, chunks)):
            return self.prepare(name, Prepare(request.ballot))
        reply = replica.fast_accept(request, batch)
        if isinstance(reply, tuple):
            if chunks:
                self.chunks.retain(name, chunks)
            self._record(replica, request, len(request.value), must_sync=True)
            self.on_change(replica)
        elif isinstance(reply, Promise):
            self._record(replica, Prepare(request.ballot), 0, must_sync=True)
        return reply

    def inherit(self, name: str, inherited: Inherited, chunks: list[bytes]) -> None:
        """Take over a value that a sealed acceptor had accepted. Its chunks must be on disk."""
        replica = self[name]
        if replica.acceptor.inherits(inherited):
            replica.acceptor.inherit(inherited)
            self.chunks.retain(name, chunks)
            self._record(replica, inherited, len(inherited.proposal.value), must_sync=True)
            self.on_change(replica)

    def renew(self, deadlines: list[Deadline]) -> None:
        """Take in renewals of leases, or what a peer knows of them, and journal them."""
        self._merge_deadlines(deadlines)
        size = sum([_DEADLINE_BYTES + len(deadline.name) for deadline in deadlines])
        if self.journal.add("", Renewed(deadlines), size, must_sync=True) >= self.checkpoint_bytes:
            self._pause.cancel()

    def _merge_deadlines(self, deadlines: list[Deadline]) -> None:
        for deadline in deadlines:
            self.tables.leases.merge(deadline)

    def learn_if_accepted(self, name: str, chosen: Chosen) -> bool:
        """Learn a slot, if the value that is accepted here is the chosen one.

        Return whether the slot is learned now.
        """
        replica = self[name]
        if (value := replica.acceptor.value_of(chosen)) is not None:
            self._learn(replica, Learned(chosen, value), chosen)
            self.on_change(replica)
        return replica.slot >= chosen.slot

    def install(self, name: str, learned: Learned, chunks: list[bytes]) -> None:
        """Learn a slot from a peer, given its chunks, which must be on disk."""
        replica = self[name]
        if learned.chosen.slot == replica.slot + 1:
            self.chunks.retain(name, chunks)
            self._learn(replica, learned, learned)
            self.on_change(replica)

    def install_snapshot(self, name: str, chosen: Chosen, state: FileState, extents: Sequence[Extent]) -> None:
        """Jump to a peer's snapshot. Its chunks and its keys must be on disk."""
        old = self[name]
        if chosen.slot > old.slot:
            self.chunks.retain(name, chunks_in(state.voted))
            acceptor = Acceptor(old.acceptor.promised)
            acceptor.learn(chosen)
            replica = Replica(name, acceptor, state, self.tables.keys.last_use, stored=old.stored)
            self.tables.install(replica, extents)
            self._count_unlearned(replica)
            (self._dirty if name in self._dirty else self._clean)[name] = replica
            self.checkpointed.notify()
            self.on_version(replica)
            self.on_change(replica)

    @contextmanager
    def prevent_removal(self, name: str) -> Iterator[None]:
        """Keep a file from being removed while it is built up in several steps."""
        self._held[name] += 1
        try:
            yield
        finally:
            self._held[name] -= 1
            if not self._held[name]:
                del self._held[name]

    def removable(self, name: str) -> bool:
        """Whether the file may be removed. It must not be in the journal, which a restart would replay onto nothing."""
        return not (name in self._held or name in self._dirty or self.journal.mentions(name))

    def remove(self, names: Sequence[str]) -> None:
        """Forget stored files, with their promises and accepted values."""
        assert all(map(self.removable, names))
        with self.database.transaction():
            self.tables.remove(names)
        for name in names:
            self._clean.pop(name, None)
            self.chunks.add_gc_candidates(self.chunks.retained.pop(name, ()))
            self._count_unlearned(self[name])
            self.on_change(self[name])

    def clear(self, base: int) -> None:
        """Forget every file. This object is of no use afterwards."""
        mark = self.journal.begin_checkpoint()
        with self.database.transaction():
            self.journal.finish_checkpoint(mark)
            self.tables.clear(base)

    def dirty_names(self) -> list[str]:
        return list(self._dirty)

    @property
    def checkpoint_overdue(self) -> bool:
        """Whether values arrive faster than checkpoints move them. Whoever brings more should `wait_for_room`."""
        return self.journal.size >= self.checkpoint_bytes

    async def wait_for_room(self) -> None:
        while self.checkpoint_overdue:
            await self._checkpoint_begun.wait()

    def pending_disk_bytes(self) -> int:
        """About how much more of the disk will be taken by what is here already."""
        # The journal counts a value twice: when it is accepted, and when it is learned.
        journalled = self.journal.size + self.journal.size_in_checkpoint
        # Learning is never refused, so room is kept for it even after a checkpoint has stored the accepted value.
        return journalled * limits.VALUE_COPIES // 2 + self._unlearned_bytes * _LEARNED_COPIES + self.chunks.arriving()

    def release_room(self, name: str) -> None:
        """Stop keeping room to learn the file's accepted value.

        Call it before copying what is chosen for that slot. If the value has lost, its room could keep the winner out.
        """
        self._unlearned_bytes -= self._unlearned.pop(name, 0)

    async def keep_checkpointing(self, interval: Callable[[], float]) -> None:
        while True:
            with trio.move_on_after(0 if self.checkpoint_overdue else interval()) as self._pause:
                await trio.sleep_forever()
            if self._dirty or self.journal.size or self.tables.leases:
                await self.database.pacing.wait_for_background_turn()
                await self.checkpoint()

    async def checkpoint(self) -> None:
        """Move what has changed into the per-file tables, letting requests in between its commits.

        Each commit moves more files than those requests have changed. Otherwise every checkpoint would take longer
        than the last, until the journal is full and all writers have to wait.
        """
        mark = self.journal.begin_checkpoint()
        self._checkpoint_begun.notify()
        # Keep names, since a snapshot may replace a replica meanwhile. Sorted names share index pages.
        waiting = deque(sorted(self._dirty))
        dirty = len(waiting)
        while waiting:
            await self.database.pacing.wait_for_background_turn()
            replicas = self._take_for_one_commit(waiting, len(self._dirty) - dirty)
            self.tables.checkpoint(replicas)
            for replica in replicas:
                del self._dirty[replica.name]
                self._count_unlearned(replica)
                # The cache is bounded by count, so a large value that is still undecided waits on disk.
                if _held_bytes(replica) <= limits.FREE_BUFFER_BYTES:
                    self._keep(replica)
            dirty = len(self._dirty)
            await yield_between_steps()
        deadlines = await self._save_most_deadlines()
        await self.database.pacing.wait_for_background_turn()
        with self.database.transaction():
            if self.tables.leases:
                self.tables.save_leases(deadlines)
            self.journal.finish_checkpoint(mark)
        self.checkpointed.notify()

    async def save_deadlines(self) -> None:
        """Write every deadline of a lease that has changed so far to its table."""
        if deadlines := await self._save_most_deadlines():
            with self.database.transaction():
                self.tables.save_leases(deadlines)

    async def _save_most_deadlines(self) -> int:
        """Save the changed deadlines in steps. Return how many are left for the last step, which the caller takes."""
        left = self.tables.leases.unsaved
        while left > limits.HURRIED_WORK:
            await self.database.pacing.wait_for_background_turn()
            with self.database.transaction():
                self.tables.save_leases(limits.HURRIED_WORK)
            left -= limits.HURRIED_WORK
            await yield_between_steps()
        return left

    def _learn(self, replica: Replica, learned: Learned, message: Message | None) -> None:
        """Learn a slot, and journal the `message`. Without one, the caller journals the slot before any await."""
        if replica.name not in self._dirty:
            self._mark_dirty(replica)
        version = replica.state.stat.version
        replica.learn(learned)
        if self._unlearned:
            self._count_unlearned(replica)
        if message is not None:
            self._record(replica, message, len(learned.value), must_sync=False)
        if replica.state.stat.version != version:
            self.on_version(replica)

    def _record(self, replica: Replica, message: Message, size: int, *, must_sync: bool) -> None:
        if replica.name not in self._dirty:
            self._mark_dirty(replica)
        size += _RECORD_BYTES + _NAME_COPIES * replica.name_bytes
        if self.journal.add(replica.name, message, size, must_sync=must_sync) >= self.checkpoint_bytes:
            self._pause.cancel()

    def _mark_dirty(self, replica: Replica) -> Replica:
        if replica.name not in self._dirty:
            self._dirty[replica.name] = self._clean.pop(replica.name)
        return replica

    def _count_unlearned(self, replica: Replica) -> None:
        """Count the replica's accepted value in place of any earlier one."""
        self.release_room(replica.name)
        if accepted := replica.acceptor.accepted:
            self._unlearned[replica.name] = len(accepted.value)
            self._unlearned_bytes += len(accepted.value)

    def _keep(self, replica: Replica) -> None:
        if len(self._clean) >= limits.KEPT_REPLICAS:
            self._clean.popitem(last=False)
        self._clean[replica.name] = replica

    def _take_for_one_commit(self, waiting: deque[str], newly_dirty: int) -> list[Replica]:
        """Take the next dirty replicas, up to a bound on the work and on the bytes, which a commit copies several
        times.
        """
        taken: list[Replica] = []
        size = work = 0
        most = limits.CHECKPOINT_WORK + min(2 * _ROW_WORK * newly_dirty, limits.HURRIED_WORK)
        while waiting and work < most and size < self.checkpoint_bytes:
            taken.append(replica := self._dirty[waiting.popleft()])
            size += _held_bytes(replica) + _replaced_bytes(replica)
            work += _ROW_WORK * (1 + len(replica.recent.keys) // 2) + len(replica.recent.slots)
        return taken


def _learn_again(replica: Replica, chosen: Chosen) -> None:
    if (value := replica.acceptor.value_of(chosen)) is not None:
        replica.learn(Learned(chosen, value))


def _replaced_bytes(replica: Replica) -> int:
    """Estimate the bytes that are rewritten because old contents become history. Most of a large file is in chunks."""
    base = replica.recent.base
    return min(base.size, limits.CHUNK_BYTES) if replica.state.stat.origin > base.version else 0


def _held_bytes(replica: Replica) -> int:
    size = len(replica.acceptor.accepted.value) if replica.acceptor.accepted else 0
    for slot in replica.recent.slots:
        size += len(slot.learned.value)
    return size + sum(map(weight, replica.state.voted)) if replica.state.voted else size
