"""Timing callers that each make one call after another."""

import math
import time
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass

from benchmarks import loops

Call = Callable[[int], Awaitable[object]]  # It is given the caller's number.


@dataclass(frozen=True)
class Sample:
    calls: list[int]  # Made by each caller.
    latencies: list[float]
    seconds: float
    cpu: float  # Seconds that the callers' processes used, in all their threads.

    @property
    def rate(self) -> float:
        return len(self.latencies) / self.seconds

    @property
    def p50(self) -> float:
        return self.percentile(50)

    @property
    def p99(self) -> float:
        return self.percentile(99)

    def percentile(self, percent: float) -> float:
        """By nearest rank, so it is always the time of a real call."""
        return sorted(self.latencies)[math.ceil(len(self.latencies) * percent / 100) - 1]


def merge(samples: Sequence[Sample]) -> Sample:
    """Of processes that started together."""
    return Sample(
        [calls for sample in samples for calls in sample.calls],
        [latency for sample in samples for latency in sample.latencies],
        max(sample.seconds for sample in samples),
        sum(sample.cpu for sample in samples),
    )


async def keep_calling(call: Call, callers: Sequence[int], seconds: float) -> Sample:
    """Each caller makes at least one call, and finishes the one that it is in when the time is up."""
    latencies: list[float] = []
    calls = dict.fromkeys(callers, 0)

    async def work(caller: int) -> None:
        while (before := time.perf_counter()) < start + seconds or not calls[caller]:
            await call(caller)
            latencies.append(time.perf_counter() - before)
            calls[caller] += 1

    start, cpu = time.perf_counter(), time.process_time()
    await loops.for_all(work, callers)
    return Sample(list(calls.values()), latencies, time.perf_counter() - start, time.process_time() - cpu)


async def measure(call: Call, callers: int, seconds: float) -> Sample:
    """A first call by each is not timed."""
    await keep_calling(call, range(callers), 0)
    return await keep_calling(call, range(callers), seconds)
