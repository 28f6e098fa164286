"""Recognising the second attempt of an `open`.

The kernel may find a node in its cache of names. If the file has changed since, the OPEN is answered with `ESTALE`. The
kernel then looks the whole path up again and opens what it finds, but it does so only once. That lookup has begun
during the caller's `open`, so its result is recent enough, and the second OPEN must not be refused for a later change.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import trio

from tdfs import limits


class Reopening:
    """A second attempt may also end in the kernel, with no OPEN. So it is known by its name too, and only briefly."""

    def __init__(self) -> None:
        self._attempts: dict[int, tuple[str, float]] = {}  # By thread: the name, and when the attempt runs out.

    def expect(self, thread: int, name: str) -> None:
        if not thread:
            return  # All the callers outside the mount's PID namespace have this number, and cannot be told apart.
        now = trio.current_time()
        self._attempts = {other: attempt for other, attempt in self._attempts.items() if attempt[1] > now}
        self._attempts[thread] = (name, now + limits.MOUNT_STALENESS)

    def take(self, thread: int) -> str | None:
        """End a thread's second attempt, and return the name that its first had found."""
        name, end = self._attempts.pop(thread, (None, 0.0))
        return name if trio.current_time() < end else None

    @contextmanager
    def looking(self, thread: int) -> Iterator[None]:
        """Surrounds a lookup. The attempt outlasts a slow one, and ends with one that fails."""
        name = self.take(thread)
        yield
        if name is not None:
            self.expect(thread, name)
