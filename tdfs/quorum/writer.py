"""Getting entries into a file's log at most once: by proposing them, or by forwarding them to a busy file's lead."""

import itertools
from collections.abc import Sequence
from functools import partial
from typing import Protocol

import trio
from msgspec.structs import replace

from tdfs.cluster.view import CONFIG_LOG
from tdfs.contents.edits import Stat
from tdfs.entries import NO_EFFECT, Busy, Entry, LogRequest, Outcome, Phase, Result, TxStatus, grows
from tdfs.errors import OutcomeUnknown, Replaced
from tdfs.net.asking import ask_unless_lagging, gather
from tdfs.net.link import Link
from tdfs.net.messages import Declined, Forward, ForwardReply, Ping, Pong
from tdfs.net.peers import Peers
from tdfs.quorum.pending import PendingRequest
from tdfs.quorum.proposers import FileProposer, FileProposers
from tdfs.runtime.events import Event
from tdfs.runtime.tasks import BackgroundTasks

_AVOIDANCE = 5  # A lead that has wasted some time is passed over for this many times as long.


class ContentsCache(Protocol):
    def store(self, name: str, stat: Stat, data: bytes) -> None: ...


class Writer:
    """Wraps entries in a log request, and sees that request through to a result.

    The writer owns this node's sender ids and serials. A log request keeps its sender and serial however often it is
    sent and by whichever route, so replay applies it at most once (see `tdfs.log.replay`).

    The writer reports a failure as `Unavailable` only if the log request can never apply. If any copy of it might still
    be chosen, the error is `OutcomeUnknown`.
    """

    def __init__(self, peers: Peers, proposers: FileProposers) -> None:
        self._peers = peers
        self._host = peers.host
        self._proposers = proposers
        self._first_sender = peers.host.random.getrandbits(61)
        self._serials = itertools.count(1)
        self._background_tasks = BackgroundTasks(peers.nursery)
        self._avoided_until: dict[Link, float] = {}  # Leads that answer pings but get nothing done.

    async def send(
        self,
        name: str,
        entries: Sequence[Entry],
        deadline: float,
        *,
        chained: bool = False,
        waiting_since: float | None = None,
        time: float | None = None,
        cache: ContentsCache | None = None,
    ) -> tuple[Result, ...]:
        """Return replay's result for each entry, or raise `Unavailable` or `OutcomeUnknown`.

        - With `chained`, replay skips the entries that follow a refused one.
        - With `waiting_since`, the entries wait for a while in the lead's queue if the file is busy and locked.
        - `time` replaces the wall clock as the file's `modified`.
        - `cache` gets the contents of a small file, which a lead sends along when the entries have locked it.
        """
        self._peers.rights.require_writing()
        if self._peers.full_links and self._peers.group(name).seems_full() and name != CONFIG_LOG and grows(entries):
            await _check_space(self._peers, name)
        with self._proposers[name] as file_proposer:
            # Replay remembers one log request for each sender, so requests that overlap in time need a sender each.
            sender = self._first_sender
            while sender in file_proposer.active_senders:
                sender += 1
            carried = self._take_carried(file_proposer, entries) if file_proposer.carried else ()
            time = self._host.wall_clock() if time is None else time
            log_request = LogRequest(
                sender, next(self._serials), 0, self._peers.role, time, chained, (*carried, *entries)
            )
            pending = PendingRequest(log_request)
            file_proposer.active_senders.add(sender)
            try:
                await self._submit(file_proposer, pending, deadline, waiting_since)
                if pending.no_space and not pending.done:
                    await self._withdraw(file_proposer, pending, carried, deadline)
            except Replaced as error:
                if pending.sent:
                    raise OutcomeUnknown(f"the write to {name} may or may not have been done before {error}") from None
                raise
            finally:
                file_proposer.active_senders.discard(sender)

            if pending.results is not None:
                if isinstance(last := pending.results[-1], Busy):
                    file_proposer.collide()
                elif cache is not None and pending.contents is not None and isinstance(last, TxStatus):
                    cache.store(name, last.stat, pending.contents)
                return pending.results[len(carried) :]
            if pending.done:
                self._host.counts[Event.REQUEST_BELOW_HORIZON] += 1
                raise OutcomeUnknown(f"the write to {name} may or may not be done: the file's log has no record of it")
            if pending.sent:
                raise OutcomeUnknown(f"the write to {name} may or may not be done: {file_proposer.group.trouble()}")
            raise file_proposer.group.unavailable(name)

    def busy(self, name: str) -> bool:
        """Whether this node has seen others contend for the file of late."""
        return self._peers.now() < self._proposers[name].busy_until

    def carry(self, name: str, outcome: Outcome) -> bool:
        """Send a transaction's outcome along with the file's next log request, if there is one soon.

        Otherwise a resolver writes it. If others are waiting for the file, write it now, in the background.
        Return whether it waits for a log request.
        """
        file_proposer = self._proposers[name]
        now, timing = self._peers.now(), file_proposer.group.timing
        if now < file_proposer.busy_until:
            self._background_tasks.start(
                (name, outcome), partial(self.send, name, [outcome], now + timing.background_attempt)
            )
            return False
        file_proposer.carried = (outcome, now + timing.carry)
        return True

    def carries(self, name: str, outcome: Outcome) -> bool:
        """Whether the outcome still waits for a log request, so that this node has not written to the file since."""
        carried = self._proposers[name].carried
        return carried is not None and carried[0] == outcome and self._peers.now() < carried[1]

    def _take_carried(self, file_proposer: FileProposer, entries: Sequence[Entry]) -> tuple[Outcome, ...]:
        """Remove and return the outcome that waits for a log request, unless it is stale or among the entries."""
        assert file_proposer.carried
        (outcome, until), file_proposer.carried = file_proposer.carried, None
        return (outcome,) if self._peers.now() < until and outcome not in entries else ()

    async def _submit(
        self, file_proposer: FileProposer, pending: PendingRequest, deadline: float, waiting_since: float | None
    ) -> None:
        """Keep trying until the request is done, finds no space, or time runs out.

        A request for a busy file goes to each member in turn, in the order in which they lead. If the file is not busy,
        or no member gets the request done, this node proposes it.
        """
        while not (pending.done or pending.no_space) and (now := self._peers.now()) < deadline:
            if now < file_proposer.busy_until and file_proposer.knows_recent_slot(now):
                for lead in file_proposer.group.links:
                    await self.forward(file_proposer, lead, pending, deadline, waiting_since)
                    if pending.done:
                        return
            group = file_proposer.group
            if not (group.window.try_enter() or await group.window.enter(deadline, group.timing.round)):
                if not pending.sent:
                    raise group.overloaded(file_proposer.name)
                return
            try:
                await file_proposer.propose(pending, deadline)
            finally:
                group.window.leave()

    async def _withdraw(
        self, file_proposer: FileProposer, pending: PendingRequest, carried: tuple[Outcome, ...], deadline: float
    ) -> None:
        """Raise `NoSpace` once a refused log request can never apply. Return if it has applied, or at the deadline.

        A minority may have accepted the request, so a request with no effect is sent under the same sender and serial.
        Replay applies whichever of the two comes first, and answers the other with the same results.
        """
        error = file_proposer.group.no_space(file_proposer.name)
        self._host.counts[Event.WRITE_WITHDRAWN_FOR_SPACE] += 1
        if not pending.sent:
            raise error
        withdrawal = PendingRequest(replace(pending.log_request, entries=(*carried, NO_EFFECT)), sent=True)
        await self._submit(file_proposer, withdrawal, deadline, None)
        if withdrawal.results and isinstance(last := withdrawal.results[-1], TxStatus) and last.phase is Phase.ABSENT:
            raise error
        if withdrawal.done:
            pending.complete(withdrawal.results)

    async def forward(
        self,
        file_proposer: FileProposer,
        lead: Link,
        pending: PendingRequest,
        deadline: float,
        waiting_since: float | None = None,
    ) -> None:
        """Ask `lead` to propose the request, unless that coordinator seems unfit. `pending.done` shows whether it did.

        The lead is the distinguished proposer of "Paxos Made Simple", section 2.4, but only as a hint: any node may
        still propose the same request.
        """
        group, start = file_proposer.group, trio.current_time()
        self._peers.measure(group.links)
        if lead not in group.links or group.lags(lead):
            self._peers.ping([lead])  # Nothing else would show that the lead is back.
            return
        if start >= deadline or not group.reachable() or start < self._avoided_until.get(lead, start):
            return

        self._peers.check()  # The request must not be marked as sent if no round can start.
        self._host.counts[Event.FORWARDED_TO_LEAD] += 1
        patience = waited = 0.0
        if waiting_since is not None:
            # Keep half of the time back, so that a `Busy` result arrives before the deadline leaves the outcome
            # unknown.
            patience, waited = min(group.timing.longest_queueing, (deadline - start) / 2), start - waiting_since
        request = Forward(pending.mark_sent(file_proposer.chosen), patience, waited, group.round_trip)
        reply = await ask_unless_lagging(self._peers, lead, file_proposer.name, request, deadline, patience)

        now = trio.current_time()
        if isinstance(reply, ForwardReply):
            self._on_forward_reply(file_proposer, pending, reply)
        elif isinstance(reply, Declined) and reply.full:
            pending.no_space = True
        elif group.epoch == file_proposer.group.epoch:
            self._host.counts[Event.LEAD_ABANDONED] += 1
            if not group.lags(lead) and now < deadline:
                self._avoided_until[lead] = now + min(_AVOIDANCE * (now - start), self._host.timing.dead_link)

    def _on_forward_reply(self, file_proposer: FileProposer, pending: PendingRequest, reply: ForwardReply) -> None:
        """Take the results, and decide for how much longer to go through the lead."""
        pending.complete(reply.results)
        pending.contents = reply.contents
        file_proposer.observe(reply.chosen)
        now, timing = trio.current_time(), file_proposer.group.timing
        if reply.busy:
            file_proposer.busy_until = now + timing.shared
        else:
            file_proposer.busy_until = min(file_proposer.busy_until, now + timing.alone)
            file_proposer.outbid(reply.chosen.ballot)


async def _check_space(peers: Peers, name: str) -> None:
    """Raise `NoSpace` if a group that has refused new data would do so again. A ping costs its disks nothing."""
    group = peers.group(name)
    pongs = await gather(peers, group.links, "", Ping(), Pong)
    if group.lacks_space([link for link, pong in pongs.items() if pong.full]):
        raise group.no_space(name)
