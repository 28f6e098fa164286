"""Writes that go on while a node fails. The pause is the longest call, with all its attempts."""

from collections import Counter

from benchmarks import loops
from benchmarks.measure import Sample, keep_calling, merge
from benchmarks.systems.base import Store
from benchmarks.workloads import WrongData, expect, stamped
from benchmarks.workloads.own_files import create
from benchmarks.workloads.share import WARM_UP, Point, Share

FAULT_AT = 0.25  # Of the timed stretch.


async def outage(store: Store, share: Share) -> Sample:
    async def write(caller: int) -> None:
        serials[caller] += 1
        await store.insist(names[caller], stamped(caller, serials[caller]))

    async def check(caller: int) -> None:
        expect(await store.get(names[caller]), stamped(caller, serials[caller]))
        if await store.version(names[caller]) <= serials[caller]:
            raise WrongData(f"{names[caller]} has lost writes")

    names, serials = await create(store, share), Counter[int]()
    await keep_calling(write, share.callers, WARM_UP * share.task.seconds)
    await share.meet(Point.START)
    during = await keep_calling(write, share.callers, share.task.seconds)
    await share.meet(Point.STOP)
    # However late the fault came, each caller makes a call after it.
    after = await keep_calling(write, share.callers, 0)
    await loops.for_each(check, names)
    return Sample(
        during.calls, merge([during, after]).latencies, during.seconds + after.seconds, during.cpu + after.cpu
    )
