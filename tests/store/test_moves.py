"""What a move or a restore does to a store, and what a restart finds of it."""

import pytest
import trio

from tdfs.codec import encode
from tdfs.contents.edits import Kind, Stat
from tdfs.contents.extents import Extent
from tdfs.entries import Write
from tdfs.paxos import START, Acceptor, Ballot, Chosen, Inherited, Prepare, Proposal
from tests.log.replayed import append, log_request
from tests.store.sample import NAMES, PATCHED, choose, lay_out, opened, served

TABLES = ["files", "runs", "mentions", "pieces"]

checkpoints = pytest.mark.parametrize("checkpoint", [False, True], ids=["journal", "checkpointed"])


def accepted_value(round, entry, after=START):
    return Inherited(after, Proposal(Ballot(1, round, 1), encode((log_request(entry, sender=2, since=after.slot),))))


def names_in(replicas, table):
    return {name for (name,) in replicas.database.query(f"SELECT name FROM {table}")}


@checkpoints
async def test_an_inherited_value_outlives_a_restart_with_its_chunks_and_can_be_learned(path, checkpoint):
    path.mkdir()
    with opened(path) as replicas:
        chunk = replicas.chunks.save_now(b"chunk")
        inherited = accepted_value(5, Write(Kind.CREATE, 5, (Extent(0, 5, b"", chunk),)))
        replicas.inherit("f", inherited, [chunk])
        assert chunk in replicas.chunks.retained["f"]
        assert replicas.journal.sync_to(replicas.journal.lsn) == 1
        if checkpoint:
            await replicas.checkpoint()
    with opened(path) as replicas:
        assert replicas["f"].acceptor == Acceptor(inherited.proposal.ballot, START, inherited.proposal)
        assert chunk in replicas.chunks.retained["f"]
        assert replicas.learn_if_accepted("f", Chosen(1, inherited.proposal.ballot))
        assert replicas["f"].state.stat.size == 5


@checkpoints
@pytest.mark.parametrize("rounds", [(1, 3, 2), (3, 2, 1), (1, 2, 3)], ids=str)
async def test_the_latest_value_is_inherited_in_whatever_order_they_come(path, rounds, checkpoint):
    path.mkdir()
    for round in rounds:
        with opened(path) as replicas:
            replicas.inherit("f", accepted_value(round, append(b"%d" % round)), [])
            replicas.journal.sync_to(replicas.journal.lsn)
            if checkpoint:
                await replicas.checkpoint()
    with opened(path) as replicas:
        assert replicas["f"].acceptor.accepted == accepted_value(3, append(b"3")).proposal


async def test_an_inherited_value_that_is_replayed_after_its_slot_was_checkpointed_does_not_come_back(path):
    path.mkdir()
    with opened(path) as replicas:
        inherited = accepted_value(1, append(b"once"))
        replicas.inherit("f", inherited, [])
        assert replicas.learn_if_accepted("f", Chosen(1, inherited.proposal.ballot))
        with trio.CancelScope() as killed:
            killed.cancel()
            await replicas.checkpoint()
        assert names_in(replicas, "files") == {"f"} and replicas.database.query("SELECT 1 FROM journal")
        assert not replicas.removable("f")
    with opened(path) as replicas:
        replicas.inherit("f", accepted_value(9, append(b"late")), [])
        assert (replicas["f"].slot, replicas["f"].acceptor.accepted, replicas["f"].state.stat.size) == (1, None, 4)


async def test_a_removed_file_stays_gone_and_the_others_stay_whole(path, stopped):
    lay_out(path, stopped.files)
    gone, kept = [PATCHED, NAMES[0]], [name for name in NAMES[1:] if name != PATCHED]
    with opened(path) as replicas:
        await replicas.checkpoint()
        before = encode([served(replicas.tables, replicas[name]) for name in kept])
        assert PATCHED in names_in(replicas, "mentions")
        replicas.remove(gone)
        assert replicas.chunks.gc_candidates
        assert [replicas[name].acceptor for name in gone] == [Acceptor()] * 2
    with opened(path) as replicas:
        assert not any(names_in(replicas, table) & set(gone) for table in TABLES)
        assert len(replicas) == len(kept)
        assert encode([served(replicas.tables, replicas[name]) for name in kept]) == before
        choose(replicas, PATCHED, append(b"back"))
        await replicas.checkpoint()
    with opened(path) as replicas:
        assert (len(replicas), replicas[PATCHED].slot, replicas[PATCHED].state.stat.size) == (len(kept) + 1, 1, 4)


async def test_a_file_is_not_removable_while_the_journal_names_it_or_it_is_being_copied(path):
    path.mkdir()
    with opened(path) as replicas:
        choose(replicas, "f", append(b"a"))
        assert not replicas.removable("f")
    with opened(path) as replicas:
        assert not replicas.removable("f")
        await replicas.checkpoint()
        with replicas.prevent_removal("f"):
            with replicas.prevent_removal("f"):
                pass
            assert not replicas.removable("f")
        assert replicas.removable("f")


async def test_a_cleared_store_has_no_log_accepted_value_or_key_and_its_versions_start_at_the_base(path, killed):
    lay_out(path, killed[-1].files)
    with opened(path) as replicas:
        replicas.prepare("unsynced", Prepare(Ballot(1, 1, 1)))
        replicas.clear(1000)
    with opened(path) as replicas:
        assert not any(names_in(replicas, table) for table in [*TABLES, "keys"])
        assert len(replicas) == 0
        for name in [*NAMES, "unsynced"]:
            assert (replicas[name].acceptor, replicas[name].state.stat) == (Acceptor(), Stat(False, 1000))
        choose(replicas, NAMES[0], append(b"new"))
    with opened(path) as replicas:
        assert (replicas[NAMES[0]].state.stat.version, replicas[NAMES[0]].state.stat.size) == (1001, 3)
