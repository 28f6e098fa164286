"""Noticing what has stayed the same for too long."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Generic, TypeVar

import trio

from tdfs.runtime.timers import Callback, Timers

T = TypeVar("T")
Wait = Callable[[], float]


@dataclass(slots=True)
class Due:
    """The next visit to one name, which may be a file's or a transaction's."""

    turn: int
    since: float
    wait: Wait
    outdated: bool = False  # The condition has changed since it was planned.
    delayed: bool = False  # It is the first visit after a caller's own delay.
    put_off: bool = False  # That delay has started again since the timer was set.
    callback: Callback | None = None
    tick: dict[Callback, None] | None = None  # See `Timers.at`.

    def cancel(self) -> None:
        if self.tick and self.callback:
            self.tick.pop(self.callback, None)
        self.callback = None  # It refers to this object, and the cycle would keep both in memory.


class Watchdog(Generic[T]):
    """Calls `visit(name, condition, turn)` at intervals, for as long as a name's condition stays the same.

    The turn counts the visits since the condition last changed. Members of a group use it to take turns at work that
    any of them could do.
    """

    def __init__(
        self, timers: Timers, interval: Wait, visit: Callable[[str, T, int], None], recheck: float = math.inf
    ) -> None:
        """The `interval` follows the round trips, so a wait is worked out again after `recheck` seconds in case it has
        shrunk.
        """
        self._timers = timers
        self._now = trio.lowlevel.current_clock().current_time
        self._interval = interval
        self._visit = visit
        self._recheck = recheck
        self.conditions: dict[str, T] = {}
        self._due: dict[str, Due] = {}
        # Most conditions are over within a moment, so these have no timers yet. One with a delay has its start too.
        self._new: dict[str, tuple[float, Wait] | None] = {}
        self._sorting_out = False

    def note(self, name: str, condition: T | None, delay: Wait | None = None) -> None:
        """Record the name's current condition. None ends the visits.

        The first visit to a new condition has turn 0. It comes after `delay`, or without one, after one to two
        intervals.
        """
        if condition is None:
            if self.conditions.pop(name, None) is not None:
                self._new.pop(name, None)
                if due := self._due.pop(name, None):
                    due.cancel()
        elif self.conditions.get(name) != condition:
            self.conditions[name] = condition
            due = self._due.get(name)
            # Changing a planned visit is cheaper than a new timer for each change of a busy file.
            if delay is None and due:
                due.outdated = True
            elif delay is None:
                self._add_new(name, None)
            elif due and due.delayed:
                due.since, due.wait, due.outdated, due.put_off = self._now(), delay, False, True
            else:
                self._new.pop(name, None)
                self._schedule(name, 0, delay).delayed = True

    def note_brief(self, name: str, condition: T, delay: Wait) -> None:
        """Like `note`, for a new condition that is likely to be over before its `delay`. It then costs no timer.

        The delay should be longer than an eighth of the interval, or the first visit may come late.
        """
        if name in self._due:
            self.note(name, condition, delay)
        else:
            self.conditions[name] = condition
            self._add_new(name, (self._now(), delay))

    def _add_new(self, name: str, delayed: tuple[float, Wait] | None) -> None:
        self._new[name] = delayed
        if not self._sorting_out:
            self._sorting_out = True
            self._timers.at(self._now() + min(self._interval() / 8, self._recheck), self._sort_out)

    def _sort_out(self) -> None:
        """Give a timer to each of the new conditions that has lasted."""
        new, self._new, self._sorting_out = self._new, {}, False
        for name, delayed in new.items():
            since, wait = delayed or (None, self._interval)
            self._schedule(name, 0, wait, since).delayed = delayed is not None

    def _schedule(self, name: str, turn: int, wait: Wait, since: float | None = None) -> Due:
        if earlier := self._due.get(name):
            earlier.cancel()
        self._due[name] = due = Due(turn, self._now() if since is None else since, wait)
        self._set_timer(name, due)
        return due

    def _set_timer(self, name: str, due: Due) -> None:
        if self._due.get(name) is due:
            now = self._now()
            when, recheck_at = max(now, due.since + due.wait()), now + self._recheck
            due.callback = partial(self._fire if when <= recheck_at else self._set_timer, name, due)
            due.put_off, due.tick = False, self._timers.at(min(when, recheck_at), due.callback)

    def _fire(self, name: str, due: Due) -> None:
        if self._due.get(name) is not due:
            return
        if due.outdated:
            self._schedule(name, 0, self._interval)
        elif due.put_off:
            self._set_timer(name, due)
        else:
            self._schedule(name, due.turn + 1, self._interval)
            self._visit(name, self.conditions[name], due.turn)
