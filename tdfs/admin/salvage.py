"""Making a backup from whatever copies are left, when some groups have lost their majority for good.

It changes nothing, and the new cluster has another id. So a lost coordinator that turns up after all does no harm.
"""

from collections.abc import AsyncGenerator, AsyncIterator
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, TypeVar

from tdfs import limits
from tdfs.admin.archive import Data, File, Keys, Record, Summary
from tdfs.admin.backup import Sink, left_out, read_keys, write_backup
from tdfs.admin.revocation import known_revocations
from tdfs.client.session import Session
from tdfs.cluster.view import bucket_of
from tdfs.contents.extents import Extent
from tdfs.contents.layout import Layout
from tdfs.entries import KeyUse, Phase, TXCommit, decode_batch
from tdfs.errors import Unavailable
from tdfs.log import Effects, FileState, apply, replay
from tdfs.net.asking import ask_in_turn
from tdfs.net.group import Group
from tdfs.net.link import Link
from tdfs.net.messages import (
    LATEST,
    Chunk,
    ExtentPage,
    GetAccepted,
    GetChunk,
    GetExtents,
    GetSnapshot,
    KeyPage,
    LastAccepted,
    List,
    ListReply,
    Request,
    Snapshot,
)
from tdfs.paxos import majority
from tdfs.runtime.tasks import each

R = TypeVar("R")


class Remains(NamedTuple):
    """The furthest copy of one file."""

    links: list[Link]  # The first of these has that copy. The others have some copy.
    snapshot: Snapshot
    state: FileState  # With the value that was accepted after the snapshot, which may have been acknowledged.
    effects: Effects  # The effects of that value.


@dataclass
class Losses:
    """What a salvaged backup may lack."""

    doubtful: list[str] = field(default_factory=list)  # Files whose latest writes may be missing.
    unreadable: dict[str, str] = field(default_factory=dict)  # Files with zeros in place of lost bytes, and why.
    dropped: set[str] = field(default_factory=set)  # Transactions that may have committed.
    changed: list[str] = field(default_factory=list)  # Files that were written meanwhile, so a transaction may be torn.


