"""Each workload sets up its files, measures, and checks that the data is what its calls should have left."""

from contextlib import AsyncExitStack

import tdfs
from benchmarks.measure import Sample, measure

VALUE = bytes(256)
CLIENTS = 4  # That share the busy file.


class WrongData(Exception):
    pass


def expect(found: object, wanted: object) -> None:
    if found != wanted:
        raise WrongData(f"found {found!r}, and not {wanted!r}")


async def writes(seeds: list[str], prefix: str, callers: int, seconds: float) -> Sample:
    async with tdfs.connect(seeds) as fs:
        sample = await measure(lambda n: fs.put(f"{prefix}{n}", VALUE, create=True), callers, seconds)
        expect([(await fs.stat(f"{prefix}{n}")).version for n in range(callers)], sample.calls)
        return sample


async def reads(seeds: list[str], prefix: str, callers: int, seconds: float) -> Sample:
    async def read(caller: int) -> None:
        expect(await fs.get(f"{prefix}{caller}"), VALUE)

    async with tdfs.connect(seeds) as fs:
        for caller in range(callers):
            await fs.create(f"{prefix}{caller}", VALUE)
        return await measure(read, callers, seconds)


async def busy_appends(seeds: list[str], prefix: str, callers: int, seconds: float) -> Sample:
    async with AsyncExitStack() as stack:
        clients = [await stack.enter_async_context(tdfs.connect(seeds)) for _ in range(CLIENTS)]
        sample = await measure(lambda n: clients[n % CLIENTS].append(prefix, VALUE, create=True), callers, seconds)
        expect((await clients[0].stat(prefix)).size, sum(sample.calls) * len(VALUE))
        return sample


async def transfers(seeds: list[str], prefix: str, callers: int, seconds: float) -> Sample:
    async def transfer(caller: int) -> None:
        source, target = f"{prefix}{caller}/a", f"{prefix}{caller}/b"
        async with fs.transaction(source, target) as tx:
            await tx.put(source, str(int(await tx.get(source)) - 1))
            await tx.put(target, str(int(await tx.get(target)) + 1))

    async with tdfs.connect(seeds) as fs:
        for caller in range(callers):
            for account in "ab":
                await fs.create(f"{prefix}{caller}/{account}", "0")
        sample = await measure(transfer, callers, seconds)
        for caller, calls in enumerate(sample.calls):
            expect([int(await fs.get(f"{prefix}{caller}/{account}")) for account in "ab"], [-calls, calls])
        return sample
