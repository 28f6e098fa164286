"""Three coordinators, each on a real volume of 100 MiB."""

import json
import os
import shutil
import subprocess
from contextlib import nullcontext, suppress
from itertools import count

import pytest
import trio

import tdfs
from tdfs.limits import KIB, MIB
from tdfs.runtime.tasks import each, unwrapping_groups
from tdfs.store.database import PAGE_BYTES
from tests.real.faults.tools import NODES, VOLUME, in_touch, logged, on_small_volumes
from tests.real.harness import PATIENCE, POLL, eventually_async, hurry

KEPT_FULL = 0.6 * VOLUME  # Files of this size keep a disk short of space even without their history.


@pytest.fixture
def cluster(tmp_path):
    with on_small_volumes(tmp_path) as cluster:
        yield cluster


def fill_with_a_foreign_file(cluster, *names):
    for name in names:
        with (cluster.path / name / "foreign").open("ab", buffering=0) as file, suppress(OSError):
            while True:
                file.write(bytes(MIB))


def refused_only_when_full(cluster, write):
    """Return `write`, with a check that a disk was over three quarters full at some time during each refused call.

    A look after the refusal would not do, since trimming can free a third of every disk before the error arrives.
    """
    full_looks = 0

    def look():
        nonlocal full_looks
        full_looks += any(shutil.disk_usage(cluster.path / name).used > VOLUME * 3 / 4 for name in NODES)

    async def checked_write(number):
        before = full_looks
        look()
        try:
            await write(number)
        except tdfs.NoSpace:
            look()
            assert full_looks > before, "the write was refused while every disk had room"
            raise

    return checked_write


async def until_refused(write, at_once=1, first=0):
    """Return the numbers of the writes that were done. Any error but `NoSpace` is raised."""
    numbers, done = count(first), []

    async def work(_):
        with pytest.raises(tdfs.NoSpace, match="no space"):
            while True:
                await write(number := next(numbers))
                done.append(number)

    with unwrapping_groups():
        await each(work, range(at_once))
    return done


async def fill(write, at_once, enough):
    """Write until a refusal comes after `enough` writes, and return the numbers of those that were done.

    An earlier refusal passes once history has been trimmed. The whole may take any time, as long as writes are done.
    """

    async def write_and_extend(number):
        await write(number)
        patience.relative_deadline = PATIENCE

    done = []
    with trio.fail_after(PATIENCE) as patience:
        while len(done) <= enough:
            await trio.sleep(POLL)
            done += await until_refused(write_and_extend, at_once, max(done, default=-1) + 1)
    return done


async def can_write(fs, size=MIB):
    with suppress(tdfs.NoSpace):
        return await fs.put("afterwards", os.urandom(size), create=True)


async def names(fs, prefix):
    return [info.name async for info in fs.list(prefix)]


def warnings(cluster):
    return [(it["node"], it["text"]) for it in json.loads(cluster.tdfs("status", "--json").out)["warnings"]]


def assert_never_failed(cluster):
    assert [line for name in cluster.coordinators for line in logged(cluster, name, "ERROR")] == []


async def assert_serves_all_but_growth(cluster, fs):
    assert await fs.get("kept") == b"kept"
    assert "kept" in cluster.tdfs("ls").ok().decode()
    assert any("full" in text for _, text in warnings(cluster))
    cluster.tdfs("settings", "heal_after=900").ok()
    assert cluster.tdfs("backup", cluster.path / "backup").status == 0
    await fs.truncate("cut", 1)
    async with fs.transaction("a", "b") as tx:
        await tx.delete("a")
        await tx.delete("b")


