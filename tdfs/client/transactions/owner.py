"""The owner's side of two-phase commit: taking locks, sending the votes, and aborting.

`tdfs.twopc` has the commit rule.
"""

import itertools
from collections.abc import Awaitable, Callable, Iterable, Sequence
from contextlib import suppress
from functools import cached_property
from typing import TypeVar

import trio

from tdfs import limits
from tdfs.client.session import Session
from tdfs.client.transactions.participant import Participant, lost_lock
from tdfs.client.writing.writes import LockWait, remember
from tdfs.entries import (
    Busy,
    Outcome,
    Phase,
    TryTXAbort,
    TryTXCommit,
    TXAbort,
    TXCommit,
    TXStart,
    TxStatus,
    weight,
)
from tdfs.errors import Aborted, Conflict, Error, NoSpace, OutcomeUnknown, TooLarge, Unavailable
from tdfs.runtime.events import Event
from tdfs.runtime.tasks import each

T = TypeVar("T")
R = TypeVar("R")


def in_flight(function: Callable[[T], Awaitable[R]], files: Sequence[T]) -> Awaitable[list[R]]:
    return each(function, files, limits.FILES_IN_FLIGHT)


class Owner:
    """Runs two-phase commit for one locking transaction. `OptimisticOwner` shares its `commit`, and takes no locks.

    - It sends no vote until every file is locked. The commit rule depends on that.
    - It waits for a lock only while it holds no file whose name sorts later, so owners cannot deadlock.
    - Once every file has voted, the transaction is committed, and the owner may return or die. It passes the outcome on
      only to free the files sooner.
    """

    def __init__(self, session: Session) -> None:
        self._session = session
        self._writer = session.quorum.writer
        self._tried: dict[str, None] = {}  # The files that may be locked.
        self._last_held = ""  # The greatest name that is locked.
        self._locking_deadline = 0.0
        self._renewal_in = 0  # That deadline is renewed after this many more files are locked.
        self.tx = session.new_tx()
        self.participants: dict[str, Participant] = {}  # The files that will vote.
        self.aborted = False
        self.misread = False  # An abort has found that the files may not have been read at one moment.
        self.most_files = limits.TRANSACTION_FILES  # A concatenation or a directory's rename raises this a little.

    @cached_property
    def _joining(self) -> trio.Lock:
        """Two waits at once could be out of name order. Most transactions declare their files, and never need this."""
        return trio.Lock()

    async def lock(self, names: list[str]) -> None:
        """Lock the declared files.

        It tries many at once, and starts over if that would mean waiting out of name order.
        """
        self._check_file_count(len(names))
        for name in names:
            self._session.require_joining(name)
        names = sorted(names)
        contended = set(filter(self._writer.busy, names))
        for attempt in itertools.count(1):
            if await self._lock_in_order(names, contended):
                return
            await self._start_over()
            if attempt >= limits.START_OVERS or len(names) <= limits.FEW_FILES:
                contended.update(names)

    async def _lock_in_order(self, names: list[str], contended: set[str]) -> bool:
        """Return False if a file turns out to be `contended` when a later one is held already."""
        for waits, group in itertools.groupby(names, contended.__contains__):
            run = list(group)
            if not waits and len(run) > 1:
                refusals = await in_flight(lambda name: self._try_lock(self._deadline(), None, name), run)
                run = [name for name, busy in zip(run, refusals, strict=True) if busy]
                contended.update(run)
                if run and self._last_held > run[0]:
                    return False
            for name in run:
                await self._wait_for_lock(name, self._deadline())
        return True

    def _deadline(self) -> float:
        """Return the deadline for locking.

        The timeout bounds the time without progress, so it is renewed every few files.
        """
        if self._renewal_in <= 0:
            self._locking_deadline, self._renewal_in = self._session.deadline(), limits.FILES_AT_ONCE
        return self._locking_deadline

    async def join(self, name: str) -> Participant:
        """Return a locked file, and lock it first if the transaction did not declare it."""
        if name not in self.participants:
            async with self._joining:
                self._check_file_count(1)
                deadline = self._session.deadline()
                if name > self._last_held:
                    await self._wait_for_lock(name, deadline)
                else:
                    await self._join_out_of_order(name, deadline)
        return self.participants[name]

    async def join_all(self, names: Iterable[str]) -> None:
        """Lock many files that the transaction did not declare. Those that are free are all locked at once."""
        async with self._joining:
            new = sorted(set(names) - self.participants.keys())
            self._check_file_count(len(new))
            if len(new) > 2:
                await in_flight(lambda name: self._try_lock(self._session.deadline(), None, name), new)
        for name in new:
            await self.join(name)

    async def confirm(self, names: Sequence[str]) -> None:
        """Raise `Conflict` unless these files were all as they have been read at one moment. Locks see to that."""

    def _check_file_count(self, files: int) -> None:
        if len(self.participants) + files > self.most_files:
            raise TooLarge(f"a transaction holds at most {limits.TRANSACTION_FILES} files")

    async def _join_out_of_order(self, name: str, deadline: float) -> None:
        """Lock a file without waiting, since waiting could deadlock. Raise `Conflict` if it is held."""
        if await self._try_lock(deadline, None, name):
            with suppress(OutcomeUnknown):
                await self._session.resolver.resolve(name, deadline)  # Its holder may have finished.
            if busy := await self._try_lock(deadline, None, name):
                raise Conflict(f"transaction {busy.tx} holds {name}: name it at the start to wait for it")

    async def _wait_for_lock(self, name: str, deadline: float) -> None:
        wait = LockWait(self._session, name)
        while busy := await self._try_lock(deadline, wait.since, name):
            await wait.pause(busy, deadline)

    async def _try_lock(self, deadline: float, waiting_since: float | None, name: str) -> Busy | None:
        if self.aborted:
            raise Aborted("the transaction was aborted")
        self._session.require_joining(name)
        self._tried[name] = None
        self._session.own(self.tx, name)
        try:
            (result,) = await self._writer.send(
                name, [TXStart(self.tx)], deadline, waiting_since=waiting_since, cache=self._session.cache
            )
        except OutcomeUnknown:
            raise self._session.peers.group(name).unavailable(name) from None
        if isinstance(result, Busy):
            del self._tried[name]
            return result
        assert isinstance(result, TxStatus)
        self.participants[name] = Participant(
            self._session, name, self._session.quorum.proposers[name].chosen.slot, result.stat, result.attrs
        )
        self._last_held = max(self._last_held, name)
        self._renewal_in -= 1
        return None

    async def _start_over(self) -> None:
        """Free all the locks, and take a new id.

        Nothing has voted, so the owner may write `TXAbort` at once. The old id must never lock a file again.
        """
        self._session.host.counts[Event.LOCKING_RESTARTED] += 1
        with suppress(OutcomeUnknown):
            await self._conclude(TXAbort(self.tx), list(self.participants))
        self._session.disown(self.tx)
        self._renewal_in = 0 if len(self.participants) > limits.FILES_AT_ONCE else limits.FILES_AT_ONCE
        self.tx, self.participants, self._tried, self._last_held = self._session.new_tx(), {}, {}, ""

    async def _conclude(self, outcome: Outcome, names: Sequence[str]) -> None:
        await in_flight(lambda name: self._writer.send(name, [outcome], self._session.deadline()), names)

    async def commit(self) -> None:
        """Send every file its vote. Return once all have voted, which is the moment of commit."""
        names = self._first_and_rest()
        if pins := [file.pin for file in self.participants.values() if file.pin]:
            await in_flight(lambda pin: pin.confirm(self._session.timeout, always=True), pins)
        # If the first file is the last to vote and the first to commit, it alone tells a resolver all.
        few = len(names) <= limits.FEW_FILES
        await self._vote_all(names, [names] if few else [names[1:], names[:1]])

        self._session.resolver.record(committed := TXCommit(self.tx))
        self._tried.clear()
        for name, file in self.participants.items():
            if few:
                self._carry(name, committed)
            for edit in file.edits:
                remember(self._session, name, edit)
        if not few:
            with suppress(Error):  # It is committed all the same, and resolvers do the rest.
                await self._conclude(committed, names[:1])
                await self._conclude(committed, names[1:])
        self._finish()

    def _carry(self, name: str, committed: TXCommit) -> None:
        self._writer.carry(name, committed)

    def _first_and_rest(self) -> tuple[str, ...]:
        """Return the names with the first file in front.

        Its vote lists them all, so it must have room for that beside its writes.
        """
        names = sorted(self.participants)
        room = limits.VOTE_BYTES - weight(TryTXCommit(self.tx, tuple(names), ()))
        if not names or self.participants[names[0]].size <= room:
            return tuple(names)
        first = next(([name] for name in names if self.participants[name].size <= room), [])
        if not first:
            raise TooLarge(f"the writes to each of these {len(names)} files leave no room for a list of their names")
        return tuple(dict.fromkeys(first + names))

    async def _vote_all(self, names: tuple[str, ...], stages: list[tuple[str, ...]]) -> None:
        problems: dict[str, Error] = {}
        voted: set[str] = set()

        async def vote(name: str) -> None:
            last = name == names[0] and len(voted) == len(names) - 1
            if problems:
                cause = self._session.peers.group(first := next(iter(problems))).unavailable(first)
                problems[name] = Unavailable(f"the transaction is aborted: {cause}")
                return
            before = len(voted)
            while problem := await self._vote(names, self._session.deadline(), name, last=last):
                # Among thousands of votes, one may be unlucky. The timeout is for a transaction that makes no progress.
                timed_out = type(problem) in (Unavailable, OutcomeUnknown)
                if not (timed_out and len(stages) > 1 and len(voted) > before and not problems):
                    problems[name] = problem
                    return
                before = len(voted)
            voted.add(name)

        for stage in stages:
            await in_flight(vote, stage)
        if not problems:
            return
        # One vote that is certainly missing settles it, whatever became of the others.
        for kind in (Conflict, NoSpace, Unavailable, OutcomeUnknown):
            if problem := next((it for it in problems.values() if isinstance(it, kind)), None):
                raise problem

    async def _vote(self, names: tuple[str, ...], deadline: float, name: str, *, last: bool) -> Error | None:
        vote = TryTXCommit(
            self.tx, names if name == names[0] else names[:1], tuple(self.participants[name].writes), last
        )
        try:
            return await self._send_vote(name, vote, deadline)
        except Unavailable as error:
            return type(error)(f"the transaction is aborted: {error}")
        except OutcomeUnknown as error:
            return OutcomeUnknown(f"the transaction may or may not commit, because {error}")

    async def _send_vote(self, name: str, vote: TryTXCommit, deadline: float) -> Conflict | None:
        (result,) = await self._writer.send(name, [vote], deadline)
        assert isinstance(result, TxStatus)
        return None if result.phase is Phase.VOTED else lost_lock(name)

    async def abort(self, *, verify: bool = False) -> None:
        """Keep every file from voting. A lock that this cannot reach expires, since the heartbeats end.

        A vote that has taken effect stands. So if the commit has ended in `OutcomeUnknown`, every file may turn out to
        have voted, and resolvers then commit the transaction.

        With `verify`, ask every file whether it was still held, and note the answer in `misread`.
        """
        aborted = TXAbort(self.tx)
        few, aborting = len(self._tried) <= limits.FEW_FILES, False

        async def release(name: str) -> None:
            nonlocal aborting
            deadline = trio.current_time() + self._session.timing(name).background_attempt
            if not aborting:
                (result,) = await self._writer.send(name, [TryTXAbort(self.tx)], deadline)
                if not (isinstance(result, TxStatus) and result.phase is Phase.ABORTING):
                    self.misread |= verify and name in self.participants and len(self.participants) > 1
                    return
                if few:
                    self._writer.carry(name, aborted)
                    return
                aborting = not verify  # That file will never vote, so the others need not be asked.
            await self._writer.send(name, [aborted], deadline)

        with suppress(Unavailable, OutcomeUnknown):
            await in_flight(release, list(self._tried))
        self._finish()

    def _finish(self) -> None:
        self._session.disown(self.tx)
        for file in self.participants.values():
            file.close()
