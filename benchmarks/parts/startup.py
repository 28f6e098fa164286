"""The whole time of `tdfs get`, beside that of an interpreter that does nothing or only imports trio."""

import os
import subprocess
import sys
import time
from pathlib import Path
from statistics import median

from benchmarks.cluster import temporary_cluster
from benchmarks.options import Options
from benchmarks.report import print_table, with_spread
from benchmarks.results import Spread
from benchmarks.workloads import expect

TARGET = 250.0  # In ms.
FLOORS = ("import trio", "pass")
RUNS = 4  # In each round.


def run(options: Options) -> dict[str, list[float]]:
    times: dict[str, list[float]] = {"tdfs get": []} | {program: [] for program in FLOORS}
    with temporary_cluster() as cluster:
        tdfs = [str(Path(sys.executable).with_name("tdfs")), "--connect", ",".join(map(str, cluster.addresses))]
        subprocess.run([*tdfs, "create", "greeting", "hello"], check=True, capture_output=True)
        # An installed package has its bytecode. A checkout may be barred from writing any, and would compile each time.
        env = os.environ | {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": str(cluster.path / "bytecode")}
        _timed([*tdfs, "get", "greeting"], b"hello", env)
        for _ in range(RUNS * options.rounds):
            times["tdfs get"].append(_timed([*tdfs, "get", "greeting"], b"hello", env))
            for program in FLOORS:
                times[program].append(_timed([sys.executable, "-c", program], b"", env))
    print_table(["command", "ms: median (least to most)"], ([it, with_spread(Spread.of(times[it]))] for it in times))
    print(f"\nThe target is at most {TARGET:g} ms: {'met' if median(times['tdfs get']) <= TARGET else 'MISSED'}")
    return times


def _timed(command: list[str], output: bytes, env: dict[str, str]) -> float:
    start = time.perf_counter()
    done = subprocess.run(command, check=True, capture_output=True, env=env)
    elapsed = time.perf_counter() - start
    expect(done.stdout.strip(), output)
    return 1000 * elapsed
