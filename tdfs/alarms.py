"""Cheap timers. A trio deadline costs more than the rest of a request, and almost none ever fires."""

import heapq
import math
from collections.abc import Callable

import trio


class Alarms:
    """Alarms are rounded up to a tick and cannot be cancelled: a late one must do no harm."""

    def __init__(self, tick: float) -> None:
        self._tick = tick
        self._due: dict[int, list[Callable[[], object]]] = {}
        self._ticks: list[int] = []  # A heap of the keys of `_due`.
        self._sleep = trio.CancelScope()

    def at(self, when: float, ring: Callable[[], object]) -> None:
        if when == math.inf:
            return
        tick = int(when / self._tick) + 1
        if tick not in self._due:
            self._due[tick] = []
            heapq.heappush(self._ticks, tick)
            self._sleep.deadline = self._ticks[0] * self._tick
        self._due[tick].append(ring)

    async def run(self) -> None:
        while True:
            self._sleep = trio.CancelScope(deadline=self._ticks[0] * self._tick if self._ticks else math.inf)
            with self._sleep:
                await trio.sleep_forever()
            now = trio.current_time()
            while self._ticks and self._ticks[0] * self._tick <= now:
                for ring in self._due.pop(heapq.heappop(self._ticks)):
                    ring()
