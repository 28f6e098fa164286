"""One change at a time to many listeners. A latency runs from the start of the write until one of them has the data."""

import time
from contextlib import AsyncExitStack
from functools import partial

from benchmarks import loops
from benchmarks.measure import Sample
from benchmarks.systems.base import Hear, Store
from benchmarks.workloads import VALUE, expect, stamped
from benchmarks.workloads.share import Point, Share

REST = 0.05  # Before each change, so that every listener is waiting again.


async def listeners(store: Store, share: Share) -> Sample:
    name, serial = share.name("news"), 0

    async def change() -> tuple[list[float], bool]:
        """Return the latencies, and whether all processes are to go on."""
        nonlocal serial
        serial += 1
        heard: list[float] = []
        sent: list[float] = []

        async def write() -> None:
            await loops.sleep(REST)
            sent.append(time.monotonic())  # All processes share this clock.
            await store.put(name, stamped(0, serial))

        async def wait(hear: Hear) -> None:
            data = await hear()
            heard.append(time.monotonic())
            expect(data, stamped(0, serial))

        await loops.together([partial(wait, hear) for hear in hearers] + [write] * (share.process == 0))
        (sent_at,), more = (await share.meet(Point.OTHER, (sent, time.monotonic() < start + share.task.seconds)))[0]
        return [moment - sent_at for moment in heard], more

    if share.process == 0:
        await store.create(name, VALUE)
    await share.meet()
    async with AsyncExitStack() as stack:
        hearers = [await stack.enter_async_context(store.listen(name)) for _ in share.callers]
        await share.meet()
        start = time.monotonic()
        await change()
        await share.meet(Point.START)
        start, cpu = time.monotonic(), time.process_time()
        latencies: list[float] = []
        more = True
        while more:
            some, more = await change()
            latencies += some
        sample = Sample([serial - 1] * len(hearers), latencies, time.monotonic() - start, time.process_time() - cpu)
        await share.meet(Point.STOP)
    return sample
