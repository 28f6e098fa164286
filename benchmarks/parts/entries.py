"""Calls to a file whose log is short, and to one whose log is long. Each entry is an append of one record."""

import time
from collections import defaultdict
from statistics import median

import trio

import tdfs
from benchmarks import loops
from benchmarks.options import Options
from benchmarks.report import print_table, with_spread
from benchmarks.results import Spread
from benchmarks.systems import scratch
from benchmarks.systems.base import PATIENCE
from benchmarks.systems.tdfs import Tdfs
from benchmarks.workloads import VALUE, expect
from benchmarks.workloads.own_files import no_cache

MOST = 1.5  # Times as long as with the shortest log.
CALLS = 100  # Of each kind in a round. A number and not a time, so that the short log stays short.
FILLERS = 1000

Times = dict[str, dict[int, list[float]]]  # By call and length of the log: each round's p50 in ms.


def run(options: Options) -> Times:
    sizes = options.sizes or [1000, 1_000_000]
    with scratch() as path, no_cache():
        servers = Tdfs(path)
        with servers.running():
            times = trio.run(_rounds, servers, sizes, options.rounds)
    lines = []
    for what, by_size in times.items():
        ratio = median(by_size[sizes[-1]]) / median(by_size[sizes[0]])
        spreads = (with_spread(Spread.of(by_size[size])) for size in sizes)
        lines.append([what, *spreads, f"{ratio:.2f}x", f"at most {MOST:g}x", "met" if ratio <= MOST else "MISSED"])
    print_table(["one caller, p50 ms", *(f"{size:,} entries" for size in sizes), "ratio", "target", ""], lines)
    return times


async def _rounds(servers: Tdfs, sizes: list[int], rounds: int) -> Times:
    times: Times = defaultdict(lambda: defaultdict(list))
    # The shortest log is new in each round. The others hardly grow.
    logs = [{size: f"log{size}.{round if size == sizes[0] else 0}" for size in sizes} for round in range(rounds)]
    async with tdfs.connect(servers.seeds, timeout=PATIENCE) as fs:
        for name, size in {name: size for names in logs for size, name in names.items()}.items():
            await _fill(fs, name, size)
        for round, names in enumerate(logs):
            for size in reversed(sizes) if round % 2 else sizes:
                await loops.in_thread(servers.settle)
                for what, p50 in (await _time_calls(fs, names[size])).items():
                    times[what][size].append(p50)
    return {what: dict(by_size) for what, by_size in times.items()}


async def _fill(fs: tdfs.Client, name: str, entries: int) -> None:
    await loops.for_each(lambda _: fs.append(name, VALUE, create=True), range(entries), FILLERS)
    expect((await fs.stat(name)).version, entries)


async def _time_calls(fs: tdfs.Client, name: str) -> dict[str, float]:
    before = await fs.stat(name)
    middle = before.size // len(VALUE) // 2 * len(VALUE)

    async def read(offset: int) -> None:
        expect(await fs.get(name, offset=offset, length=len(VALUE)), VALUE)

    calls = {
        "stat": lambda: fs.stat(name),
        "read of the middle record": lambda: read(middle),
        "read of the last record": lambda: read(before.size - len(VALUE)),
        "append": lambda: fs.append(name, VALUE),
        "write over the middle record": lambda: fs.write(name, middle, VALUE),
    }
    times = defaultdict(list)
    for what, call in calls.items():
        for _ in range(CALLS):
            start = time.perf_counter()
            await call()
            times[what].append(1000 * (time.perf_counter() - start))
    after = await fs.stat(name)
    expect((after.version, after.size), (before.version + 2 * CALLS, before.size + CALLS * len(VALUE)))
    return {what: median(values) for what, values in times.items()}
