"""Answering listings from what this one coordinator has learned. `tdfs.client.reading.pages` merges the answers."""

import heapq
from collections import deque
from collections.abc import Iterator
from itertools import groupby, islice, takewhile
from operator import attrgetter

from tdfs import limits
from tdfs.cluster.levels import FIRST_LEVEL
from tdfs.cluster.reserved import RESERVED, is_reserved
from tdfs.cluster.scope import Scope, narrowed
from tdfs.cluster.view import CONFIG_LOG
from tdfs.contents.attrs import attrs_weight
from tdfs.contents.names import LAST_CHARACTER, is_directory_name
from tdfs.coordinator.calls import Caller
from tdfs.coordinator.consensus.learner import Learner
from tdfs.coordinator.reads.feed import Feed
from tdfs.coordinator.revocations import Revocations
from tdfs.coordinator.transactions.locks import Locks
from tdfs.entries import Role
from tdfs.net.messages import (
    Gone,
    List,
    ListedFile,
    ListPast,
    ListReply,
    ListUnsettled,
    PastVersions,
    PinHistory,
    Position,
    UnsettledNames,
)
from tdfs.store import history
from tdfs.store.replica import Replica
from tdfs.store.replicas import Replicas

_name = attrgetter("name")


def row_of(replica: Replica) -> ListedFile:
    state = replica.state
    return ListedFile(replica.name, replica.slot, replica.highest, replica.voted, state.stat, state.attrs)


class ListService:
    """Answers the requests that list names. No await lies within an answer, so each describes one moment.

    For a caller with a scope, only the prefixes that it may read are looked at.
    """

    def __init__(
        self, replicas: Replicas, feed: Feed, learner: Learner, locks: Locks, revocations: Revocations
    ) -> None:
        self._revocations = revocations
        self._learner = learner
        self._locks = locks
        self._replicas = replicas
        self._tables = replicas.tables
        self._feed = feed
        self._old_backups: deque[str] = deque(maxlen=limits.KEPT_BACKUPS)  # Those of the first release, by node.

    def list(self, request: List, caller: Caller) -> ListReply | Gone:
        prefixes, after, partial = narrowed(request.prefix, caller.scope), request.after, request.live
        if request.recent and not request.since:
            partial = any(self._tables.files.mostly_deleted(prefix, after) for prefix in prefixes)
        replicas = self._listing(
            prefixes, after, request.reserved, live=partial, dirty=request.recent, one_level=request.one_level
        )
        if request.since:
            if (changed := self._feed.names_since(request.since.life, request.since.count)) is None:
                return Gone()
            names = heapq.merge(sorted(it for it in changed if it > after), self._names_with_keys(after))
            wanted = (
                name for name in names if name.startswith(prefixes) and (request.reserved or not is_reserved(name))
            )
            others = (self._replicas[name] for name in wanted)
            replicas = (next(same) for _, same in groupby(heapq.merge(replicas, others, key=_name), _name))

        # A restore by the first release must not take a cluster that has only directories for an empty one.
        directories = request.directories or (caller.level == FIRST_LEVEL and caller.role is Role.RESTORE)
        rows, size, more = [], 0, False
        for replica in replicas:
            if replica.name != CONFIG_LOG and (directories or not is_directory_name(replica.name)):
                rows.append(row_of(replica))
                size += attrs_weight(replica.state.attrs)
                if more := len(rows) >= min(request.limit, limits.PAGE_ROWS) or size >= limits.PAGE_BYTES:
                    break
        position = Position(*self._feed.place(), self._tables.totals.runs, self._tables.files.highest_version)
        return ListReply(rows, more, partial, position if request.recent else None)

    def list_past(self, request: ListPast, scope: Scope | None) -> PastVersions:
        limit = min(request.limit, limits.PAGE_ROWS)
        replicas = islice(self._listing(narrowed(request.prefix, scope), request.after, request.reserved), limit)
        versions = {it.name: history.past_version(self._tables, it, request.runs) for it in replicas}
        lost = frozenset(bucket for bucket, run in self._tables.removals.items() if run > request.runs)
        return PastVersions(versions, len(versions) == limit, lost)

    def list_unsettled(self, request: ListUnsettled, scope: Scope | None) -> UnsettledNames:
        """Name the files that have changed since then, hold an unlearned value, or have a vote."""
        life, count = self._feed.place()
        if (changed := self._feed.names_since(request.life, request.count)) is None:
            return UnsettledNames(life, count, None)
        changed.update(self._learner.unlearned(), self._locks.voted())
        prefixes = narrowed(request.prefix, scope)
        names = sorted(name for name in changed if name.startswith(prefixes) and not is_reserved(name))
        fits = sum(len(name.encode()) + 5 for name in names) <= limits.VALUE_BYTES
        return UnsettledNames(life, count, names if fits else None)

    def would_miss_data(self, request: List | PinHistory, caller: Caller) -> bool:
        """Whether this is part of a backup or a recovery by the first release, which would omit what is new to it."""
        if caller.level > FIRST_LEVEL:
            return False
        if isinstance(request, PinHistory) and caller.node not in self._old_backups:
            self._old_backups.append(caller.node)
        recovers = isinstance(request, List) and request.as_is and caller.role is Role.RESTORE
        saves = recovers or caller.node in self._old_backups
        return saves and (bool(self._revocations) or self._replicas.any_beyond_first_level())

    def _listing(self, prefixes: tuple[str, ...], after: str, reserved: bool, **options: bool) -> Iterator[Replica]:
        """Unless the `reserved` names are wanted, pass over all of them in one step."""
        for prefix in prefixes:
            replicas = self._replicas.listing(prefix, after, **options)
            if reserved or not (RESERVED.startswith(prefix) or is_reserved(prefix)):
                yield from replicas
            else:
                yield from takewhile(lambda replica: replica.name < RESERVED, replicas)
                yield from self._replicas.listing(prefix, max(after, RESERVED + LAST_CHARACTER), **options)

    def _names_with_keys(self, after: str) -> Iterator[str]:
        while name := self._tables.keys.name_after(after):
            yield (after := name)
