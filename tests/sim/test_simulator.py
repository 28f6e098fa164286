"""Runs the simulator's seeds, and checks that it is deterministic and that it catches planted bugs."""

import inspect
import os
import re
import subprocess
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from pathlib import Path

import pytest
import trio

from tdfs import twopc
from tdfs.runtime.events import Event
from tests.sim.planted.bugs import BUGS, NEED_STRANDED_ACCEPTS
from tests.sim.planted.hunt import catches, hunt
from tests.sim.planted.mutation import planted
from tests.sim.simulation import simulate

SEEDS = 200
BATCH = 50

# These are all the seeds that have ever failed. A seed's run changes with the code, so each bug has its own test too.
FAILED_ONCE = (647, 909, 949, 1038, 1094, 1478, 1839, 5249, 5546, 6021)

# A batch of seeds that never takes one of these paths has stopped testing it.
PATHS = (
    Event.LISTENER_CHANGED_SOURCE,
    Event.VALUE_ADOPTED,
    Event.FAST_ROUND_WON,
    Event.FAST_ROUND_MISSED,
    Event.CHUNK_COLLECTED,
    Event.PROPOSERS_COLLIDED,
    Event.CHUNK_FETCHED,
    Event.SLOT_FINISHED_FOR_READ,
    Event.COMMITS_FORGOTTEN,
    Event.SENDERS_FORGOTTEN,
    Event.FORWARDED_TO_LEAD,
    Event.SNAPSHOT_INSTALLED,
    Event.LEAD_ABANDONED,
    Event.QUEUED_AT_LEAD,
    Event.VOTED_FILE_READ,
    Event.EXPIRED_LOCK_ABORTING,
    Event.RESOLVER_AWAITED_VOTE,
    Event.RESOLVER_WROTE_ABORT,
    Event.RESOLVER_WROTE_COMMIT,
    Event.OPTIMISTIC_VOTE_REFUSED,
    Event.LEASE_EXPIRED,
    Event.LEASE_LOST,
    Event.LOCK_AWAITED,
    Event.SNAPSHOT_REPEATED,
)


def run(seed):
    try:
        return simulate(seed).counts
    except BaseException as error:
        error.add_note(f"replay it: make sim-replay SEED={seed}")
        raise


@pytest.mark.parametrize("first", range(0, SEEDS, BATCH))
def test_the_promises_hold_under_faults_that_reach_the_rare_paths(first):
    counts = sum(map(run, [*range(first, first + BATCH), *FAILED_ONCE[first // BATCH :: SEEDS // BATCH]]), Counter())
    assert [path for path in PATHS if not counts[path]] == []


def test_a_seed_gives_the_same_trace_in_any_process():
    def trace(seed, hash_seed):
        command = [sys.executable, "-m", "tests.sim", "--seed", str(seed), "--trace"]
        environment = os.environ | {"PYTHONHASHSEED": hash_seed}
        return subprocess.check_output(command, cwd=Path(__file__).parents[2], env=environment, text=True)

    for seed in (1, 4, 5):
        first = trace(seed, "1")
        assert first == trace(seed, "2")
        assert "FAULT" in first
        assert first.split()[-1] == simulate(seed).digest != simulate(seed + 1).digest


def test_trio_in_another_thread_does_not_change_a_run():
    async def busy():
        while not done:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(trio.lowlevel.checkpoint)
                nursery.start_soon(trio.sleep, 0.01)

    alone, done = simulate(1).digest, False
    with ThreadPoolExecutor(1) as thread:
        thread.submit(trio.run, busy)
        try:
            assert simulate(1).digest == alone
        finally:
            done = True


@pytest.mark.parametrize("name", BUGS)
def test_each_planted_bug_still_fits_the_code_and_comes_out_again(name):
    before = [edit.function.__code__ for edit in BUGS[name]]
    with planted(BUGS[name]):
        assert all(edit.function.__code__ not in before for edit in BUGS[name])
    assert [edit.function.__code__ for edit in BUGS[name]] == before


def test_no_planted_bug_uses_a_private_name_that_its_package_no_longer_has():
    """Such an edit still applies, but only crashes when it runs."""
    lost = []
    for name, edits in BUGS.items():
        for edit in edits:
            package = Path(inspect.getfile(inspect.unwrap(edit.function))).parent
            source = "".join(path.read_text() for path in [*package.glob("*.py"), Path(twopc.__file__)])
            used = set(re.findall(r"\.(_[a-z]\w*)(?!\w| = )", edit.new))
            lost += [(name, word) for word in used if not re.search(rf"\b{word}\b", source)]
    assert lost == []


@pytest.mark.parametrize("name", ["a reply before its sync", "an id applied twice", "an accept below the promise"])
def test_the_simulator_catches_a_planted_bug(name):
    assert hunt(name, 100)[2]


@pytest.mark.parametrize(
    ("name", "finding"),
    [
        ("an expiry without asking a majority", "whose lease lasts"),
        ("a late acknowledgement that is counted", "after it had run out"),
        ("a renewal acknowledged before its sync", "no majority has it on disk"),
        ("a hand-off without the renewals", "has taken over without a renewal"),
        ("a restart that starts the ttl anew", "has put off the end"),
        ("an expiry that comes late", "after its ttl"),
        ("a waiter that leaves an orphan", "has kept an orphan"),
        ("a queue served out of order", "the holder and the waiters"),
        ("a waiter that believes a lagging coordinator", "gives up its place"),
        ("a fence that does not vote", "after its lock had passed on"),
        ("a backup that keeps a leased file", "a backup has"),
        ("a listing check that ignores unlearned files", "has missed"),
    ],
)
def test_each_check_of_leases_locks_and_snapshots_catches_its_bug(name, finding):
    assert any(finding in failure for _, failure in catches(name, 3 * SEEDS))


@pytest.mark.parametrize("name", NEED_STRANDED_ACCEPTS)
def test_a_bug_that_harms_an_unlearned_value_is_caught_by_more_than_a_lucky_seed(name):
    assert len(list(islice(catches(name, SEEDS), 3))) == 3
