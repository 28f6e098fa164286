"""The cost of mutual TLS on every connection."""

from benchmarks.options import Options
from benchmarks.parts.variants import against_plain
from benchmarks.results import Results


def run(options: Options) -> Results:
    return against_plain("tdfs-tls", ("writes", "reads", "write", "read", "large"), options)
