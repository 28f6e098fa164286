"""Transactions through the Python API."""

import pytest
import trio

import tdfs
from tdfs import limits
from tests.real.harness import hurry
from tests.real.inspection import inspect


@pytest.fixture
async def pair(fs, name):
    names = f"{name}/a", f"{name}/b"
    for each in names:
        await fs.create(each, "old")
    return names


@pytest.fixture
async def other(cluster):
    async with cluster.connect() as fs:
        yield fs


@pytest.mark.parametrize("declared", [(0, 1), (1, 0), (1,), (0, 0), ()], ids=str)
async def test_writes_show_to_their_owner_at_once_and_to_others_on_commit(fs, other, pair, declared):
    a, b = pair
    async with fs.transaction(*(pair[position] for position in declared)) as tx:
        receipt = await tx.append(b, "er")
        await tx.put(a, await tx.get(b))
        assert (await tx.get(a), (await tx.stat(a)).size) == (b"older", 5)
        assert (await other.get(a), await other.get(b)) == (b"old", b"old")
    assert (await other.get(a), await other.get(b)) == (b"older", b"older")
    assert receipt == tdfs.Receipt((await other.stat(b)).version, size=5, offset=3)


async def test_a_transaction_may_delete_a_file_and_create_it_again(fs, other, pair):
    a, b = pair
    async with fs.transaction(a, b) as tx:
        await tx.delete(a)
        await tx.create(a, "again")
        await tx.delete(b)
        assert await tx.get(a) == b"again"
    assert await other.get(a) == b"again"
    with pytest.raises(tdfs.NotFound):
        await other.get(b)


async def test_an_exception_aborts_and_frees_the_files(fs, other, pair):
    a, b = pair
    with pytest.raises(ZeroDivisionError):
        async with fs.transaction(a, b) as tx:
            await tx.put(a, "new")
            raise ZeroDivisionError
    assert await other.append(a, "!") == tdfs.Receipt(version=2, size=4, offset=3)


async def test_a_failed_command_aborts_even_if_its_error_is_caught(fs, pair):
    a, b = pair
    with pytest.raises(tdfs.Aborted, match="exists"):
        async with fs.transaction(a, b) as tx:
            await tx.put(a, "new")
            with pytest.raises(tdfs.Exists):
                await tx.create(b)
            with pytest.raises(tdfs.Aborted):
                await tx.get(a)
    assert await fs.get(a) == b"old"


async def test_a_transaction_is_of_no_use_after_its_block(fs, pair):
    async with fs.transaction() as tx:
        pass
    with pytest.raises(RuntimeError):
        await tx.put(pair[0], "late")
    assert await fs.get(pair[0]) == b"old"


async def test_a_write_waits_for_the_lock_and_does_not_hold_back_its_owner(cluster, fs, pair):
    a, _ = pair
    async with inspect(cluster) as inspector, trio.open_nursery() as nursery, fs.transaction(a) as tx:
        nursery.start_soon(fs.append, a, " and after")
        await inspector.writers(a, "append")
        await tx.put(a, "inside")
    assert await fs.get(a) == b"inside and after"


async def test_a_write_that_gives_up_on_a_lock_is_not_done(cluster, fs, pair):
    a, _ = pair
    async with fs.transaction(a), cluster.connect() as hasty:
        hurry(hasty, 0.5)
        with pytest.raises((tdfs.Unavailable, tdfs.OutcomeUnknown)) as raised:
            await hasty.put(a, "new")
    await fs.append(a, "!")
    assert await fs.get(a) == b"old!" or raised.type is tdfs.OutcomeUnknown


async def test_a_cancelled_wait_for_a_lock_leaves_none_behind(cluster, fs, other, pair):
    a, b = pair
    async with fs.transaction(b), inspect(cluster) as inspector, trio.open_nursery() as nursery:
        nursery.start_soon(other.transaction(a, b).__aenter__)
        await inspector.writers(a, "TXStart")
        nursery.cancel_scope.cancel()
    async with fs.transaction(a, b) as tx:
        await tx.put(a, "new")
    assert await other.get(a) == b"new"


async def test_a_busy_file_that_is_touched_out_of_order_aborts(fs, other, pair):
    a, b = pair
    async with other.transaction(a):
        with pytest.raises(tdfs.Aborted):
            async with fs.transaction(b) as tx:
                await tx.put(b, "new")
                await tx.get(a)
    assert await fs.get(b) == b"old"


async def test_transact_runs_again_after_a_conflict_and_returns_the_result(fs, other, pair):
    a, b = pair
    lost = trio.Event()

    async def hold(task_status):
        async with other.transaction(a) as tx:
            await tx.put(a, "theirs")
            task_status.started()
            await lost.wait()

    async def copy(tx):
        try:
            await tx.append(b, "+")
            return await tx.get(a)
        finally:
            lost.set()

    async with trio.open_nursery() as nursery:
        await nursery.start(hold)
        assert await fs.transact(copy) == b"theirs"
    assert await fs.get(b) == b"old+"


async def test_transact_does_not_run_again_after_any_other_error(fs, pair):
    runs = []

    async def create(tx):
        runs.append(tx)
        await tx.create(pair[0])

    with pytest.raises(tdfs.Exists):
        await fs.transact(create, *pair)
    assert len(runs) == 1


async def test_transactions_that_take_files_in_opposite_orders_all_finish(fs, other, pair):
    async def work(client, names, declared):
        async def grow(tx):
            for name in names:
                await tx.put(name, await tx.get(name) + b"+")

        for _ in range(5):
            await client.transact(grow, *(names if declared else ()))

    async with trio.open_nursery() as nursery:
        for declared in (True, False):
            nursery.start_soon(work, fs, pair, declared)
            nursery.start_soon(work, other, pair[::-1], declared)
    assert [await fs.get(name) for name in pair] == [b"old" + b"+" * 20] * 2


async def test_a_transaction_over_a_thousand_files_works(fs, other, name):
    names = [f"{name}/{number:04}" for number in range(1000)]
    async with fs.transaction(*names) as tx:
        for each in names:
            await tx.create(each, each)
    assert [(info.name, info.version) async for info in other.list(name)] == [(each, 1) for each in names]
    assert await other.get(names[-1]) == names[-1].encode()


async def test_a_transaction_past_a_limit_is_too_large_and_changes_nothing(fs, pair, name):
    a, _ = pair
    with pytest.raises(tdfs.TooLarge):
        async with fs.transaction(*(f"{name}/{number}" for number in range(limits.TRANSACTION_FILES + 1))):
            pass
    with pytest.raises(tdfs.TooLarge):
        async with fs.transaction(a) as tx:
            for _ in range(limits.TRANSACTION_WRITES + 1):
                await tx.append(a, "!")
    assert await fs.get(a) == b"old"
