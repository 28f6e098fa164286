"""Writers wait for a checkpoint once the journal is full, so a full journal must be a bounded amount of work."""

from itertools import count

import pytest
import trio

from tdfs import limits
from tdfs.codec import encode
from tdfs.contents.edits import Kind
from tdfs.contents.extents import Extent, inline
from tdfs.entries import Write
from tdfs.paxos import START, Accept, Ballot, Chosen, Learned, Prepare, Proposal
from tdfs.store.history import contents_at, inline_contents
from tests.log.replayed import log_request, write
from tests.store.sample import opened


async def test_long_names_count_toward_a_full_journal(replicas):
    numbers = count()
    while not replicas.checkpoint_overdue:
        replicas.prepare(f"{next(numbers)}".ljust(limits.NAME_BYTES, "x"), Prepare(Ballot(1, 1, 1)))
    replicas.journal.sync()
    [(stored,)] = replicas.database.query("SELECT sum(length(records)) FROM journal")
    assert stored <= limits.CHECKPOINT_BYTES


@pytest.mark.parametrize("files_in_a_pass", [16, 64, 128])
async def test_a_checkpoint_outruns_writers_to_many_files(replicas, nursery, files_in_a_pass):
    """Otherwise each would be longer than the last, until the journal is full and all writers wait for seconds."""
    numbers = count()

    def promise(files):
        for _ in range(files):
            replicas.prepare(str(next(numbers)), Prepare(Ballot(1, 1, 1)))

    async def keep_promising():
        while True:
            promise(files_in_a_pass)
            await trio.lowlevel.checkpoint()

    promise(4000)
    nursery.start_soon(keep_promising)
    await replicas.checkpoint()
    assert len(replicas.dirty_names()) < 4000


async def test_writers_go_on_as_soon_as_a_full_journal_has_been_handed_to_a_checkpoint(replicas, nursery):
    numbers, replicas.checkpoint_bytes = count(), 100_000
    while not replicas.checkpoint_overdue:
        replicas.prepare(str(next(numbers)), Prepare(Ballot(1, 1, 1)))
    nursery.start_soon(replicas.keep_checkpointing, lambda: 1)
    await replicas.wait_for_room()
    assert replicas.dirty_names() and not replicas.checkpoint_overdue


async def test_scattered_writes_cut_each_old_piece_once(replicas):
    """A cut for each range would write the rest of the piece again and again, while the coordinator hears nothing."""

    async def checkpoint(write):
        slot = replicas["f"].slot + 1
        replicas.install("f", Learned(Chosen(slot, Ballot(1, 1, 1)), encode([log_request(write, serial=slot)])), [])
        await replicas.checkpoint()

    size, offsets = limits.INLINE_BYTES, range(1, limits.INLINE_BYTES - 1, 64)
    await checkpoint(Write(Kind.CREATE, size, inline(0, b"." * size)))
    before = replicas.database.query("SELECT total_changes()")[0][0]
    await checkpoint(Write(Kind.WRITE, offsets[-1] + 1, tuple(Extent(offset, 1, b"x") for offset in offsets)))

    assert replicas.database.query("SELECT total_changes()")[0][0] - before < 2.1 * len(offsets)
    assert inline_contents(replicas.tables, replicas["f"], 0, size) == (b".x" + b"." * 62) * len(offsets)
    assert [it.read() for it in contents_at(replicas.tables, replicas["f"], 1).extents(0, size)] == [b"." * size]


@pytest.mark.parametrize("end", ["learned", "passed by a snapshot", "removed"])
async def test_a_checkpointed_value_claims_disk_space_until_its_slot_ends(path, end):
    """Learning it is never refused, and writes it into the history and the contents."""
    ballot, value = Ballot(1, 1, 1), encode((log_request(write(Kind.PUT, b"x" * 50_000, create=True)),))
    path.mkdir()
    with opened(path) as replicas:
        replicas.accept("f", Accept(START, Proposal(ballot, value)))
        await replicas.checkpoint()
        assert (claimed := replicas.pending_disk_bytes()) >= 2 * len(value)
    with opened(path) as replicas:
        assert replicas.pending_disk_bytes() == claimed
        if end == "learned":
            assert replicas.learn_if_accepted("f", Chosen(1, ballot))
            await replicas.checkpoint()
        elif end == "removed":
            replicas.remove(["f"])
        else:
            replicas.install_snapshot("f", Chosen(2, ballot), replicas["f"].state, [])
        assert replicas.pending_disk_bytes() == 0
