"""Transactions that take no lock until they commit, and then need one round trip.

This is optimistic concurrency control (Kung and Robinson, "On Optimistic Methods for Concurrency Control"), in which
each file's log does the validation. `tdfs.twopc` says how the commit rule stays safe without `TXStart`.
"""

from collections.abc import Iterable, Sequence
from contextlib import suppress

import trio
from msgspec.structs import replace

from tdfs import limits
from tdfs.client.reading.latest import find_version, read_committed
from tdfs.client.reading.version import VersionReader
from tdfs.client.session import LastVote, Session
from tdfs.client.transactions.owner import Owner, in_flight
from tdfs.client.transactions.participant import Participant
from tdfs.cluster.levels import Feature
from tdfs.contents.attrs import Attrs
from tdfs.contents.edits import Stat
from tdfs.entries import OPTIMISTIC, Entry, Phase, Seen, TryTXAbort, TryTXCommit, TXCommit, TxStatus, abort_of
from tdfs.errors import Aborted, Conflict, Error, OutcomeUnknown, Unavailable
from tdfs.net.messages import Read, ReadReply
from tdfs.quorum.reader import STAT
from tdfs.runtime.events import Event


def lost_race(name: str) -> Conflict:
    return Conflict(
        f"the transaction is aborted: {name} has been changed, or used by another transaction, since it was read"
    )


class UnlockedVersionReader(VersionReader, frozen=True):
    def gone(self) -> Error:
        return lost_race(self.name)


class OptimisticParticipant(Participant):
    """A file that an optimistic transaction has read. Later reads see the same version, or raise `Conflict`."""

    _reader_class = UnlockedVersionReader

    def __init__(self, session: Session, name: str, slot: int, base: Stat, attrs: Attrs, counter: int) -> None:
        super().__init__(session, name, slot, base, attrs)
        self.seen = Seen(base.version, counter)
        self.previous: TXCommit | None = None  # The version exists only once the file has this outcome.

    async def reader(self, *, contents: bool) -> VersionReader:
        cached = self._session.cache.get(self.name)
        at_hand = cached is not None and cached.version == self.seen.version
        if self.previous and not at_hand:
            await self._read(STAT)
        return await super().reader(contents=contents or at_hand)

    async def check(self) -> None:
        """Raise `Conflict` unless the version that was read is still the latest."""
        await self._read(STAT)

    async def _read(self, request: Read) -> ReadReply:
        reply = await read_committed(self._session, self.name, self._session.deadline(), request)
        if reply.stat.version != self.seen.version:
            raise lost_race(self.name)
        self._slot, self.previous = reply.slot, None
        return reply


async def read_unlocked(session: Session, name: str) -> OptimisticParticipant:
    """Return the latest version of a file that takes no part in the transaction."""
    reply = await read_committed(session, name, session.deadline())
    return OptimisticParticipant(session, name, reply.slot, reply.stat, reply.attrs, reply.counter)


