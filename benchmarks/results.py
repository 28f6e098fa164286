"""The figures of a run, as they are kept and saved."""

import os
import platform
from dataclasses import dataclass, field
from pathlib import Path
from statistics import mean, median
from typing import NamedTuple, Self

import msgspec

from benchmarks.measure import Sample

MEMORY = "memory"  # The row that has no workload of its own.


@dataclass(frozen=True)
class Figures:
    """Of one row, system and round."""

    rate: float  # Calls a second.
    p50: float  # These three in ms.
    p99: float
    longest: float
    client_cpu: float  # These two in µs for each call, over all processes.
    server_cpu: float
    least_share: float  # The calls of the caller that made fewest, over the mean.
    memory: float  # Resident MiB of the largest node, afterwards.
    anonymous: float  # The same without mapped files.

    @classmethod
    def of(cls, sample: Sample, server_cpu: float, memory: float, anonymous: float) -> Self:
        calls = len(sample.latencies)
        times = (1e3 * sample.percentile(percent) for percent in (50, 99, 100))
        cpu = (1e6 * seconds / calls for seconds in (sample.cpu, server_cpu))
        return cls(sample.rate, *times, *cpu, min(sample.calls) / mean(sample.calls), memory, anonymous)


class Spread(NamedTuple):
    median: float
    least: float
    most: float

    @classmethod
    def of(cls, values: list[float]) -> Self:
        return cls(median(values), min(values), max(values))


def machine() -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    model = next((line.partition(": ")[2] for line in lines if line.startswith("model name")), platform.machine())
    return f"{len(os.sched_getaffinity(0))} cores of {model}, Python {platform.python_version()}"


@dataclass
class Results:
    rounds: int
    seconds: float
    files: int
    machine: str = field(default_factory=machine)
    versions: dict[str, str] = field(default_factory=dict)
    rows: dict[str, dict[str, list[Figures]]] = field(default_factory=dict)  # By row and system, each round's.
    failures: list[str] = field(default_factory=list)

    def add(self, row: str, system: str, figures: Figures) -> None:
        self.rows.setdefault(row, {}).setdefault(system, []).append(figures)

    def spread(self, row: str, system: str, what: str) -> Spread | None:
        rounds = self.rows.get(row, {}).get(system)
        return Spread.of([getattr(figures, what) for figures in rounds]) if rounds else None


def save(path: Path, results: object) -> None:
    path.write_bytes(msgspec.json.format(msgspec.json.encode(results)) + b"\n")


def load(path: Path) -> Results:
    return msgspec.json.decode(path.read_bytes(), type=Results)
