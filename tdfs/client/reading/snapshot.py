"""Reading many files, or listing them, as they all were at one moment.

Both are the *double collect* of Afek et al., "Atomic Snapshots of Shared Memory": read everything, and then check that
nothing has changed. Every read is linearizable and versions only grow, so all the files were as they have been read at
the moment at which the check began. That needs no lock and no right to write.

A listing must also notice the names that have come, or come and gone. So its check asks a majority of every group which
names have changed in their feeds, hold an unlearned value, or have a vote, and reads those again. A write that took
effect before the check was accepted by one of that majority. Either it is still unlearned or voted there, or it is in
that coordinator's feed, or it was learned there before the listing began. In each case the listing has read it.

Constant writes could make the check fail for ever. A client that may write then holds the writers up: `get_many` locks
its files, and a listing pauses the writes under its prefix, since a lock cannot keep a new name from being created.
"""

from collections.abc import AsyncGenerator, Awaitable, Callable, Sequence
from contextlib import suppress
from functools import partial
from itertools import count

import trio
from msgspec.structs import replace

from tdfs import limits
from tdfs.client.reading.latest import read_committed
from tdfs.client.reading.listing import Own
from tdfs.client.reading.pages import ask_every_group, fetch_page
from tdfs.client.reading.version import VersionReader, read_whole
from tdfs.client.session import Session, start_session
from tdfs.client.values import Info, info_of
from tdfs.cluster.levels import Feature
from tdfs.contents.names import is_directory_name, subdirectory_of
from tdfs.errors import Compacted, Unavailable
from tdfs.net.discovery import Discovered
from tdfs.net.link import Link
from tdfs.net.messages import List, ListedFile, ListUnsettled, PauseWrites, Pong, UnsettledNames
from tdfs.runtime.events import Event
from tdfs.runtime.tasks import each

Latest = Callable[..., Awaitable[VersionReader]]  # `Executor.latest`.


async def read_contents(reader: VersionReader) -> bytes | None:
    return await read_whole(reader) if reader.stat.exists else None


async def read_unchanged(
    session: Session, names: Sequence[str], latest: Latest, *, may_lock: bool
) -> dict[str, bytes | None] | None:
    """Return the files' contents at one moment. If they keep changing, return None to a caller that `may_lock` them."""
    deadline = None
    found = await each(partial(latest, contents=True), names, limits.FILES_IN_FLIGHT)
    for attempt in count(1):
        again = await each(partial(latest, contents=True), names, limits.FILES_IN_FLIGHT) if len(names) > 1 else found
        if all(old.version == new.version for old, new in zip(found, again, strict=True)):
            # The rest of a large file is read from its history, which may have been trimmed at once.
            with suppress(Compacted):
                return dict(zip(names, await each(read_contents, again, limits.FILES_AT_ONCE), strict=True))
            again = await each(partial(latest, contents=True), names, limits.FILES_IN_FLIGHT)
        session.host.counts[Event.SNAPSHOT_REPEATED] += 1
        found, deadline = again, deadline or session.deadline()
        if may_lock and attempt >= limits.SNAPSHOT_ATTEMPTS:
            return None
        if not may_lock and trio.current_time() >= deadline:
            raise _keep_changing(session, f"these {len(names)} files", may_write=False)
    raise AssertionError


async def list_snapshot(
    session: Session, prefix: str, one_level: bool, after: str, own: Own, *, directories: bool = False
) -> AsyncGenerator[Info, None]:
    """Yield what `list_files` does, as of one moment."""
    session.peers.require_listing(prefix)
    await session.require(Feature.SNAPSHOTS)
    rows = await session.call(SnapshotListing(session, prefix, after).take) | dict(own)
    shown = subdirectory_of(after, prefix) if one_level else None
    for name in sorted(name for name, row in rows.items() if row.stat.exists and name > after):
        directory = subdirectory_of(name, prefix) if one_level else None
        if directory is None and (directories or not is_directory_name(name)):
            yield info_of(name, rows[name].stat, rows[name].attrs)
        elif directory and directory != shown:
            shown = directory
            yield info_of(name, rows[name].stat, rows[name].attrs) if name == directory else Info(directory, 0, 0, 0.0)


class FeedsLost(Exception):
    """Too few of the coordinators that a listing began with can still say what has changed."""


