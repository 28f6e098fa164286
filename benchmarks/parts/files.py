"""Calls to random files in clusters that differ only in how many files they hold."""

from benchmarks.options import Options
from benchmarks.report import print_figures, print_ratios
from benchmarks.results import Results
from benchmarks.rows import Row
from benchmarks.runner import Entrant, compare
from benchmarks.systems.tdfs import Tdfs
from benchmarks.workloads.shared_files import cold_random_reads, random_writes

MOST = 1.5  # Times as long as with the fewest files.
ROWS = {
    "random-read": Row("cold reads, one caller", cold_random_reads, 1, headline="p50", filled=True),
    "random-reads": Row("cold reads, 64 callers in 4 processes", cold_random_reads, 64, 4, filled=True),
    "random-write": Row("writes, one caller", random_writes, 1, headline="p50", filled=True),
    "random-writes": Row("writes, 64 callers in 4 processes", random_writes, 64, 4, filled=True),
}


def run(options: Options) -> Results:
    entrants = {f"{files:,} files": Entrant(Tdfs, files) for files in options.sizes or [10_000, 1_000_000]}
    results = compare(entrants, ROWS, options.rounds, options.time())
    print_figures(results, ROWS)
    fewest, *others = entrants
    for name in others:
        print_ratios(results, ROWS, name, fewest, MOST)
    return results
