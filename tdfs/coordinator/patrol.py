"""Noticing what has stayed the same for too long."""

from collections.abc import Callable
from functools import partial
from typing import Generic, TypeVar

import trio

from tdfs.alarms import Alarms

T = TypeVar("T")


class Patrol(Generic[T]):
    """Calls `visit(name, condition, turn)` again and again for as long as a file's condition lasts."""

    def __init__(self, alarms: Alarms, interval: float, visit: Callable[[str, T, int], None]) -> None:
        self._alarms = alarms
        self._interval = interval
        self._visit = visit
        self.conditions: dict[str, T] = {}

    def note(self, name: str, condition: T | None, delay: float | None = None) -> None:
        """The first visit, with turn 0, comes after `delay` or else one interval. None ends the visits."""
        if condition is None:
            self.conditions.pop(name, None)
        elif self.conditions.get(name) != condition:
            self.conditions[name] = condition
            self._schedule(name, condition, 0, self._interval if delay is None else delay)

    def _schedule(self, name: str, condition: T, turn: int, delay: float) -> None:
        self._alarms.at(trio.current_time() + delay, partial(self._check, name, condition, turn))

    def _check(self, name: str, condition: T, turn: int) -> None:
        if self.conditions.get(name) == condition:
            self._schedule(name, condition, turn + 1, self._interval)
            self._visit(name, condition, turn)
