"""A set of byte ranges."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator


class Ranges:
    """Keeps ranges in order, and joins those that touch."""

    def __init__(self) -> None:
        self._starts: list[int] = []
        self._stops: list[int] = []
        self.total = 0  # The bytes in all of them.

    def __len__(self) -> int:
        return len(self._starts)

    def __iter__(self) -> Iterator[range]:
        return map(range, self._starts, self._stops)

    def add(self, start: int, stop: int) -> None:
        first, end = bisect_left(self._stops, start), bisect_right(self._starts, stop)
        if first < end:
            start, stop = min(start, self._starts[first]), max(stop, self._stops[end - 1])
        self._remove(first, end)
        self._starts.insert(first, start)
        self._stops.insert(first, stop)
        self.total += stop - start

    def cut(self, size: int) -> None:
        """Drop all that lies at or beyond an offset."""
        self._remove(bisect_left(self._starts, size), len(self))
        if self._stops and self._stops[-1] > size:
            self.total -= self._stops[-1] - size
            self._stops[-1] = size

    def cover(self, start: int, stop: int) -> Iterator[tuple[range, bool]]:
        """Cut a stretch into pieces, and say of each whether it is in the set."""
        for position in range(bisect_right(self._stops, start), bisect_left(self._starts, stop)):
            if start < self._starts[position]:
                yield range(start, self._starts[position]), False
            yield range(max(start, self._starts[position]), min(stop, self._stops[position])), True
            start = self._stops[position]
        if start < stop:
            yield range(start, stop), False

    def joined(self, most: int) -> "Ranges":
        """Return at most so many ranges that hold all of these. The smallest gaps are filled to that end."""
        if len(self) <= most:
            return self
        by_gap = sorted(range(1, len(self)), key=lambda it: self._stops[it - 1] - self._starts[it])
        firsts = [0, *sorted(by_gap[: most - 1])]
        result = Ranges()
        for first, end in zip(firsts, [*firsts[1:], len(self)], strict=True):
            result.add(self._starts[first], self._stops[end - 1])
        return result

    def _remove(self, first: int, end: int) -> None:
        self.total -= sum(self._stops[first:end]) - sum(self._starts[first:end])
        del self._starts[first:end], self._stops[first:end]