class Salvage:
    """Reads the furthest surviving copy of each file into a backup, and notes what may be lost.

    A transaction is included if some file has its commit, or all of its files have its vote.
    """

    def __init__(self, session: Session, survivors: list[Link]) -> None:
        self._session = session
        self._survivors = survivors
        # For each transaction and file: the files that its vote lists.
        self._votes: dict[str, dict[str, tuple[str, ...]]] = {}
        self._committed: set[str] = set()
        self.losses = Losses()

    async def run(self, sink: Sink) -> Summary:
        self._session.peers.rights.require_admin()
        before = await self._versions()
        names = sorted(before)
        for start in range(0, len(names), limits.CATCH_UP_FILES):
            await each(self._note_votes, names[start : start + limits.CATCH_UP_FILES])
        for tx, votes in self._votes.items():
            first = next(iter(votes.values()))[0]
            if first in votes and votes.keys() >= set(votes[first]):
                self._committed.add(tx)
        revocations = await known_revocations(self._session)
        summary = await write_backup(self._session, sink, map(self._read_file, names), revocations)
        self.losses.changed = sorted(name for name, now in (await self._versions()).items() if now != before.get(name))
        return summary

    async def _ask(self, links: list[Link], name: str, kind: type[R], request: Request) -> R:
        peers, deadline = self._session.peers, self._session.deadline()
        for _ in range(limits.HEARTBEATS):
            if (reply := await ask_in_turn(peers, links, name, request, deadline, kind)) is not None:
                return reply
            await self._session.host.back_off()
        raise Unavailable(f"{', '.join(link.member.name for link in links)} could not give {name or 'its files'}")

    async def _versions(self) -> dict[str, int]:
        """Return the highest version that a survivor has learned of each file."""
        versions: dict[str, int] = {}
        for link in self._survivors:
            page = ListReply([], True)
            while page.more:
                after = page.rows[-1].name if page.rows else ""
                request = List("", after, as_is=True, directories=True, reserved=True)
                page = await self._ask([link], "", ListReply, request)
                versions |= {it.name: max(it.stat.version, versions.get(it.name, 0)) for it in page.rows if it.highest}
        return versions

    def _lost_its_majority(self, name: str) -> bool:
        """Whether the file's group has lost its majority.

        A moving bucket may have been written in its new group, so that counts too.
        """
        view, up = self._session.peers.view, {link.member.store_id for link in self._survivors}
        buckets = view.bucket(name), view.moving.get(bucket_of(name), view.bucket(name))
        return any(len(up & view.stores(bucket.group)) < majority(view.per_file) for bucket in buckets)

    async def _remains(self, name: str) -> Remains:
        answers = await each(lambda link: self._ask([link], name, LastAccepted, GetAccepted()), self._survivors)
        by_link = _without_failed_fast_rounds(
            dict(zip(self._survivors, answers, strict=True)), self._session.peers.group(name)
        )
        ranked = sorted([(last, link) for link, last in by_link.items()], key=lambda it: _progress(it[0]), reverse=True)
        links, last = [link for its_last, link in ranked if any(_progress(its_last))], ranked[0][0]
        links = links or self._survivors
        snapshot = await self._ask(links[:1], name, Snapshot, GetSnapshot(LATEST))
        batch = decode_batch(last.accepted.value) if last.accepted and last.learned.slot == snapshot.chosen.slot else ()
        keys: dict[str, KeyUse] = {}
        if batch:
            keys = {key: use async for page in self._keys(name, links[0], snapshot) for key, use in page.uses}
        step = replay(snapshot.state, snapshot.chosen.slot + 1, batch, keys.get)
        return Remains(links, snapshot, step.state, step.effects)

    def _keys(self, name: str, link: Link, snapshot: Snapshot) -> AsyncIterator[Keys]:
        return read_keys(partial(self._ask, [link], name, KeyPage), snapshot.chosen.slot, snapshot.state.stat.version)

    async def _note_votes(self, name: str) -> None:
        state = (await self._remains(name)).state
        self._committed.update(state.commits)
        if state.lock and state.lock.phase is Phase.VOTED:
            self._votes.setdefault(state.lock.tx, {})[name] = state.lock.files

    async def _read_file(self, name: str) -> AsyncGenerator[Record, None]:
        links, snapshot, state, effects = await self._remains(name)
        if (lock := state.lock) and lock.phase is Phase.VOTED:
            if lock.tx in self._committed:
                state, _ = apply(state, TXCommit(lock.tx), 0, 0.0, effects)
            else:
                self.losses.dropped.add(lock.tx)
        if self._lost_its_majority(name):
            self.losses.doubtful.append(name)
        stat, attrs, layout = state.stat, state.attrs, Layout(snapshot.state.stat.size, effects.edits)
        if stat.leased:
            stat, attrs, layout = left_out(stat), (), Layout(0)
        yield File(name, stat.version, stat.exists, stat.size, stat.modified, attrs)
        async for extent in self._extents(name, links[0], snapshot, layout):
            try:
                chunk = (await self._ask(links, name, Chunk, GetChunk(extent.chunk))).data if extent.chunk else b""
            except Unavailable:
                self.losses.unreadable.setdefault(name, f"no copy is left of its bytes from offset {extent.offset}")
                continue
            if extent.chunk or extent.data:
                yield Data(extent.offset, extent.read(chunk))
        async for page in self._keys(name, links[0], snapshot):
            yield page
        if effects.keys:
            yield Keys(list(effects.keys.items()))

    async def _extents(self, name: str, link: Link, snapshot: Snapshot, layout: Layout) -> AsyncIterator[Extent]:
        for part in layout.parts(0, layout.size):
            if isinstance(part, Extent):
                yield part
                continue
            offset = part.start
            while offset < part.stop:
                request = GetExtents(snapshot.chosen.slot, snapshot.state.stat.version, offset, part.stop)
                for extent in (await self._ask([link], name, ExtentPage, request)).extents:
                    yield extent
                    offset = extent.stop


def _without_failed_fast_rounds(answers: dict[Link, LastAccepted], group: Group) -> dict[Link, LastAccepted]:
    """Leave out each fast proposal that a surviving member of its group lacks. Its writer may have been told so."""
    members = [answers[link] for link in group.links if link in answers]

    def failed(last: LastAccepted) -> bool:
        proposal = last.accepted
        if proposal is None or not proposal.fast or proposal.ballot.epoch != group.epoch:
            return False
        return any((it.learned.slot, it.accepted) != (last.learned.slot, proposal) for it in members)

    return {link: LastAccepted(last.learned, None) if failed(last) else last for link, last in answers.items()}


def _progress(last: LastAccepted) -> tuple[int, ...]:
    ballot = last.accepted.ballot if last.accepted else None
    return (last.learned.slot, ballot.epoch, ballot.round, ballot.proposer) if ballot else (last.learned.slot,)
