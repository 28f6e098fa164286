"""What only the asyncio client has to get right."""

import asyncio
import threading

import pytest

import tdfs
from tests.fronts.clients import Asyncio, on
from tests.real.harness import eventually

under_asyncio = on(Asyncio)


@under_asyncio
async def test_calls_that_start_together_keep_their_order(fs, name):
    await asyncio.gather(*(fs.append(name, f"{n},", create=True) for n in range(200)))
    assert await fs.get(name) == "".join(f"{n}," for n in range(200)).encode()


@under_asyncio
async def test_calls_that_start_together_cross_to_the_client_together(fs, name, monkeypatch):
    crossings, send = [], fs._bridge.to_client._send
    monkeypatch.setattr(fs._bridge.to_client, "_send", lambda step: (crossings.append(step), send(step)))
    await asyncio.gather(*(fs.create(f"{name}/{n}") for n in range(64)))
    assert len(crossings) == 1


@under_asyncio
async def test_clients_share_a_loop_and_close_in_any_order(fs, name):
    async def count():
        async with tdfs.aio.connect() as own, own.transaction(name) as tx:
            await tx.put(name, str(int(await tx.get(name)) + 1))

    await fs.create(name, "0")
    await asyncio.gather(*(count() for _ in range(4)))
    assert await fs.get(name) == b"4"


@under_asyncio
async def test_contents_may_await_the_loop_and_the_same_client(fs, name):
    async def pieces():
        await asyncio.sleep(0)
        yield await fs.get(f"{name}/a")
        yield "c"

    await fs.create(f"{name}/a", "ab")
    await fs.create(f"{name}/b", pieces())
    assert await fs.get(f"{name}/b") == b"abc"


@under_asyncio
async def test_a_cancelled_task_aborts_its_transaction(fs, name):
    async def hang(tx):
        await tx.create(name)
        written.set()
        await asyncio.Future()

    async def in_a_block():
        async with fs.transaction(name) as tx:
            await hang(tx)

    for start in (in_a_block, lambda: fs.transact(hang, name)):
        written = asyncio.Event()
        task = asyncio.create_task(start())
        await written.wait()
        task.cancel()
        with pytest.raises(asyncio.CancelledError):
            await task
    assert (await fs.create(name)).version == 1


@under_asyncio
async def test_a_call_that_is_cancelled_after_it_has_ended_still_aborts(fs, name):
    with pytest.raises(tdfs.Aborted, match="cancelled"):
        async with fs.transaction(name) as tx:
            task = asyncio.create_task(tx.create(name))
            for _ in range(2):  # For the task to start, and its call to cross.
                await asyncio.sleep(0)
            eventually(lambda: tx._target._executor._owner.participants[name].writes)
            task.cancel()
            await asyncio.wait([task])


@under_asyncio
async def test_a_cancelled_wait_on_a_listing_loses_nothing(front, fs, name):
    await asyncio.gather(*(fs.create(f"{name}/{n}") for n in range(3)))
    listing = fs.list(name)
    assert await front.interrupt(lambda: anext(listing), 0) == []
    assert len([info async for info in listing]) == 3


@under_asyncio
async def test_closing_ends_the_calls_and_listeners_of_other_tasks(other, name):
    async def listen():
        async with fs.listen(name) as changes:
            listening.set()
            return [change async for change in changes]

    listening = asyncio.Event()
    with other.transaction(name):
        async with tdfs.aio.connect() as fs:
            listener = asyncio.create_task(listen())
            await listening.wait()
            writer = asyncio.create_task(fs.create(name))
            await fs.create(f"{name}/later")
        assert await listener == []
        with pytest.raises(tdfs.OutcomeUnknown):
            await writer


@under_asyncio
async def test_another_loop_is_refused(fs, name):
    with pytest.raises(RuntimeError, match="another event loop"):
        await asyncio.to_thread(asyncio.run, fs.get(name))


@pytest.mark.parametrize("connected", [False, True])
def test_the_clients_thread_ends_with_a_loop_that_leaves_it_open(connected):
    async def hold(ready):
        async with tdfs.aio.connect():
            ready.set()
            await asyncio.Future()

    async def main():
        task = asyncio.create_task(hold(ready := asyncio.Event()))
        await (ready.wait() if connected else asyncio.sleep(0))
        return task

    before = set(threading.enumerate())
    assert asyncio.run(main()).cancelled()
    eventually(lambda: not [t for t in set(threading.enumerate()) - before if t.name == "tdfs client"])


@under_asyncio
async def test_a_cancelled_abort_of_a_stage_leaves_its_transaction_alone(fs, name):
    async with fs.transaction(name) as tx:
        await tx.create(name, "kept")
        async with tx.stage(f"{name}.staged", create=True) as stage:
            aborting = asyncio.create_task(stage.abort())
            await asyncio.sleep(0)
            aborting.cancel()
            await asyncio.wait([aborting])
            await stage.abort()
    assert await fs.get(name) == b"kept"
