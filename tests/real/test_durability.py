"""What `kill -9` of every coordinator leaves behind."""

from itertools import count

import trio

from tests.real.harness import eventually_async


async def test_every_acknowledged_write_survives_the_death_of_all_coordinators(new_cluster):
    cluster = new_cluster(lock_timeout=0.5)
    records = {f"log/{n}": [] for n in range(6)}  # Each has two writers.
    registers = {f"register/{n}": 0 for n in range(4)}
    pair = {"pair": 0}
    numbers = count(1)

    async def append(fs, name):
        while True:
            record = f"<{next(numbers)}>".encode()
            records[name].append(((await fs.append(name, record, create=True)).offset, record))

    async def put(fs, name):
        for number in numbers:
            await fs.put(name, str(number), create=True)
            registers[name] = number

    async def put_both(tx, number):
        await tx.put("left", str(number), create=True)
        await tx.put("right", str(number), create=True)

    async def transact(fs):
        for number in numbers:
            await fs.transact(lambda tx, number=number: put_both(tx, number), "left", "right")
            pair["pair"] = number

    for _ in range(2):  # The second load runs on what the first recovery left.
        async with cluster.connect() as one, cluster.connect() as two, trio.open_nursery() as load:
            for name in records:
                load.start_soon(append, one, name)
                load.start_soon(append, two, name)
            for name in registers:
                load.start_soon(put, one, name)
            load.start_soon(transact, two)
            goal = next(numbers) + 500
            await eventually_async(
                lambda goal=goal: min(*registers.values(), *pair.values()) > goal and all(records.values())
            )
            cluster.kill(*cluster.coordinators)
            load.cancel_scope.cancel()

        cluster.restart(*cluster.coordinators)
        async with cluster.connect() as fs:
            for name, acknowledged in records.items():
                data = await fs.get(name)
                for offset, record in acknowledged:
                    assert (data.find(record), data.count(record)) == (offset, 1)
            for name, number in registers.items():
                assert int(await fs.get(name)) >= number
            async with fs.transaction("left", "right") as tx:
                assert int(await tx.get("left")) == int(await tx.get("right")) >= pair["pair"]
