"""Trimming by count goes on after a restart from where it was, and still misses no run."""

from unittest.mock import Mock, patch

import pytest
import trio

from tdfs import limits
from tdfs.cluster.config import Settings
from tdfs.runtime.host import Host
from tdfs.runtime.tasks import background
from tdfs.store import history
from tdfs.store.compaction import Compaction
from tests.log.replayed import append
from tests.store.sample import choose, opened

NAMES = ["a", "b", "c"]
VERSIONS = 6


@pytest.fixture
async def filled(path):
    path.mkdir()
    with opened(path) as replicas:
        for name in NAMES:
            for _ in range(VERSIONS):
                choose(replicas, name, append(b"x"))
                await replicas.checkpoint()
    with patch.object(limits, "UNSAVED_SEQNOS", 1):
        yield path


async def run_once(path, keep, pinned=None):
    """Start the store, and let it trim. Return the files that it has looked at, and how many versions each has left."""
    host = Host()
    with opened(path, host) as replicas:
        compaction = Compaction(host, Settings(retained_versions=keep), replicas)
        trim = compaction._trim = Mock(wraps=compaction._trim)
        async with background() as nursery:
            nursery.start_soon(compaction.run)
            for _ in range(2 * int(host.timing.listener_lag)):
                if pinned:
                    compaction.pin_version(pinned, 1)
                await trio.sleep(1)
        left = [len(history.edits_after(replicas.tables, replicas[name], 0)) for name in NAMES]
    return {call.args[1].name for call in trim.call_args_list}, left


async def test_a_restart_looks_at_no_file_again(filled, autojump_clock):
    assert await run_once(filled, 4) == (set(NAMES), [4, 4, 4])
    assert await run_once(filled, 4) == (set(), [4, 4, 4])


async def test_a_restart_trims_what_a_pin_has_kept(filled, autojump_clock):
    assert await run_once(filled, 4, pinned="b") == (set(NAMES), [4, VERSIONS, 4])
    assert await run_once(filled, 4) == ({"b", "c"}, [4, 4, 4])


async def test_a_lower_count_applies_to_the_files_that_were_passed_before(filled, autojump_clock):
    await run_once(filled, 4)
    assert await run_once(filled, 2) == (set(NAMES), [2, 2, 2])
