"""The S3 gateway beside Garage. The two take turns, and each turn has a new cluster of three nodes."""

import sys
from collections import defaultdict
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from itertools import count, cycle
from statistics import median
from typing import NamedTuple, TypeVar

from benchmarks.options import Options
from benchmarks.report import number, print_table, with_spread
from benchmarks.results import Spread, machine
from benchmarks.systems import scratch
from benchmarks.systems.s3 import Garage, S3Servers, TdfsS3
from benchmarks.workloads.s3 import Endpoint, Exchange, create_bucket, download, drive, gets, puts, upload

S = TypeVar("S", bound=S3Servers)

CONNECTIONS = 32
READ_OBJECTS = 512  # The gets go round these, which the warm-up has put.
LARGE_MIB = 512
HUGE_MIB = 5 * 1024
MOST_MEMORY = 150  # MiB.

TRIALS = ("small", "large", "memory")  # What `--rows` chooses among.
TARGETS = {"puts a second": 3.0, "gets a second": 0.6, "upload, MiB/s": 1.5, "download, MiB/s": 1.0}


class Figure(NamedTuple):
    what: str
    value: float


def run(options: Options) -> dict[str, dict[str, list[float]]]:
    trials, kinds = options.rows or TRIALS, {"tdfs": TdfsS3, "Garage": Garage}
    if missing := Garage.missing():
        print(f"Garage is left out: it needs {missing}", file=sys.stderr)
        del kinds["Garage"]
    figures: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))  # By title and system.
    versions = {}
    for round in range(options.rounds if {"small", "large"} & set(trials) else 0):
        for name in reversed(kinds) if round % 2 else kinds:
            with _serving(kinds[name]) as (servers, endpoint):
                versions[name] = servers.version()
                for what, value in _turn(servers, endpoint, trials, options):
                    figures[what][name].append(value)
    print("; ".join([machine(), *versions.values()]))
    if figures:
        print_table(["median (least to most)", *kinds, "ratio", "target"], [_line(*it) for it in figures.items()])
    if "memory" in trials:
        figures["gateway's peak MiB"]["tdfs"].append(peak := _peak_memory())
        verdict = f"{MOST_MEMORY} MiB is {'met' if peak < MOST_MEMORY else 'MISSED'}"
        print(f"\nThe gateway peaks at {number(peak)} MiB with an object of {HUGE_MIB:,} MiB. The target of {verdict}.")
    return figures


@contextmanager
def _serving(kind: type[S]) -> Iterator[tuple[S, Endpoint]]:
    with scratch() as path, (servers := kind(path)).running():
        create_bucket(endpoint := servers.open())
        yield servers, endpoint


def _turn(servers: S3Servers, endpoint: Endpoint, trials: Collection[str], options: Options) -> Iterator[Figure]:
    if "small" in trials:
        drive(endpoint, puts(endpoint, range(READ_OBJECTS)), CONNECTIONS)
        reads = list(gets(endpoint, range(READ_OBJECTS)))
        drive(endpoint, iter(reads), CONNECTIONS)
        yield from _small(servers, endpoint, "get", cycle(reads), options.time())
        numbers = count(READ_OBJECTS)
        yield from _small(servers, endpoint, "put", puts(endpoint, numbers), options.time())
        drive(endpoint, gets(endpoint, range(READ_OBJECTS, next(numbers))), CONNECTIONS)
    if "large" in trials:
        size = max(options.sizes or [LARGE_MIB])
        for move in (upload, download):
            servers.settle()
            before = servers.cpu()
            yield Figure(f"{move.__name__}, MiB/s", size / move(endpoint, "large", size))
            yield Figure(f"{move.__name__}, servers' ms of CPU for a MiB", 1e3 * servers.cpu_since(before) / size)


def _small(servers: S3Servers, at: Endpoint, call: str, load: Iterator[Exchange], seconds: float) -> Iterator[Figure]:
    servers.settle()
    before = servers.cpu()
    sample = drive(at, load, CONNECTIONS, seconds)
    calls = len(sample.latencies)
    yield Figure(f"{call}s a second", sample.rate)
    yield Figure(f"{call}, p99 ms", 1e3 * sample.p99)
    yield Figure(f"{call}, servers' µs of CPU", 1e6 * servers.cpu_since(before) / calls)
    yield Figure(f"{call}, generator's µs of CPU", 1e6 * sample.cpu / calls)


def _peak_memory() -> float:
    with _serving(TdfsS3) as (servers, endpoint):
        upload(endpoint, "huge", HUGE_MIB)
        download(endpoint, "huge", HUGE_MIB)
        return servers.gateway_peak()


def _line(what: str, rounds: dict[str, list[float]]) -> list[str]:
    cells = [what, *(with_spread(Spread.of(values)) for values in rounds.values())]
    if what not in TARGETS or "Garage" not in rounds:
        return [*cells, "", ""]
    ratio = median(rounds["tdfs"]) / median(rounds["Garage"])
    return [*cells, f"{ratio:.2f}x", f"{TARGETS[what]:g}x, {'met' if ratio >= TARGETS[what] else 'MISSED'}"]
