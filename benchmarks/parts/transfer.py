"""`tdfs upload` and `tdfs download` of a large file, against the rate at which the disk takes the same bytes."""

import filecmp
import os
import time
from pathlib import Path
from random import Random
from statistics import median

import trio

from benchmarks.cluster import temporary_cluster
from benchmarks.gauges import most_memory, run_tdfs
from benchmarks.options import Options
from benchmarks.report import print_table, with_spread
from benchmarks.results import Spread
from benchmarks.systems import scratch
from benchmarks.workloads import expect
from tdfs.limits import MIB

DISK_RATE = "the disk, with a sync after each MiB, MiB/s"


def run(options: Options) -> dict[int, dict[str, list[float]]]:
    figures = {}
    for size in options.sizes or [1024]:
        with scratch() as path:
            source, random = path / "source", Random(0)
            with source.open("wb") as file:
                for _ in range(size):
                    file.write(random.randbytes(MIB))
                file.flush()
                os.fsync(file.fileno())
            rounds = [_round(source, size) for _ in range(options.rounds)]
        figures[size] = mine = {what: [it[what] for it in rounds] for what in rounds[0]}
        lines = ([what, with_spread(Spread.of(values))] for what, values in mine.items())
        print_table([f"{size:,} MiB", "median (least to most)"], lines)
        times = median(mine["upload, MiB/s"]) / median(mine[DISK_RATE])
        print(f"\nAn upload runs at {times:.2f}x the disk's rate. Its three copies share that disk: {3 * times:.2f}x.")
    return figures


def _round(source: Path, size: int) -> dict[str, float]:
    figures = {DISK_RATE: size / _synced_copy(source)}
    with temporary_cluster() as cluster:  # A new one, which has none of the chunks.
        copy = cluster.path / "copy"
        for arguments in (("upload", source, "large"), ("download", "large", copy)):
            seconds, peak = trio.run(run_tdfs, cluster, *arguments)
            figures |= {f"{arguments[0]}, MiB/s": size / seconds, f"{arguments[0]}, client's peak MiB": peak}
        expect(filecmp.cmp(source, copy, shallow=False), True)
        return figures | {"largest coordinator's peak MiB": most_memory(cluster, "VmHWM")}


def _synced_copy(source: Path) -> float:
    target, start = source.with_name("plain"), time.perf_counter()
    with source.open("rb") as reader, target.open("wb") as writer:
        while data := reader.read(MIB):
            writer.write(data)
            writer.flush()
            os.fsync(writer.fileno())
    seconds = time.perf_counter() - start
    target.unlink()
    return seconds
