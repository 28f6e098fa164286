"""When a lead waits for more log requests before it starts a busy file's next slot."""

import math

_PATIENCE = 2  # The wait lasts for at most this many times what the shorter of the last two rounds took.
_MOST_SKIPS = 64


class Gathering:
    """Lets the writers that one slot has answered share the next slot with those that have queued up meanwhile.

    Otherwise steady writers fall into two halves that take turns, and each slot costs the group a sync for only half of
    them. Writers that do not come back make the wait a loss, so each wait in vain is followed by twice as many slots
    without one. This affects only speed.
    """

    __slots__ = ("_expected", "_last_round", "_penalty", "_skips", "_waited", "until")

    def __init__(self) -> None:
        self.until = -math.inf
        self._expected = 0
        self._last_round = 0.0
        self._waited = False
        self._penalty = self._skips = 0

    def expect(self, requests: int, now: float, round_seconds: float, longest: float) -> None:
        """A round has just ended, and so many requests are queued or likely to come."""
        round_seconds, self._last_round = min(round_seconds, self._last_round), round_seconds  # One stall is no guide.
        if self._skips:
            self._skips -= 1
        else:
            self._expected, self.until = requests, now + min(_PATIENCE * round_seconds, longest)

    def holds_back(self, queued: int, now: float) -> bool:
        """Whether the next round should wait for more requests, though no longer than `until`."""
        missing = queued < self._expected
        if missing and now < self.until:
            self._waited = True
            return True
        if self._waited:
            self._penalty = self._skips = min(2 * self._penalty + 1, _MOST_SKIPS) if missing else 0
        self._expected, self._waited = 0, False
        return False
