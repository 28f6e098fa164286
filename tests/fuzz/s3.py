"""Fuzzes the parsers of the S3 gateway. An input's first byte chooses the parser."""

import atheris

with atheris.instrument_imports(include=["tdfs.s3"]):
    from tests.fuzz.runner import fuzz
    from tests.s3.parsers import SAMPLES

CHECKS = list(SAMPLES)


def parse(data):
    if data:
        CHECKS[data[0] % len(CHECKS)](data[1:])


if __name__ == "__main__":
    seeds = [bytes([number]) + sample for number, check in enumerate(CHECKS) for sample in SAMPLES[check]]
    for seed in seeds:
        parse(seed)  # What the first call imports or caches must not count as that input's allocation.
    fuzz("s3", parse, seeds)
