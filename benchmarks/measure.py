"""Timing callers that each make one call after another."""

import statistics
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass

import trio


@dataclass(frozen=True)
class Sample:
    calls: list[int]  # Made by each caller, those of the warm-up included.
    rate: float
    p50: float
    p99: float


async def measure(call: Callable[[int], Awaitable[object]], callers: int, seconds: float) -> Sample:
    """`call` is given the caller's number. A first call by each is not timed."""
    latencies: list[float] = []
    calls = [1] * callers

    async def keep_calling(caller: int) -> None:
        while (before := time.perf_counter()) < start + seconds:
            await call(caller)
            latencies.append(time.perf_counter() - before)
            calls[caller] += 1

    for caller in range(callers):
        await call(caller)
    start = time.perf_counter()
    async with trio.open_nursery() as nursery:
        for caller in range(callers):
            nursery.start_soon(keep_calling, caller)
    elapsed = time.perf_counter() - start
    percentiles = statistics.quantiles(latencies, n=100)
    return Sample(calls, len(latencies) / elapsed, percentiles[49], percentiles[98])
