"""Which files have changed of late, for listeners to a prefix, snapshots and backups. It is kept in memory alone."""

from collections import deque
from dataclasses import dataclass, field
from itertools import islice

import trio

from tdfs import limits
from tdfs.cluster.reserved import is_reserved
from tdfs.cluster.scope import Scope, narrowed
from tdfs.contents.names import is_directory_name
from tdfs.net.messages import PollPrefix, PollPrefixReply
from tdfs.runtime.host import Host
from tdfs.store.replica import Replica


@dataclass(slots=True)
class Interest:
    """The listeners that wait for the next change under the same prefixes. Only one with a scope has several."""

    waiters: int = 0
    count: int = 0  # The feed's count just before that change.
    changed: trio.Event = field(default_factory=trio.Event)


def _is_heard(name: str) -> bool:
    """Whether listeners to a prefix hear of the name."""
    return not (is_directory_name(name) or is_reserved(name))


class Feed:
    """Keeps the names of the most recently changed files, and answers listeners to a prefix from them.

    A listener names its place in the feed. If that place is from before a restart, or is no longer kept, the listener
    is told to list the prefix again, so it misses no change.
    """

    def __init__(self, host: Host) -> None:
        self._host = host
        self._life = host.new_id()
        self._count = 0
        self._changes: deque[tuple[str, int]] = deque(maxlen=limits.KEPT_CHANGES)
        self._interests: dict[tuple[str, ...], Interest] = {}

    def changed(self, replica: Replica) -> None:
        """Call it when the file's version has grown."""
        name = replica.name
        if self._interests and _is_heard(name):
            for prefixes in [prefixes for prefixes in self._interests if name.startswith(prefixes)]:
                interest = self._interests.pop(prefixes)
                interest.count = self._count
                interest.changed.set()
        self._changes.append((name, replica.state.stat.version))
        self._count += 1

    async def poll(self, request: PollPrefix, scope: Scope | None = None) -> PollPrefixReply:
        prefixes = narrowed(request.prefix, scope)
        reply = self._since(prefixes, request.count if request.life == self._life else -1)
        if reply.versions != {}:
            return reply
        interest = self._interests.setdefault(prefixes, Interest())
        interest.waiters += 1
        try:
            with trio.move_on_after(self._host.timing.poll):
                await interest.changed.wait()
        finally:
            interest.waiters -= 1
            if not interest.waiters and not interest.changed.is_set():
                del self._interests[prefixes]
        return self._since(prefixes, interest.count if interest.changed.is_set() else self._count)

    def place(self) -> tuple[str, int]:
        return self._life, self._count

    def names_since(self, life: str, count: int) -> set[str] | None:
        """Return the files and directories that have changed since then, or None if that is no longer known."""
        changes = self._changes_since(count) if life == self._life else None
        return None if changes is None else {name for name, _ in changes}

    def _since(self, prefixes: tuple[str, ...], count: int) -> PollPrefixReply:
        if (changes := self._changes_since(count)) is None:
            return PollPrefixReply(self._life, self._count, None)
        files = {name: it for name, it in changes if name.startswith(prefixes) and _is_heard(name)}
        return PollPrefixReply(self._life, self._count, files)

    def _changes_since(self, count: int) -> list[tuple[str, int]] | None:
        missed = self._count - count
        if count < 0 or not 0 <= missed <= len(self._changes):
            return None
        return list(islice(reversed(self._changes), missed))[::-1]
