"""The figures in words. Tables are Markdown, so that they can go into the docs as they are."""

from collections.abc import Iterable, Mapping, Sequence

from benchmarks.results import MEMORY, Results, Spread
from benchmarks.rows import ROWS, Row
from benchmarks.targets import verdicts

MEMORY_TITLE = "memory of the largest node"
UNITS = {"rate": "calls/s", "p50": "ms, p50", "p99": "ms, p99", "longest": "ms", "memory": "MiB"}
_COLUMNS = {
    "rate": "calls/s",
    "p50": "p50 ms",
    "p99": "p99 ms",
    "client_cpu": "client µs",
    "server_cpu": "servers µs",
    "memory": "MiB",
}


def number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def with_spread(spread: Spread) -> str:
    return f"{number(spread.median)} ({number(spread.least)} to {number(spread.most)})"


def print_table(heads: Sequence[str], lines: Iterable[Sequence[object]]) -> None:
    cells = [list(heads), *([number(it) if isinstance(it, float) else str(it) for it in line] for line in lines)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    print()
    for line in cells:
        print("|", " | ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)), "|")


def print_figures(results: Results, rows: Mapping[str, Row] = ROWS) -> None:
    print(f"{results.machine}; {'; '.join(dict.fromkeys(results.versions.values()))}")
    print(f"Medians of {results.rounds} rounds of {results.seconds:g} s. CPU is for each call, over all processes.")
    lines = []
    headlines = {key: (row.title, row.headline) for key, row in rows.items()} | {MEMORY: (MEMORY_TITLE, "memory")}
    for key, (title, headline) in headlines.items():
        for place, system in enumerate(results.rows.get(key, ())):
            spreads = {what: it for what in (headline, *_COLUMNS) if (it := results.spread(key, system, what))}
            details = ["" if key == MEMORY else spreads[what].median for what in _COLUMNS]
            lines.append(
                ["" if place else title, system, f"{with_spread(spreads[headline])} {UNITS[headline]}", *details]
            )
    print_table(["workload", "system", "median (least to most)", *_COLUMNS.values()], lines)
    if "zookeeper" in results.versions:
        print("\nZooKeeper's reads are local to one node, and not linearizable.")
    for failure in results.failures:
        print(f"FAILED in {failure.partition(': ')[0]}")


def print_targets(results: Results) -> None:
    titles = {key: row.title for key, row in ROWS.items()} | {MEMORY: MEMORY_TITLE}
    words = {True: "met", False: "MISSED", None: ""}
    if lines := [[titles[it.row], it.found, it.target, words[it.met]] for it in verdicts(results)]:
        print_table(["workload", "tdfs", "target", ""], lines)
    many, one = (results.spread(row, "tdfs", "rate") for row in ("writes", "write"))
    if many and one:
        print(f"\n64 callers write at {many.median / one.median:.1f} times the rate of one")


def print_ratios(results: Results, rows: Mapping[str, Row], system: str, base: str, most: float | None = None) -> None:
    """How much longer a call takes in one set-up than in another."""
    lines = []
    for key, row in rows.items():
        pairs = [[results.spread(key, it, what) for it in (system, base)] for what in ("rate", "p50")]
        if len(ratios := [ours.median / theirs.median for ours, theirs in pairs if ours and theirs]) == len(pairs):
            verdict = [f"at most {most:g}x", "met" if 1 / ratios[0] <= most else "MISSED"] if most else []
            lines.append([row.title, *(f"{it:.2f}x" for it in (ratios[0], 1 / ratios[0], ratios[1])), *verdict])
    print_table(
        [f"{system} over {base}", "rate", "time for each call", "p50", *(["target", ""] if most else [])], lines
    )
