"""An open directory."""

import logging
from collections import deque
from collections.abc import AsyncGenerator
from typing import NamedTuple

import trio

from tdfs import limits
from tdfs.client.reading.listing import list_as
from tdfs.mount.names import LOCKS
from tdfs.mount.nodes import Directory
from tdfs.mount.stored import Stored, checked

logger = logging.getLogger(__name__)


class Row(NamedTuple):
    part: str
    stored: Stored
    asked_at: float  # When its page was requested.


class Listing:
    """Gives each entry a position, and fetches pages as the reader comes to them.

    The kernel asks again for the entries that its caller had no room for, so the latest rows are kept. For any other
    position, and when those rows may be out of date, the listing starts anew after the name before that position.
    """

    def __init__(self, directory: Directory) -> None:
        self.directory = directory
        self._names: list[str] = []  # What has been given each position, relative to the directory.
        self._files: set[str] = set()  # Those of the names that would hide a directory.
        self._kept: deque[Row] = deque()  # The rows of the last positions.
        self._rows: AsyncGenerator[Stored, None] | None = None
        self._state = ("", 0)  # The directory's prefix and its count of changes when `_rows` was started.
        self._asked_at = 0.0

    async def seek(self, position: int) -> None:
        """Prepare for calls of `row` from this position on."""
        first = len(self._names) - len(self._kept)
        state = (self.directory.prefix, self.directory.changes)
        if self._rows and position and position >= first and state == self._state and not self._is_stale():
            for _ in range(min(position - first, len(self._kept))):
                self._kept.popleft()
            return
        await self.close()
        self._files.difference_update(self._names[position:])
        del self._names[position:]
        self._state, prefix = state, state[0]
        self._rows = list_as(
            Stored.of,
            self.directory.context.executor.session,
            prefix,
            one_level=True,
            after=prefix + self._names[-1] if self._names else "",
            before_page=self._note_page,
        )

    async def row(self, position: int) -> Row | None:
        """Return the entry at a position, or None beyond the last."""
        while position >= len(self._names):
            assert self._rows
            rows, self._rows = self._rows, None  # A generator that has failed would seem to have ended.
            if stored := await anext(rows, None):
                await self._add(stored)
            self._rows = rows
            if not stored:
                return None
        return self._kept[position - len(self._names)]

    async def close(self) -> None:
        rows, self._rows = self._rows, None
        self._kept.clear()
        if rows:
            await rows.aclose()

    async def _add(self, stored: Stored) -> None:
        name = stored.name.removeprefix(self._state[0])
        part = name.removesuffix("/")
        if stored.name.removesuffix("/") == LOCKS:
            return
        if part in self._files:
            logger.warning("the directory %s is not shown, because a file has the same name", stored.name)
            return
        if stored.may_be_link:
            stored = await checked(self.directory.context.executor, stored)
        if part == name:
            self._files.add(name)
        self._names.append(name)
        self._kept.append(Row(part, stored, self._asked_at))

    def _note_page(self) -> None:
        self._asked_at = trio.current_time()

    def _is_stale(self) -> bool:
        return trio.current_time() - (self._kept[0].asked_at if self._kept else self._asked_at) > limits.MOUNT_STALENESS
