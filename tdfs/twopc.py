"""Two-phase commit: the commit rule, the resolver that applies it, and the twopc role that runs a resolver.

The client that runs a transaction is its owner. The owner locks every file with `TXStart`. Only then does it write a
vote, `TryTXCommit`, to each file's log. A transaction is committed exactly when every one of its files has voted. That
is a function of the logs, so any number of resolvers agree on it without knowing of each other. A resolver writes the
outcome, `TXCommit` or `TXAbort`, to each file, which frees the file. Twopc nodes, coordinators and clients all run the
same resolver.

This is Paxos Commit (Gray and Lamport, "Consensus on Transaction Commit", section 4): each participant's vote is
decided by consensus, so no single failure blocks the transaction. Here a participant is a file, and its instance of
Paxos is the file's own log. The list of participants is part of the first file's vote, and each other vote names the
first file.

Each coordinator watches the files that a transaction holds there (`coordinator/transactions/`). It names a file to a
twopc node soon after the file has voted, and names one that is only locked once the owner's heartbeats have stopped.
The twopc node calls `Resolver.resolve`. If none does so in time, the coordinator calls it. So a dead owner's
transaction ends like this:

1. If the file has voted, the resolver reads the other files. If all have voted, or one has committed, it writes
   `TXCommit`, whether or not the owner lived to see the commit. If one is aborting or already free, it writes
   `TXAbort`.
2. Otherwise some file, perhaps this one, is locked and has not voted. Reading that proves nothing, since its vote may
   still be on its way. So once a majority of that file's coordinators say that the owner has expired, the resolver
   writes `TryTXAbort` to the file, and the file's log decides the race.
3. If `TryTXAbort` came first, the file can never vote, and the resolver writes `TXAbort`. If the vote came first, it
   stands, and this call or a later one goes back to step 1.

Each file is freed by its own call of `resolve`. Clocks decide only when step 2 starts, so taking a live owner for dead
may abort its transaction, but never splits it.

An optimistic owner writes no `TXStart`. Its vote checks what was read, locks and votes in one entry. A file where such
a transaction is absent may still vote, so step 2 applies to it too. There `TryTXAbort` raises the file's counter. The
owner had read every counter before its first vote left, so its vote there can then never take effect. In step 2 the
resolver asks about expiry at the file that has voted, since the other holds no lock.
"""

import logging
import math
from collections import OrderedDict
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from functools import cached_property, partial

import trio

from tdfs import limits
from tdfs.cluster.address import Address
from tdfs.entries import Outcome, Phase, Role, TryTXAbort, TXCommit, TxStatus, abort_of, is_optimistic
from tdfs.errors import Replaced, Unavailable
from tdfs.log import Lock
from tdfs.net.asking import ask_one
from tdfs.net.discovery import discover
from tdfs.net.link import Link
from tdfs.net.messages import CheckOwner, GetUnresolved, OwnerStatus, Pong, Read, Reply, Settle, Settled, Unresolved
from tdfs.net.peers import Peers
from tdfs.net.round import Round
from tdfs.net.tracking import run_for_each_member
from tdfs.quorum.client import QuorumClient
from tdfs.quorum.reader import STAT
from tdfs.runtime.events import Event
from tdfs.runtime.host import Host
from tdfs.runtime.tasks import BackgroundTasks, background, each

logger = logging.getLogger(__name__)


def may_still_vote(tx: str, phase: Phase) -> bool:
    """Whether a vote may yet take effect in a file that shows this phase. An optimistic vote needs no lock."""
    return phase is Phase.LOCKED or (phase is Phase.ABSENT and is_optimistic(tx))


def verdict(tx: str, phases: Collection[Phase]) -> Outcome | None:
    """The commit rule. Return the outcome that the files' phases show, or None while a file may still vote.

    The phases must have been read after some file was seen to have voted. No vote is sent until every file is locked,
    so a file that shows `ABSENT` has then been freed. There are two ways in which that happens. Either the transaction
    has aborted, or it has committed and been forgotten. A commit is forgotten only once every file has it, and then a
    `TXAbort` changes no file. So a verdict is always safe to write, but a reader must not answer from it: the reader
    reads the file again.

    An optimistic transaction may still vote where it is absent. Its abort therefore comes from `Resolver.shut_out`,
    and never from this rule.
    """
    if Phase.COMMITTED in phases:
        return TXCommit(tx)
    missing = [phase for phase in phases if phase is not Phase.VOTED]
    if not all(may_still_vote(tx, phase) for phase in missing):
        return abort_of(tx)
    return None if missing else TXCommit(tx)


