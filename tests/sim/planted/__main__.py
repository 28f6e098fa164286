"""Plant each bug in turn, and report after how many seeds the simulator catches it."""

import argparse
import os
import sys
from functools import partial
from multiprocessing import get_context

from tests.sim.planted.bugs import BUGS
from tests.sim.planted.hunt import hunt


def attempt(name: str, most: int) -> tuple[str, int, str | None]:
    """A bug whose edit crashes counts as not caught, and the others still get their turn."""
    try:
        return hunt(name, most)
    except RuntimeError as error:
        print(error, file=sys.stderr, flush=True)
        return name, 0, None


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="only the bugs whose names have one of these")
    parser.add_argument("--seeds", type=int, default=3000, help="the most to try for each")
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    options = parser.parse_args()
    names = [name for name in BUGS if not options.words or any(word in name for word in options.words)]
    survivors = 0
    with get_context("fork").Pool(options.jobs) as pool:
        for name, seeds, failure in pool.imap_unordered(partial(attempt, most=options.seeds), names):
            survivors += failure is None
            verdict = "SURVIVED" if failure is None else failure.splitlines()[0][:110]
            print(f"{seeds:>5} seeds  {name}: {verdict}", flush=True)
    print(f"{len(names) - survivors} of {len(names)} planted bugs were caught")
    return 1 if survivors else 0


if __name__ == "__main__":
    sys.exit(main())