async def assert_space_comes_back(cluster, fs):
    await eventually_async(lambda: all(shutil.disk_usage(cluster.path / name).used < VOLUME / 4 for name in NODES))
    await fs.create("afterwards", os.urandom(VOLUME // 2))


async def set_up(fs):
    for name in ("kept", "cut", "a", "b"):
        await fs.create(name, name)


@pytest.mark.parametrize(("size", "at_once"), [(3 * KIB, 64), (60 * KIB, 64), (3 * MIB, 4)])
async def test_disks_that_files_have_filled_can_be_emptied(cluster, size, at_once):
    async def create(number):
        await fs.create(f"data/{number}", os.urandom(size))

    async with cluster.connect() as fs:
        await set_up(fs)
        done = await fill(refused_only_when_full(cluster, create), at_once, KEPT_FULL / max(size, PAGE_BYTES))
        assert await names(fs, "data/") == sorted(f"data/{number}" for number in done)
        await assert_serves_all_but_growth(cluster, fs)
        cluster.restart(*cluster.coordinators)
        assert await fs.delete_prefix("data/") == len(done)
        await eventually_async(lambda: can_write(fs))
        await eventually_async(lambda: not warnings(cluster))
    assert_never_failed(cluster)


@pytest.mark.parametrize("down", [[], ["c3"]], ids=["all up", "one down"])
async def test_a_member_with_a_larger_disk_does_not_overfill_the_others(cluster, down):
    async def create_until_refused(fs):
        with suppress(tdfs.OutcomeUnknown) if down else nullcontext():  # A write may now be neither done nor undone.
            await until_refused(lambda _: fs.create(f"data/{next(numbers)}", os.urandom(60 * KIB)), 256)

    subprocess.run(["mount", "-o", f"remount,size={3 * VOLUME}", cluster.path / "c2"], check=True)
    numbers = count()
    async with cluster.connect() as fs:
        await set_up(fs)
        cluster.kill(*down)
        hurry(fs, 10 if down else PATIENCE)
        await create_until_refused(fs)
        assert_never_failed(cluster)
        hurry(fs, PATIENCE)
        assert await fs.get("kept") == b"kept"
        await fs.delete("a")
        cluster.restart(*down)
        await fs.delete_prefix("data/")
        await eventually_async(lambda: can_write(fs))
    assert_never_failed(cluster)


async def test_a_file_that_appends_have_grown_can_be_deleted(cluster):
    async with cluster.connect() as fs:
        await set_up(fs)
        done = await fill(lambda _: fs.append("log", os.urandom(20 * KIB), create=True), 32, KEPT_FULL / (20 * KIB))
        assert (await fs.stat("log")).size == len(done) * 20 * KIB
        await assert_serves_all_but_growth(cluster, fs)
        await fs.delete("log")
        await assert_space_comes_back(cluster, fs)
    assert_never_failed(cluster)


async def test_a_file_of_small_patches_that_is_larger_than_the_reserve_can_be_deleted(cluster):
    async with cluster.connect() as fs:
        await fs.create("patched")
        numbers = count()
        while not any("is full" in text for _, text in warnings(cluster)):
            await until_refused(lambda _: fs.write("patched", next(numbers) * 64 * KIB, os.urandom(60 * KIB)), 8)
        await fs.delete("patched")
        await assert_space_comes_back(cluster, fs)
    assert_never_failed(cluster)


@pytest.mark.parametrize("size", [60 * KIB, 2 * MIB])
async def test_history_gives_way_to_overwrites(cluster, size):
    async with cluster.connect() as fs:
        for _ in range(VOLUME // size):
            await eventually_async(lambda: can_write(fs, size))
    assert_never_failed(cluster)


@pytest.mark.parametrize("running", [True, False])
async def test_disks_that_a_foreign_file_has_filled_still_serve(cluster, running):
    async with cluster.connect() as fs:
        await set_up(fs)
        if not running:
            cluster.kill(*cluster.coordinators)
        fill_with_a_foreign_file(cluster, *cluster.coordinators)
        if not running:
            cluster.restart(*cluster.coordinators)
        assert await fs.get("kept") == b"kept"
        await eventually_async(lambda: sum("is full" in text for _, text in warnings(cluster)) == 3)
        with pytest.raises(tdfs.NoSpace):
            await fs.append("kept", "more")
        for data in (b"x", os.urandom(2 * MIB)):
            assert "no space" in cluster.tdfs("put", "kept", input=data).failed(3)
        await assert_serves_all_but_growth(cluster, fs)
        for name in cluster.coordinators:
            (cluster.path / name / "foreign").unlink()
        await eventually_async(lambda: can_write(fs))
    assert_never_failed(cluster)


async def test_one_full_disk_stops_no_write_and_catches_up_later(cluster):
    await in_touch(cluster)
    async with cluster.connect() as fs:
        fill_with_a_foreign_file(cluster, "c1")
        for number in range(200):
            await fs.create(f"data/{number}", os.urandom(60 * KIB if number % 20 else 2 * MIB))
        (cluster.path / "c1" / "foreign").unlink()
    await eventually_async(lambda: cluster.tdfs("check").status == 0)
