"""Rates and latencies of three coordinators on loopback, with 256-byte values."""

import argparse
from statistics import median

import trio

from benchmarks import workloads
from benchmarks.cluster import temporary_cluster
from benchmarks.measure import Sample

ROWS = [
    ("writes", workloads.writes, 1),
    ("writes", workloads.writes, 64),
    ("reads", workloads.reads, 1),
    ("reads", workloads.reads, 64),
    (f"appends to one file from {workloads.CLIENTS} clients", workloads.busy_appends, 16),
    ("two-file transactions", workloads.transfers, 1),
    ("two-file transactions", workloads.transfers, 16),
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=2.0, help="for each workload in each round")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()

    samples: dict[tuple[str, int], list[Sample]] = {(title, callers): [] for title, _, callers in ROWS}
    with temporary_cluster() as cluster:
        seeds = list(map(str, cluster.addresses))
        for round in range(options.rounds):
            for row, (title, workload, callers) in enumerate(ROWS):
                samples[title, callers].append(trio.run(workload, seeds, f"{round}.{row}.", callers, options.seconds))

    print(f"{'median of each round':<36} {'callers':>7} {'calls/s':>9} {'p50 ms':>8} {'p99 ms':>8}")
    rates = {row: median(sample.rate for sample in rounds) for row, rounds in samples.items()}
    for (title, callers), rounds in samples.items():
        p50, p99 = median(it.p50 for it in rounds) * 1000, median(it.p99 for it in rounds) * 1000
        print(f"{title:<36} {callers:>7} {rates[title, callers]:>9,.0f} {p50:>8.2f} {p99:>8.2f}")
    print(f"64 callers write at {rates['writes', 64] / rates['writes', 1]:.1f} times the rate of one")


if __name__ == "__main__":
    main()
