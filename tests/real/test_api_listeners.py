"""Listening through the Python API."""

import pytest
import trio

import tdfs
from tdfs import limits
from tests.real.harness import PATIENCE


async def take(changes, count):
    with trio.fail_after(PATIENCE):
        taken = [await anext(changes) for _ in range(count)]
    return [(change.version, change.kind, change.offset, change.data) for change in taken]


async def test_a_listener_hears_a_missing_file_come_change_and_go(cluster, fs, name):
    async with cluster.connect() as other, other.listen(f"/{name}") as changes:
        await fs.create(name, "a")
        await fs.append(name, "bc")
        await fs.put(name, "d")
        await fs.delete(name)
        await fs.create(name)
        assert await take(changes, 4) == [
            (1, "create", 0, b"a"),
            (2, "append", 1, b"bc"),
            (3, "put", 0, b"d"),
            (4, "delete", 0, b""),
        ]
        assert await anext(changes) == tdfs.Change(name, 5, "create", 0, b"", 0, 0)


async def test_a_listener_starts_with_the_first_change_after_its_entry(fs, name):
    await fs.create(name, "before")
    async with fs.listen(name) as changes:
        await fs.put(name, "after")
        assert await take(changes, 1) == [(2, "put", 0, b"after")]


@pytest.mark.parametrize("after", [0, 2, 3, 4])
async def test_a_listener_resumes_after_any_version(fs, name, after):
    for _ in range(3):
        await fs.append(name, "x", create=True)
    async with fs.listen(name, after=after) as changes:
        for _ in range(2):
            await fs.append(name, "x")
        assert [version for version, *_ in await take(changes, 5 - after)] == list(range(after + 1, 6))


async def test_a_listener_that_falls_pages_behind_misses_nothing(fs, name):
    total = 2 * limits.PAGE_ROWS + 500
    await fs.create(name)
    async with fs.listen(name) as changes:
        async with trio.open_nursery() as nursery:
            for _ in range(total):
                nursery.start_soon(fs.append, name, "x")
        assert await take(changes, total) == [(n + 2, "append", n, b"x") for n in range(total)]


async def test_a_listener_never_hears_what_was_refused_or_not_committed(fs, name):
    await fs.create(name)
    async with fs.listen(name) as changes:
        with pytest.raises(tdfs.VersionMismatch):
            await fs.put(name, "refused", if_version=9)
        with pytest.raises(ZeroDivisionError):
            async with fs.transaction(name) as tx:
                await tx.put(name, "aborted")
                raise ZeroDivisionError
        async with fs.transaction(name) as tx:
            await tx.put(name, "a")
            await tx.append(name, "b")
        assert await take(changes, 2) == [(2, "put", 0, b"a"), (3, "append", 1, b"b")]


async def test_a_cancelled_wait_loses_no_change(fs, name):
    async with fs.listen(name) as changes:
        await fs.create(name, "a")
        with trio.CancelScope() as scope:
            scope.cancel()
            await anext(changes)
        assert await take(changes, 1) == [(1, "create", 0, b"a")]


async def test_listening_keeps_local_reads_current(cluster, fs, name):
    await fs.create(name, "a")
    async with cluster.connect() as other, other.listen(name) as changes:
        await fs.append(name, "b")
        await take(changes, 1)
        assert await other.get(name, local=True) == b"ab"