class Findings:
    """What one resolver has found out about one transaction. Losing it costs only the reads to find it out again."""

    def __init__(self) -> None:
        self.outcome: Outcome | None = None
        self.in_doubt: str | None = None  # A file that could still vote when it was last read.
        # The files not yet seen to have voted. None until the first file's vote has listed them.
        self.unseen: list[str] | None = None

    @cached_property
    def reading(self) -> trio.Lock:
        """The calls for the files of a large transaction share one pass over them all. An owner never needs this."""
        return trio.Lock()

    def apply_rule(self, tx: str, phases: Mapping[str, Phase]) -> None:
        """Apply the commit rule to the phases of files that are not `VOTED`. No phases means that all have voted."""
        self.in_doubt = next((file for file in phases if may_still_vote(tx, phases[file])), None)
        self.outcome = self.outcome or verdict(tx, phases.values())
        if self.outcome:
            self.unseen = None


class Resolver:
    """Finds out the outcomes of transactions from their files' logs, and writes them.

    `resolve` is the whole procedure. It is built from `settle`, which writes an outcome that the logs have decided, and
    `shut_out`, which forces a decision. A reader calls only `settle`, so a read never forces an abort.

    A resolver stores nothing, and every entry that it writes is harmless if repeated. So any method may raise
    `Unavailable` or `OutcomeUnknown`, and may then simply be called again, here or on another node.
    """

    def __init__(self, quorum: QuorumClient) -> None:
        self._quorum = quorum
        self._counts = quorum.host.counts
        self._findings: OrderedDict[str, Findings] = OrderedDict()

    async def resolve(self, name: str, deadline: float, *, expire: bool = True, force: bool = False) -> None:
        """Free a locked file if its transaction has an outcome. With `expire`, force an outcome on an expired owner.

        With `force`, every owner counts as expired. The file may still be locked afterwards: the owner may be alive, or
        several files may be in doubt. Callers try again.
        """
        lock = (await self._quorum.reader.latest(name, STAT, deadline)).lock
        if lock is None:
            return
        if self._out_of_reach(lock):  # Coordinators abort it by themselves once its owner has expired.
            if lock.phase is not Phase.LOCKED:
                await self.settle(name, lock, deadline)
            return
        expiring = partial(self._expire, tx=lock.tx, deadline=deadline, force=force)
        if lock.phase is Phase.LOCKED:
            # A file that has not voted does not know the other files. It needs none: without its vote, none commits.
            aborted = self._findings_of(lock.tx).outcome == abort_of(lock.tx)
            if aborted or (expire and await expiring(name, name) is Phase.ABORTING):
                await self._write_outcome(name, abort_of(lock.tx), deadline)
        elif not await self.settle(name, lock, deadline) and expire:
            # This file has voted, but another has not. Make that file vote or abort, and then apply the rule again.
            in_doubt = self._findings_of(lock.tx).in_doubt
            # Coordinators track an owner only where it holds a file, and an optimistic one holds none until it votes.
            held = name if is_optimistic(lock.tx) else in_doubt
            if in_doubt and held and await expiring(in_doubt, held) is not None:
                self._counts[Event.RESOLVER_EXPIRED_FILE] += 1
                await self.settle(name, lock, deadline)

    async def settle(self, name: str, lock: Lock, deadline: float) -> bool:
        """Write the outcome to a file that has voted or is aborting. This never aborts a transaction that could commit.

        Return False if there is no outcome yet: at some moment during this call, another file had not voted.
        """
        if self._out_of_reach(lock):
            self._counts[Event.COORDINATOR_ASKED_TO_SETTLE] += 1
            reply = await self._quorum.reader.from_any(name, 0, Settle(lock.tx), Settled, deadline)
            assert reply
            return reply.done
        outcome = abort_of(lock.tx) if lock.phase is Phase.ABORTING else await self._decide(name, lock, deadline)
        if outcome is None:
            self._counts[Event.RESOLVER_AWAITED_VOTE] += 1
            # A commit that is forgotten looks like an optimistic vote that has not come. But then this file is free.
            return is_optimistic(lock.tx) and (await self._read_phase(lock.tx, deadline, name))[0] is not Phase.VOTED
        if self._quorum.peers.rights.writes:
            await self._write_outcome(name, outcome, deadline)
        else:
            await self._ask_coordinator_to_settle(name, deadline)
        return True

    async def settle_for_another(self, name: str, tx: str, deadline: float) -> bool:
        """Run `settle` for a client that has met this transaction in the file, and may not look at its other files.

        The lock is read here, since the client's word for it could not be trusted.
        """
        lock = (await self._quorum.reader.latest(name, STAT, deadline)).lock
        if lock is None or lock.tx != tx:
            return True
        return lock.phase is not Phase.LOCKED and await self.settle(name, lock, deadline)

    def _out_of_reach(self, lock: Lock) -> bool:
        """Whether this node has a scope, and the transaction is another's. It may then have files anywhere."""
        scope = self._quorum.peers.scope
        return scope is not None and not scope.owns(lock.tx)

    def record(self, outcome: Outcome) -> None:
        """Remember an outcome that is certain, such as the one that an owner has seen for its own transaction."""
        self._findings_of(outcome.tx).outcome = outcome

    async def _decide(self, name: str, lock: Lock, deadline: float) -> Outcome | None:
        """Return the outcome of the transaction that has voted in the file `name`, or None if it has none yet."""
        findings = self._findings_of(lock.tx)
        if findings.outcome is None and findings.in_doubt:  # One read may show that nothing has changed.
            phase, _ = await self._read_phase(lock.tx, deadline, findings.in_doubt)
            if may_still_vote(lock.tx, phase):
                return None
        with trio.move_on_at(deadline):
            async with findings.reading:
                if findings.outcome is None:
                    await self._read_votes(findings, name, lock, deadline)
                return findings.outcome
        raise Unavailable(f"{name} is unavailable: the other files of transaction {lock.tx} did not answer")

    async def _read_votes(self, findings: Findings, name: str, lock: Lock, deadline: float) -> None:
        """Read the transaction's files until one has not voted, or all have, and apply the commit rule.

        The first file's vote lists the others. A vote is dropped only after another file has caused an abort,
        so a file that has voted is not read again.
        """
        if findings.unseen is None:
            first = lock.files[0]
            phase, files = (
                (Phase.VOTED, lock.files) if first == name else await self._read_phase(lock.tx, deadline, first)
            )
            if phase is not Phase.VOTED:
                findings.apply_rule(lock.tx, {first: phase})
                return
            # If the first file's vote was the last one sent, `ReadService` lists no other file, and this is empty.
            findings.unseen = [file for file in files if file not in (name, first)]
        while True:
            # Owners vote in the order of the names, so the last files are the likeliest not to have voted.
            files = tuple(findings.unseen[-limits.FILES_IN_FLIGHT :])
            seen = await each(partial(self._read_phase, lock.tx, deadline), files)
            phases = {file: phase for file, (phase, _) in zip(files, seen, strict=True) if phase is not Phase.VOTED}
            findings.unseen[-limits.FILES_IN_FLIGHT :] = phases
            if phases or not findings.unseen:
                findings.apply_rule(lock.tx, phases)
                return

    async def _read_phase(self, tx: str, deadline: float, name: str) -> tuple[Phase, tuple[str, ...]]:
        """Return the transaction's phase in a file, and the files that its vote there lists."""
        reply = await self._quorum.reader.latest(name, Read(commits=(tx,)), deadline)
        if reply.lock and reply.lock.tx == tx:
            return reply.lock.phase, reply.lock.files
        return Phase.COMMITTED if tx in reply.commits else Phase.ABSENT, ()

    async def _expire(self, name: str, held: str, tx: str, deadline: float, force: bool) -> Phase | None:
        """Shut out the vote of the file `name` if the coordinators of the file `held` count the owner as expired.

        Return the phase that `shut_out` finds, or None for a live owner.
        """
        expired = force or await self._has_expired(held, tx, deadline)
        return await self.shut_out(name, tx, deadline) if expired else None

    async def shut_out(self, name: str, tx: str, deadline: float) -> Phase:
        """Write `TryTXAbort` to keep the file from voting, and return the file's phase then.

        The phase of a file that is shut out is `ABORTING`, or `ABSENT` if the transaction is optimistic. The owner's
        vote may reach the log first, and then the phase is `VOTED`. For an optimistic transaction, call this only once
        some vote has been sent: until then, the owner could still read the raised counter and vote with it.
        """
        (result,) = await self._quorum.writer.send(name, [TryTXAbort(tx)], deadline)
        assert isinstance(result, TxStatus)
        self._counts[Event[f"EXPIRED_LOCK_{result.phase.name}"]] += 1
        if result.phase is Phase.ABORTING:
            self.record(abort_of(tx))
        elif result.phase is Phase.ABSENT and is_optimistic(tx):
            # A forgotten commit is absent too, so this must not replace an outcome that is known.
            findings = self._findings_of(tx)
            findings.outcome = findings.outcome or abort_of(tx)
        return result.phase

    async def _has_expired(self, name: str, tx: str, deadline: float) -> bool:
        """Whether a majority of the file's coordinators say that the owner is silent, or its locks are too old."""
        group = self._quorum.peers.group(name)
        answers: list[bool] = []

        def tally(link: Link, reply: Reply) -> bool:
            if isinstance(reply, OwnerStatus):
                answers.append(reply.expired)
            return max(answers.count(True), answers.count(False)) >= group.majority

        with Round(self._quorum.peers, name, tally) as round:
            round.send(group.links, CheckOwner(tx))
            await round.wait(min(deadline, trio.current_time() + group.timing.round))
        return answers.count(True) >= group.majority

    async def _write_outcome(self, name: str, outcome: Outcome, deadline: float) -> None:
        self._counts[Event.RESOLVER_WROTE_COMMIT if isinstance(outcome, TXCommit) else Event.RESOLVER_WROTE_ABORT] += 1
        logger.debug("writing %s to %r", outcome, name)
        await self._quorum.writer.send(name, [outcome], deadline)

    async def _ask_coordinator_to_settle(self, name: str, deadline: float) -> None:
        """A read-only client cannot write the outcome, so it asks a coordinator to run `settle`."""
        self._counts[Event.COORDINATOR_ASKED_TO_SETTLE] += 1
        await self._quorum.reader.from_any(name, 0, Settle(), Pong, deadline)

    def _findings_of(self, tx: str) -> Findings:
        if tx not in self._findings:
            if len(self._findings) >= limits.KEPT_VERDICTS:
                self._findings.popitem(last=False)
            self._findings[tx] = Findings()
        return self._findings[tx]


