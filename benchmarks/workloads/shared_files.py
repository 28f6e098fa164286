"""Callers in several processes that use the same files."""

import itertools
from collections import Counter
from random import Random

from benchmarks import loops
from benchmarks.measure import Sample
from benchmarks.systems.base import Store
from benchmarks.workloads import VALUE, WrongData, expect, stamp_of, stamped
from benchmarks.workloads.own_files import no_cache
from benchmarks.workloads.share import Point, Share

CHECKED_FILES = 500  # By each process, of those that it wrote. To check all would take as long as the workload.


def _filled(number: int) -> str:
    return f"filled.{number:07}"


async def fill(store: Store, share: Share) -> None:
    await store.fill([_filled(n) for n in range(share.process, share.task.files, share.task.processes)], VALUE)


async def random_writes(store: Store, share: Share) -> Sample:
    async def write(caller: int) -> None:
        number, serial = random.randrange(share.task.files), next(serials)
        await store.put(_filled(number), stamped(caller, serial, filler))
        last.setdefault(number, {})[caller] = serial

    async def check(number: int) -> None:
        ends = [stamped(*stamp, filler) for theirs in everyones for stamp in theirs.get(number, {}).items()]
        if await store.get(_filled(number)) not in ends:
            raise WrongData(f"{_filled(number)} holds no caller's last write to it")

    random, serials = Random(share.name(share.process)), itertools.count()
    filler = Random(share.task.prefix).randbytes(len(VALUE))
    last: dict[int, dict[int, int]] = {}  # By file and caller.
    sample = await share.measure(write)
    everyones = await share.meet(Point.OTHER, last)
    await loops.for_each(check, random.sample(list(last), min(len(last), CHECKED_FILES)))
    return sample


async def cold_random_reads(store: Store, share: Share) -> Sample:
    async def read(caller: int) -> None:
        expect(len(await store.get(_filled(random.randrange(share.task.files)))), len(VALUE))

    random = Random(share.name(share.process))
    with no_cache():
        return await share.measure(read)


async def one_file(store: Store, share: Share) -> Sample:
    """All append to one file. A system that has no appends replaces its contents."""

    async def append(caller: int) -> None:
        serials[caller] += 1
        await store.append(name, stamped(caller, serials[caller]))

    name, serials = share.name("busy"), Counter[int]()
    if share.process == 0:
        await store.create(name, b"")
    sample = await share.measure(append)
    made = sum(await share.meet(Point.OTHER, serials), Counter[int]())
    if share.process == 0:
        expect(await store.version(name), made.total() + 1)
        data = await store.get(name)
        if store.appends:
            _check_records(data, made)
        else:
            caller, _ = stamp_of(data)
            expect(data, stamped(caller, made[caller]))
    return sample


def _check_records(data: bytes, made: Counter[int]) -> None:
    """Each caller's are all there, once, and in its order."""
    found = Counter[int]()
    for start in range(0, len(data), len(VALUE)):
        record = data[start : start + len(VALUE)]
        caller, _ = stamp_of(record)
        found[caller] += 1
        expect(record, stamped(caller, found[caller]))
    expect(found, made)
