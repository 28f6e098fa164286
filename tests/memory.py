"""A bound on what reading an input may allocate."""

import tracemalloc
from contextlib import contextmanager

# One byte of input can become a pointer and a small object. A claimed length must earn nothing.
BYTES_PER_INPUT_BYTE = 200
FIXED_BYTES = 1 << 20


@contextmanager
def allocation_in_proportion_to(data):
    was_tracing = tracemalloc.is_tracing()
    tracemalloc.start()
    tracemalloc.reset_peak()
    before, _ = tracemalloc.get_traced_memory()
    try:
        yield
        peak = tracemalloc.get_traced_memory()[1] - before
    finally:
        if not was_tracing:
            tracemalloc.stop()
    assert peak <= FIXED_BYTES + BYTES_PER_INPUT_BYTE * len(data), f"an input of {len(data)} took {peak} bytes"
