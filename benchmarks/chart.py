"""One chart: a panel for each row that the peers have too, with medians as bars and the rounds' range as whiskers."""

import math
from pathlib import Path

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.report import MEMORY_TITLE, UNITS, number
from benchmarks.results import MEMORY, Results, Spread
from benchmarks.rows import ROWS

COLUMNS = 3
OURS, THEIRS = "#0072b2", "#a6adb4"


def draw(results: Results, path: Path) -> None:
    panels = [(key, row.title, row.headline) for key, row in ROWS.items() if not row.ours_only]
    panels = [panel for panel in (*panels, (MEMORY, MEMORY_TITLE, "memory")) if panel[0] in results.rows]
    lines = max(1, math.ceil(len(panels) / COLUMNS))
    # Text stays text, and the same figures give the same file.
    with matplotlib.rc_context({"font.size": 9, "svg.fonttype": "none", "svg.hashsalt": "tdfs"}):
        figure = Figure(figsize=(11, 0.4 + 1.8 * lines), layout="constrained")
        for place, (key, title, what) in enumerate(panels, 1):
            bars = {system: results.spread(key, system, what) for system in results.rows[key]}
            if key == "reads":
                bars = {"tdfs": None, "tdfs, cold": results.spread("cold-reads", "tdfs", what)} | bars
                bars["zookeeper, local"] = bars.pop("zookeeper", None)
            axes = figure.add_subplot(lines, COLUMNS, place)
            _panel(axes, title, what, {label: spread for label, spread in bars.items() if spread})
        caption = f"Median and range of {results.rounds} rounds. Three nodes on loopback, syncs on. {results.machine}."
        figure.supxlabel(caption, fontsize=8)
        figure.savefig(path, metadata={"Date": None} if path.suffix == ".svg" else None)


def _panel(axes: Axes, title: str, what: str, bars: dict[str, Spread]) -> None:
    spreads = list(bars.values())
    axes.barh(
        list(bars),
        [it.median for it in spreads],
        xerr=[[it.median - it.least for it in spreads], [it.most - it.median for it in spreads]],
        color=[OURS if label.startswith("tdfs") else THEIRS for label in bars],
        error_kw={"linewidth": 0.8, "capsize": 2},
    )
    for place, it in enumerate(spreads):
        axes.annotate(number(it.median), (it.most, place), (4, 0), textcoords="offset points", va="center")
    axes.set_title(title, loc="left", fontsize=9, fontweight="bold")
    axes.set_xlabel(f"{UNITS[what]}: {'more' if what == 'rate' else 'less'} is better", loc="left", color="#555555")
    axes.set(xlim=(0, 1.25 * max(it.most for it in spreads)), xticks=[])
    axes.invert_yaxis()
    axes.tick_params(left=False)
    axes.spines[["top", "right", "bottom"]].set_visible(False)
