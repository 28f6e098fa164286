"""The asyncio client against the trio client."""

from benchmarks.options import Options
from benchmarks.parts.variants import against_plain
from benchmarks.results import Results


def run(options: Options) -> Results:
    return against_plain("tdfs-aio", ("writes", "reads", "write", "read"), options)