async def run_twopc(
    host: Host, seeds: Sequence[Address], node: str, connected: Callable[[Peers], None] = lambda peers: None
) -> None:
    """The twopc role: ask every coordinator for files that need a resolver, and resolve them.

    If the cluster is replaced, connect to its successor. `connected` is called with the peers of each cluster.
    """
    while True:
        try:
            found = await discover(host, seeds, Role.TWOPC, limits.DEFAULT_TIMEOUT)
        except Unavailable as error:
            logger.warning("%s; still trying", error)
            found = await discover(host, seeds, Role.TWOPC, math.inf)
        logger.info("twopc node %s is listening to cluster %s", node, found.view.cluster_id)
        with suppress(Replaced):
            async with background() as nursery:
                quorum = QuorumClient(host, nursery, found, Role.TWOPC, node, seeds)
                connected(quorum.peers)
                background_tasks = BackgroundTasks(nursery, limits.BACKGROUND_TASKS_AT_ONCE)
                await run_for_each_member(quorum.peers, partial(_listen, quorum, Resolver(quorum), background_tasks))


async def _listen(quorum: QuorumClient, resolver: Resolver, background_tasks: BackgroundTasks, link: Link) -> None:
    """Keep one request waiting at a coordinator, and start a resolver for each file that it names."""
    timing = quorum.host.timing

    async def resolve(name: str) -> None:
        await resolver.resolve(name, trio.current_time() + quorum.peers.group(name).timing.background_attempt)

    while True:
        request = GetUnresolved(quorum.host.warnings.texts())
        reply = await ask_one(quorum.peers, link, "", request, trio.current_time() + timing.poll + link.timing.round)
        if isinstance(reply, Unresolved):
            for name in reply.names:
                background_tasks.start(name, partial(resolve, name))
        else:
            await trio.sleep(timing.redial)
