"""Who writes a transaction's outcome."""

import signal

import pytest
import trio

import tdfs
from tests.real import clients
from tests.real.harness import PATIENCE, eventually_async
from tests.real.inspection import inspect

# A coordinator rightly steps in for a twopc node that a loaded machine has stalled, so a test may try again.
ATTEMPTS = 3


@pytest.mark.parametrize(("word", "outcome"), [("txcommit", "TXCommit"), ("txabort", "TXAbort")])
async def test_a_twopc_node_writes_the_outcome(cluster, name, word, outcome):
    async with inspect(cluster) as inspector:
        for attempt in range(ATTEMPTS):
            a, b = f"{name}/{attempt}/a", f"{name}/{attempt}/b"
            cluster.script(f"txstart {b} {a}\ncreate {a}\ncreate {b}\n{word}\n").ok()
            if (writers := [(await inspector.writers(file, outcome))[0] for file in (a, b)]) == ["twopc", "twopc"]:
                break
    assert writers == ["twopc", "twopc"]
    shown = [line.split()[1:3] for line in cluster.tdfs("log", a).ok().decode().splitlines()]
    assert shown[0] == ["client", "TXStart"] and ["twopc", outcome] in shown


async def test_a_twopc_node_aborts_for_a_client_that_was_killed_between_its_votes(new_cluster, spawn):
    cluster = new_cluster(twopc=2, lock_timeout=1)
    async with cluster.connect() as fs, inspect(cluster) as inspector:
        for attempt in range(ATTEMPTS):
            # Only a transaction's first file lists the others, so it matters which of them has voted.
            pairs = [(f"{attempt}/a", f"{attempt}/b"), (f"{attempt}/d", f"{attempt}/c")]
            names = [name for pair in pairs for name in pair]
            for name in names:
                await fs.create(name, "old")
            owners = [spawn(*clients.command(clients.vote_on_one, cluster, *pair)) for pair in pairs]
            for owner, (voter, _) in zip(owners, pairs, strict=True):
                await inspector.writers(voter, "TryTXCommit")
                assert await fs.get(voter) == b"old"
                owner.finish(signal.SIGKILL)
            await eventually_async(inspector.unlocked)
            for name in names:
                assert (await fs.append(name, "!")).version == 2
                assert await fs.get(name) == b"old!"
            if by_twopc := all([("TXAbort", "twopc") in await inspector.log(name) for name in names]):
                break
    assert by_twopc


async def test_transactions_complete_with_no_twopc_node_alive(new_cluster, spawn):
    cluster = new_cluster(lock_timeout=0.5)
    cluster.kill("twopc1")

    async def write(tx):
        await tx.put("a", "first", create=True)
        await tx.put("b", "first", create=True)

    async with cluster.connect() as fs, cluster.connect() as other, inspect(cluster) as inspector:
        async with other.listen("b") as changes:
            await fs.transact(write, "a", "b")
            assert await other.get("a") == b"first"
            with trio.fail_after(PATIENCE):  # Nobody reads b, so it is left to a coordinator.
                assert (await anext(changes)).data == b"first"

        with pytest.raises(tdfs.Exists):
            async with fs.transaction("a", "b") as tx:
                await tx.put("a", "dropped")
                await tx.create("b")

        owner = spawn(*clients.command(clients.vote_on_one, cluster, "a", "b"))

        async def voted_again():
            return [entry for entry, _ in await inspector.log("a")].count("TryTXCommit") >= 2

        await eventually_async(voted_again)
        owner.finish(signal.SIGKILL)
        async with other.transaction("a", "b") as tx:
            assert [await tx.get("a"), await tx.get("b")] == [b"first", b"first"]
        await eventually_async(inspector.unlocked)
