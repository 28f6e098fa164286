"""Eight clients on the same files, while every round is slow. Time is simulated, so the counts are exact."""

import itertools
from collections import Counter
from unittest.mock import patch

import pytest
import trio

from tdfs.cluster.config import Settings
from tdfs.limits import DEFAULT_TIMEOUT, Timing
from tests.sim import stage

CLIENTS = 8
ROUNDS = 100  # The length of a run.


def slow_disks(cluster, seconds):
    for node in cluster.group:
        node.process.sync_time = seconds


def slow_network(cluster, seconds):
    cluster.set_latency(seconds / 2)


async def append(fs):
    await fs.append(stage.FILE, b"x")


async def transfer(fs):
    async with fs.transaction("a", "b") as tx:
        a, b = int(await tx.get("a")), int(await tx.get("b"))
        await tx.put("a", str(a - 1))
        await tx.put("b", str(b + 1))


def play(story):
    with patch.multiple(stage, LIMITS={"BUCKETS": 1}, TIMING=Timing()):
        stage.play(story, Settings())


def count(call, clients, slow_down, seconds, timeout=DEFAULT_TIMEOUT):
    """Return how many calls end within the run. Any failure is raised."""
    done = Counter()

    async def work(cluster, until):
        async with cluster.client(timeout) as fs:
            while trio.current_time() < until:
                await call(fs)
                done["in time"] += trio.current_time() <= until

    async def story(cluster):
        async with cluster.client() as fs:
            for name in (stage.FILE, "a", "b"):
                await fs.create(name, "0")
        await trio.sleep(2)
        slow_down(cluster, seconds)
        until = trio.current_time() + ROUNDS * max(seconds, 0.01)  # Or else connecting would set the rate.
        async with trio.open_nursery() as nursery:
            for _ in range(clients):
                nursery.start_soon(work, cluster, until)

    play(story)
    return done["in time"]


slowness = pytest.mark.parametrize("slow_down", [slow_disks, slow_network])
rounds = pytest.mark.parametrize("seconds", [0.001, 0.06, 1.0])


@slowness
@rounds
def test_eight_appenders_do_at_least_as_much_as_one(slow_down, seconds):
    assert count(append, CLIENTS, slow_down, seconds) >= count(append, 1, slow_down, seconds) > 0


def test_steady_appenders_all_share_each_slot():
    """If those that a slot has answered missed the next one, they would do at most four times as much as one."""
    assert count(append, CLIENTS, slow_disks, 0.1) > 6 * count(append, 1, slow_disks, 0.1)


@slowness
@rounds
def test_contended_transactions_keep_a_quarter_of_the_lone_rate(slow_down, seconds):
    timeout = max(DEFAULT_TIMEOUT, 12 * CLIENTS * seconds)  # Room for a turn behind all the others.
    assert 4 * count(transfer, CLIENTS, slow_down, seconds, timeout) >= count(transfer, 1, slow_down, seconds) > 0


@pytest.mark.parametrize("slow", range(3))
def test_one_slow_disk_does_not_set_the_pace(slow):
    def one_slow_disk(cluster, _):
        cluster.group[slow].process.sync_time = 2.0

    assert count(append, CLIENTS, one_slow_disk, 0.02) > count(append, CLIENTS, lambda *_: None, 0.02) / 2


@slowness
def test_a_stream_of_newcomers_does_not_starve_a_busy_file(slow_down):
    async def visit(cluster):
        async with cluster.client() as fs:
            await fs.append(stage.FILE, b"x", create=True)

    async def story(cluster):
        slow_down(cluster, 0.3)
        async with trio.open_nursery() as nursery:
            for _ in range(80):
                nursery.start_soon(visit, cluster)
                await trio.sleep(0.2)
        async with cluster.client() as fs:
            assert await fs.get(stage.FILE) == 80 * b"x"

    play(story)


def test_a_stopped_lead_is_left_as_soon_as_ever_once_the_disks_are_fast_again():
    ends = []

    async def work(cluster):
        async with cluster.client() as fs:
            while True:
                await fs.append(stage.FILE, b"x", create=True)
                ends.append(trio.current_time())
                await trio.sleep(0.03)

    async def story(cluster):
        async with trio.open_nursery() as nursery:
            for _ in range(3):
                nursery.start_soon(work, cluster)
            slow_disks(cluster, 0.5)
            await trio.sleep(5)
            slow_disks(cluster, 0.0)
            await trio.sleep(5 * Timing().pace_span)  # A coordinator forgets its stalls, and then its callers do.
            cluster.group[0].process.paused = True
            del ends[:-1]
            await trio.sleep(1)
            nursery.cancel_scope.cancel()

    play(story)
    assert len(ends) > 30
    assert max(later - earlier for earlier, later in itertools.pairwise(ends)) < 2.5 * Timing().silence


@pytest.mark.parametrize("stalled", ["clients", "coordinators"])
@pytest.mark.parametrize("rest", [0.5, 8])
def test_a_lead_that_stops_after_a_long_stall_fails_no_call(stalled, rest):
    resting, done = False, Counter()

    async def work(cluster, process):
        async with cluster.client(process=process) as fs:
            while True:
                if not resting:
                    await fs.append(stage.FILE, b"x", create=True)
                    done[process] += 1
                await trio.sleep(0.1)

    async def story(cluster):
        nonlocal resting
        async with trio.open_nursery() as nursery:
            clients = [cluster.spawn(nursery, work, f"u{number}") for number in range(3)]
            processes = clients if stalled == "clients" else [node.process for node in cluster.group]
            await trio.sleep(1)
            for paused, seconds in [(True, 4), (False, 0.2)]:
                for process in processes:
                    process.paused = paused
                await trio.sleep(seconds)
            resting = True
            await trio.sleep(rest)
            cluster.group[0].process.paused, resting = True, False
            done.clear()
            await stage.until(lambda: all(done[client] > 1 for client in clients))
            for client in clients:
                client.kill()

    play(story)


def test_a_dead_owner_s_commit_is_applied_soon_after_a_stall_is_forgotten():
    async def own(cluster, process):
        async with cluster.client(process=process) as fs:
            await fs.create("other", b"")
            for node in cluster.group:
                node.process.paused = True
            with trio.move_on_after(4):
                await fs.stat("other")
            for node in cluster.group:
                node.process.paused = False
            await trio.sleep(0.2)
            async with fs.transaction(stage.FILE) as tx:
                await tx.create(stage.FILE, b"x")
            process.kill()

    async def story(cluster):
        async with trio.open_nursery() as nursery:
            cluster.spawn(nursery, own)
        with trio.fail_after(5 * Timing().pace_span):
            await stage.until(lambda: stage.replica(cluster.group[0]).state.stat.exists)

    play(story)
