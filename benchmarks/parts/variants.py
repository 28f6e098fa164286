"""Another way to run tdfs, against the plain one."""

from collections.abc import Sequence

from benchmarks.options import Options
from benchmarks.report import print_figures, print_ratios
from benchmarks.results import Results
from benchmarks.rows import ROWS
from benchmarks.runner import Entrant, compare
from benchmarks.systems import SYSTEMS


def against_plain(variant: str, usual_rows: Sequence[str], options: Options) -> Results:
    rows = {key: ROWS[key] for key in options.rows or usual_rows}
    entrants = {name: Entrant(SYSTEMS[name], options.files) for name in ("tdfs", variant)}
    results = compare(entrants, rows, options.rounds, options.time())
    print_figures(results)
    print_ratios(results, rows, variant, "tdfs")
    return results