class OptimisticOwner(Owner):
    """Reads its files instead of locking them, and sends each a vote that counts only if the file is as it was read.

    - It reads each file's counter once, and before any vote leaves. The commit rule depends on that.
    - It never waits for a lock, so it cannot deadlock.
    """

    def __init__(self, session: Session, *, may_read_stale: bool) -> None:
        """With `may_read_stale`, it does not read a file that this client has just committed to. The vote checks it."""
        super().__init__(session)
        self.tx = OPTIMISTIC + self.tx
        self._may_read_stale = may_read_stale
        self._guessed = False  # Some file was not read.
        self._files: dict[str, OptimisticParticipant] = {}
        self._voted: set[str] = set()
        self._time = 0.0

    async def lock(self, names: list[str]) -> None:
        await self._session.require(Feature.OPTIMISTIC)
        await self.join_all(names)

    async def join(self, name: str) -> Participant:
        if name not in self.participants:
            await self.join_all((name,))
        return self.participants[name]

    async def join_all(self, names: Iterable[str]) -> None:
        new = [name for name in dict.fromkeys(names) if name not in self.participants]
        self._check_file_count(len(new))
        for name in new:
            self._session.require_joining(name)
        if to_read := [name for name in new if not self._add_unread(name)]:
            await in_flight(self._add, to_read)
            self._check_file_count(0)  # Other calls may have added files meanwhile.

    async def confirm(self, names: Sequence[str]) -> None:
        await in_flight(OptimisticParticipant.check, [self._files[name] for name in names])

    def _add_unread(self, name: str) -> bool:
        if self._may_read_stale and (last := self._take_last_vote(name)):
            self._guessed = True
            self._add_after(name, last)
        return name in self.participants

    async def _add(self, name: str) -> None:
        session, counter = self._session, 0

        async def read(request: Read) -> ReadReply:
            nonlocal counter
            request = replace(request, limit=min(request.limit, limits.LOCKED_BYTES))
            reply = await read_committed(session, name, session.deadline(), request)
            counter = reply.counter
            return reply

        if self.aborted:
            raise Aborted("the transaction was aborted")
        if last := self._take_last_vote(name):
            # An ordinary read would first write the outcome of that vote, which the next vote can carry instead.
            reply = await session.quorum.reader.latest(name, STAT, session.deadline())
            if reply.lock and reply.lock.tx == last.outcome.tx:
                self._add_after(name, last._replace(counter=reply.counter))
                return
        found = await find_version(session, name, read, contents=True)
        self._keep(OptimisticParticipant(session, name, found.slot, found.stat, found.attrs, counter))

    def _take_last_vote(self, name: str) -> LastVote | None:
        last = self._session.last_votes.pop(name, None)
        return last if last and self._writer.carries(name, last.outcome) else None

    def _add_after(self, name: str, last: LastVote) -> None:
        file = OptimisticParticipant(self._session, name, last.slot, last.stat, last.attrs, last.counter)
        file.previous = last.outcome
        self._keep(file)

    def _keep(self, file: OptimisticParticipant) -> None:
        self.participants[file.name] = self._files.setdefault(file.name, file)

    async def commit(self) -> None:
        self._time = self._session.host.wall_clock()
        await super().commit()

    def _carry(self, name: str, committed: TXCommit) -> None:
        if self._writer.carry(name, committed):
            file, last_votes = self._files[name], self._session.last_votes
            stat = replace(file.stat, modified=self._time) if file.writes else file.stat
            slot = self._session.quorum.proposers[name].chosen.slot
            last_votes[name] = LastVote(committed, slot, stat, file.attrs, file.seen.counter + 1)
            if len(last_votes) > limits.KEPT_BALLOTS:
                last_votes.popitem(last=False)

    async def _send_vote(self, name: str, vote: TryTXCommit, deadline: float) -> Conflict | None:
        file = self._files[name]
        vote = replace(vote, seen=file.seen)
        entries: list[Entry] = [file.previous, vote] if file.previous else [vote]
        sent_before, self._tried[name] = name in self._tried, None
        self._session.own(self.tx, name)
        try:
            *_, result = await self._writer.send(name, entries, deadline, time=self._time)
        except Unavailable:
            if not sent_before:
                del self._tried[name]
            raise
        assert isinstance(result, TxStatus)
        if result.phase is Phase.VOTED:
            self._voted.add(name)
            return None
        self._session.host.counts[Event.OPTIMISTIC_VOTE_REFUSED] += 1
        self._session.resolver.record(abort_of(self.tx))
        del self._tried[name]
        return lost_race(name)

    async def abort(self, *, verify: bool = False) -> None:
        """Take back the votes that were sent. With `verify`, first note in `misread` whether any file has changed."""
        if verify and (self._guessed or len(self.participants) > 1):
            try:
                await in_flight(OptimisticParticipant.check, list(self._files.values()))
            except Error:
                self.misread = True
        with suppress(Unavailable, OutcomeUnknown):
            if self._tried and await self._cannot_commit():
                await in_flight(self._release, list(self._tried))
        self._finish()

    async def _cannot_commit(self) -> bool:
        """Return whether some file can never vote. Only then is it safe to drop the votes of the others.

        If every vote may have taken effect, this first tries to shut out those that have not been confirmed.
        """
        if len(self._tried) < len(self._files):  # Some file has not voted, and never will.
            return True
        in_doubt = [name for name in self._tried if name not in self._voted]
        phases = await in_flight(lambda it: self._session.resolver.shut_out(it, self.tx, self._soon(it)), in_doubt)
        return Phase.ABSENT in phases

    async def _release(self, name: str) -> None:
        await self._writer.send(name, [TryTXAbort(self.tx), abort_of(self.tx)], self._soon(name))

    def _soon(self, name: str) -> float:
        return trio.current_time() + self._session.timing(name).background_attempt