class SnapshotListing:
    """Lists a prefix once, and then reads the names that change until a check finds none."""

    def __init__(self, session: Session, prefix: str, after: str) -> None:
        self._session = session
        self._prefix = prefix
        self._after = after
        self._rows: dict[str, ListedFile] = {}
        self._unsettled: set[str] = set()  # The names that have been reported, and not read since.
        self._places: dict[str, ListUnsettled] = {}  # By store: the request that goes on from its last reply.
        self._deadline: float | None = None  # The timeout starts when the first attempt has failed.

    async def take(self) -> dict[str, ListedFile]:
        session, may_pause = self._session, self._session.peers.may_write(self._prefix)
        while True:
            with suppress(FeedsLost):
                await self._list()
                while not await self._settle(session, limits.SNAPSHOT_ATTEMPTS):
                    if may_pause and await self._settle_during_pause():
                        break
                    self._check_time(may_pause)
                return self._rows
            self._check_time(may_pause)

    def _check_time(self, may_write: bool) -> None:
        self._deadline = self._deadline or self._session.deadline()
        if trio.current_time() >= self._deadline:
            raise _keep_changing(self._session, f"the files under {self._prefix!r}", may_write)

    async def _list(self) -> None:
        session = self._session
        start = ListUnsettled(self._prefix, "", 0)
        replies = await ask_every_group(session, lambda link: start, UnsettledNames)
        self._places = {
            link.member.store_id: replace(start, life=it.life, count=it.count) for link, it in replies.items()
        }
        self._rows, self._unsettled = {}, set()
        after: str | None = self._after
        while after is not None:
            rows, after = await fetch_page(session, List(self._prefix, after, live=True, directories=True))
            self._rows |= {row.name: row for row in rows}
            if after is not None:
                await self._ask_for_changes(session)  # A feed is short, and would not last for a long listing.

    async def _ask_for_changes(self, session: Session) -> None:
        """Only the coordinators that have given their places before the listing began can say what it has missed."""

        def request(link: Link) -> ListUnsettled | None:
            return self._places.get(link.member.store_id)

        try:
            replies = await ask_every_group(session, request, UnsettledNames, once=True)
        except Unavailable:
            raise FeedsLost from None
        for link, reply in replies.items():
            if reply.names is None:
                raise FeedsLost
            self._unsettled.update(name for name in reply.names if name > self._after)
            self._places[link.member.store_id] = ListUnsettled(self._prefix, reply.life, reply.count)

    async def _settle(self, session: Session, attempts: int) -> bool:
        """Return True once a check has found every row unchanged."""
        changed = False

        async def read(name: str) -> None:
            nonlocal changed
            reply, old = await read_committed(session, name, session.deadline()), self._rows.get(name)
            changed |= old is None or old.stat.version != reply.stat.version
            self._rows[name] = ListedFile(name, reply.slot, reply.slot, False, reply.stat, reply.attrs)
            self._unsettled.remove(name)

        for _ in range(attempts):
            changed = False
            await self._ask_for_changes(session)
            await each(read, sorted(self._unsettled), limits.FILES_IN_FLIGHT)
            if not changed:
                return True
            session.host.counts[Event.SNAPSHOT_REPEATED] += 1
        return False

    async def _settle_during_pause(self) -> bool:
        self._session.host.counts[Event.SNAPSHOT_PAUSED_WRITES] += 1
        seconds = self._session.timing().pause
        host, peers = self._session.host, self._session.peers
        # This takes connections of its own. The client's writes are paused too, and its reads would queue behind them.
        async with start_session(
            host, Discovered(peers.view, peers.rights, peers.scope), (), self._session.timeout, peers.role
        ) as session:
            try:
                with trio.move_on_after(seconds):
                    await ask_every_group(session, lambda link: PauseWrites(self._prefix, seconds), Pong)
                    while not await self._settle(session, 1):
                        pass
                    return True
            finally:
                session.peers.tell(session.peers.links, "", PauseWrites(self._prefix, 0.0))
        return False


def _keep_changing(session: Session, what: str, may_write: bool) -> Unavailable:
    advice = "" if may_write else ", and this client's certificate does not let it hold up their writers"
    return Unavailable(f"cannot take a snapshot: {what} have kept changing for {session.timeout:g} s{advice}")
