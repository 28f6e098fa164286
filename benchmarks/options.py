"""What the command line chooses."""

import argparse
from collections.abc import Callable, Collection
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path

from benchmarks.rows import ROWS
from benchmarks.systems import SYSTEMS

CHART = Path(__file__).parents[1] / "docs" / "performance.svg"


@dataclass(frozen=True)
class Options:
    part: str
    rows: list[str] | None
    systems: list[str] | None
    rounds: int
    seconds: float | None
    files: int
    sizes: list[int] | None
    json: Path | None
    load: Path | None
    chart: Path | None

    def time(self, default: float = 2.0) -> float:
        return self.seconds or default


def parse(description: str, parts: dict[str, str]) -> Options:
    parser = argparse.ArgumentParser(
        "python -m benchmarks",
        description=description,
        epilog="parts:\n" + "\n".join(f"  {name:<14}{summary}" for name, summary in parts.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("part", nargs="?", default="peers", choices=parts, metavar="PART", help="see below (default: peers)")
    add("--rows", help=f"with commas: a row of limits or s3, or for peers, tls and aio: {', '.join(ROWS)}")
    add("--systems", type=_names(SYSTEMS), help=f"for peers; with commas: {', '.join(SYSTEMS)}")
    add("--rounds", type=_count, default=5, help="default: 5")
    add("--seconds", type=_duration, help="of a row in a round (default: 2), of endurance (600) or of each load (4)")
    add("--files", type=_count, default=100_000, help="among which the random row picks (default: 100000)")
    add("--sizes", type=_counts, help="with commas: MiB for transfer and s3, ms for slow, or else what the part counts")
    add("--json", type=Path, metavar="FILE", help="save the figures of every round")
    add("--load", type=Path, metavar="FILE", help="for peers: report saved figures, and run nothing")
    add("--chart", type=Path, nargs="?", const=CHART, metavar="FILE", help="for peers (default: docs/performance.svg)")
    arguments = parser.parse_args()
    if arguments.rows is not None:
        try:
            arguments.rows = _names(_rows_of(arguments.part))(arguments.rows)
        except argparse.ArgumentTypeError as error:
            parser.error(f"argument --rows: {error}")
    options = Options(**vars(arguments))
    if options.part != "peers" and (options.chart or options.load or options.systems):
        parser.error("--chart, --load and --systems go with the part peers")
    for path in filter(None, (options.json, options.chart)):
        if not path.parent.is_dir():
            parser.error(f"there is no directory {path.parent}")
    return options


def _rows_of(part: str) -> Collection[str]:
    """A part may have rows of its own."""
    return getattr(import_module(f"benchmarks.parts.{part}"), "TRIALS", ROWS)


def _names(known: Collection[str]) -> Callable[[str], list[str]]:
    def names(text: str) -> list[str]:
        if unknown := set(text.split(",")) - set(known):
            raise argparse.ArgumentTypeError(f"{min(unknown)!r} is not one of {', '.join(known)}")
        return [name for name in known if name in text.split(",")]

    return names


def _count(text: str) -> int:
    if not text.isdecimal() or not int(text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above zero")
    return int(text)


def _counts(text: str) -> list[int]:
    return sorted({_count(part) for part in text.split(",")})


def _duration(text: str) -> float:
    if not text.replace(".", "", 1).isdecimal() or not float(text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a number above zero")
    return float(text)
