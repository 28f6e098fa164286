"""Transfers between accounts while every kind of process is killed."""

import signal
from itertools import count

from tests.real import clients
from tests.real.harness import eventually_async
from tests.real.inspection import inspect

ACCOUNTS = [f"account/{n}" for n in range(6)]
OPENING = 1000


async def balances(tx):
    return {name: int(await tx.get(name)) for name in ACCOUNTS}


async def test_transfers_keep_their_total_while_clients_coordinators_and_twopc_nodes_are_killed(new_cluster, spawn):
    cluster = new_cluster(coordinators=5, per_file=3, twopc=2, lock_timeout=0.5)
    numbers = count()
    everyone = []

    def start_client():
        everyone.append(spawn(*clients.command(clients.transfer, cluster, f"client{next(numbers)}", *ACCOUNTS)))
        return everyone[-1]

    def reported(outcome, by):
        return [line for client in by for word, line in clients.said(client) if word == outcome]

    async def progress_of(some):
        before = {client: len(reported("done", [client])) for client in some}
        await eventually_async(lambda: all(len(reported("done", [client])) >= before[client] + 3 for client in some))
        assert sum((await fs.transact(balances, *ACCOUNTS)).values()) == OPENING * len(ACCOUNTS)

    async with cluster.connect() as fs, inspect(cluster) as inspector:
        assert len({frozenset(inspector.group(name)) for name in ACCOUNTS}) > 1
        for name in ACCOUNTS:
            await fs.create(name, str(OPENING))
        running = [start_client() for _ in range(3)]
        await progress_of(running)
        for nodes in [("c1",), ("c2", "twopc1"), ("c3", "twopc1", "twopc2"), ("c4", "twopc2"), ("c5",)]:
            cluster.kill(*nodes)
            assert running.pop(0).finish(signal.SIGKILL).status == -signal.SIGKILL
            await progress_of(running)
            cluster.restart(*nodes)
            running.append(start_client())
            await progress_of(running)
        for client in running:
            assert client.finish(signal.SIGKILL).status == -signal.SIGKILL

        await eventually_async(inspector.unlocked)
        journals = [await fs.get(info.name) async for info in fs.list("journal/")]
        lines = b"".join(journals).decode().splitlines()
        expected = dict.fromkeys(ACCOUNTS, OPENING)
        for _, source, target, amount in map(str.split, lines):
            expected[source] -= int(amount)
            expected[target] += int(amount)
        assert await fs.transact(balances, *ACCOUNTS) == expected

    assert len(set(lines)) == len(lines)
    assert set(reported("done", everyone)) <= set(lines)
    assert not set(reported("not done", everyone)) & set(lines)
