"""Every row against every peer that is installed, beside the targets."""

import sys
from importlib.util import find_spec

from benchmarks.options import Options
from benchmarks.report import print_figures, print_targets
from benchmarks.results import Results, load
from benchmarks.rows import ROWS
from benchmarks.runner import Entrant, compare
from benchmarks.systems import PEERS, SYSTEMS, etcd_native
from benchmarks.systems.base import Failed


def run(options: Options) -> Results:
    if options.chart and not find_spec("matplotlib"):
        raise Failed("the chart needs matplotlib, from the extra tdfs[bench]")
    results = load(options.load) if options.load else _measure(options)
    print_figures(results)
    print_targets(results)
    if options.chart:
        from benchmarks.chart import draw

        draw(results, options.chart)
    return results


def _measure(options: Options) -> Results:
    entrants = {}
    for name in options.systems or ("tdfs", *PEERS):
        if not (missing := SYSTEMS[name].missing()):
            entrants[name] = Entrant(SYSTEMS[name], options.files)
        elif options.systems:
            raise Failed(f"{name} needs {missing}")
        else:
            print(f"{name} is left out: it needs {missing}", file=sys.stderr)
    if "etcd" in entrants and (missing := etcd_native.missing()):
        print(f"{etcd_native.NAME} is left out: it needs {missing}", file=sys.stderr)
    return compare(entrants, {key: ROWS[key] for key in options.rows or ROWS}, options.rounds, options.time())
