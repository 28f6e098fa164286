"""A node's proposer for each file: it runs the Paxos rounds, and batches the requests that queue up meanwhile."""

import math
from collections import OrderedDict
from collections.abc import Callable
from itertools import islice
from typing import Self

import trio
from msgspec.structs import replace

from tdfs import limits
from tdfs.cluster.levels import Feature
from tdfs.cluster.view import CONFIG_LOG
from tdfs.codec import encode
from tdfs.entries import Outcome, Results, Write, grows, weight
from tdfs.limits import Timing
from tdfs.net.group import Group
from tdfs.net.peers import Peers
from tdfs.net.round import Round
from tdfs.paxos import START, Ballot, Chosen, Proposer
from tdfs.quorum.fast import FastRound, connect
from tdfs.quorum.gathering import Gathering
from tdfs.quorum.notices import Notices
from tdfs.quorum.pending import PendingRequest
from tdfs.quorum.replies import Replies
from tdfs.quorum.selective import SelectivePrepare, Shortage
from tdfs.runtime.events import Event
from tdfs.runtime.host import Host
from tdfs.runtime.tasks import Signal

_LAST_ROUND = 2**62  # The largest `Count`.
# The pause after a collision doubles this often. By then, two proposers seldom start within a round of each other.
_MOST_DOUBLINGS = 3


class Ballots:
    """Makes this node's ballots. No two ballots are equal, because each ends in 61 random bits."""

    def __init__(self, host: Host) -> None:
        self._host = host
        self._round = 0

    def current_round(self) -> int:
        """Guess at a round that nobody has passed, from the wall clock. A wrong guess costs only a rejection."""
        return max(self._round, min(int(self._host.wall_clock() * 1e6), _LAST_ROUND // 2))

    def new(self, epoch: int, above: int, head_start: float) -> Ballot:
        """Return a ballot whose round is higher than `above`, and `head_start` seconds ahead of the clock."""
        self._round = self.current_round() + 1
        round = max(self._round + int(head_start * 1e6), above + 1)
        return Ballot(epoch, min(round, _LAST_ROUND), self._host.random.getrandbits(61))


class FileProposers:
    """The proposers of the files that this node has used of late, by name.

    The least recently used proposer is evicted unless it is in use. That costs the file's next write one prepare.
    """

    def __init__(self, peers: Peers) -> None:
        self.notices = Notices(peers)
        self._peers = peers
        self._ballots = Ballots(peers.host)
        self._by_name: OrderedDict[str, FileProposer] = OrderedDict()

    def __getitem__(self, name: str) -> "FileProposer":
        """Return the file's proposer. To keep it from being evicted across an await, use it in a `with` block."""
        if file_proposer := self._by_name.get(name):
            self._by_name.move_to_end(name)
            return file_proposer
        while len(self._by_name) >= limits.KEPT_BALLOTS and not next(iter(self._by_name.values())).users:
            self._by_name.popitem(last=False)
        file_proposer = self._by_name[name] = FileProposer(name, self._peers, self._ballots, self.notices)
        return file_proposer


class FileProposer:
    """Gets this node's log requests for one file chosen, by running `tdfs.paxos.Proposer` over the network.

    It owns the queue of pending requests and the current ballot. The ballot stays prepared between writes, so a
    repeat writer needs one round trip ("Paxos Made Simple", section 3). Without a ballot, it tries a `FastRound`.

    At most one round is under way at a time. There is no task for the rounds: one of the callers that wait runs the
    next round for the whole queue. If that caller is cancelled, another sends the same `Accept` again.
    """

    def __init__(self, name: str, peers: Peers, ballots: Ballots, notices: Notices) -> None:
        self.name = name
        self.users = 0  # The `with` blocks that keep this proposer from being evicted.
        self._peers = peers
        self._host = peers.host
        self._ballots = ballots
        self._notices = notices
        self._view, self._group = peers.view, peers.group(name)

        # What the `Writer` keeps for each file.
        self.active_senders: set[int] = set()  # This node's senders that have a log request on its way.
        self.carried: tuple[Outcome, float] | None = None  # An outcome for the next log request, and when it is stale.

        # The end of the log.
        self.chosen = START  # The latest slot that this node knows to be chosen.
        self._recent_until = -math.inf
        self._no_ops = 0  # How many empty batches this proposer has had chosen.

        # The ballot and its rounds.
        self._proposer: Proposer | None = None  # None makes the next round a prepare, under a new ballot.
        self._served = False  # A value has been chosen under the current ballot.
        self._queue: dict[PendingRequest, None] = {}
        self._batch: list[PendingRequest] = []  # The requests in the value that is in flight.
        self._fast: PendingRequest | None = None  # The one in the ballot's fast proposal, until it is prepared.
        self._in_round = False
        self._round_over = Signal()
        self._shortage: Shortage | None = None
        self._timeouts = 0  # Each recent timeout doubles the wait for the next round.

        # Contention. None of this matters for safety.
        self.busy_until = -math.inf  # Until then, requests are forwarded to the lead.
        self._collisions = 0
        self._losses = 0  # How many ballots in a row were rejected.
        self._lost_at = self._duel_at = self._paused_until = -math.inf
        self._rival_round = 0
        self._outbid_until = -math.inf
        self._head_start = 0.0
        self._gathering: Gathering | None = None  # Only a lead has one.

    def __enter__(self) -> Self:
        self.users += 1
        return self

    def __exit__(self, *exc_info: object) -> None:
        self.users -= 1

    @property
    def group(self) -> Group:
        if self._view is not self._peers.view:
            self._view, self._group = self._peers.view, self._peers.group(self.name)
        return self._group

    def knows_recent_slot(self, now: float) -> bool:
        """Whether `chosen` is recent enough to be a log request's `since`. An old slot may be near the horizon."""
        return now < self._recent_until

    def duelling(self) -> bool:
        """Whether another proposer is at work on the file.

        The time limit is worked out on each call, so a duel of slow rounds is forgotten as soon as rounds are fast
        again.
        """
        return trio.current_time() - self._duel_at < self.group.timing.busy

    def observe(self, chosen: Chosen) -> None:
        """Record a slot that was the file's latest a moment ago."""
        if chosen.slot >= self.chosen.slot:
            self.chosen = chosen
        self._recent_until = self._peers.now() + self._host.timing.fresh_slot

    def mark_busy(self, timing: Timing) -> None:
        self.busy_until = max(self.busy_until, trio.current_time() + timing.busy)

    def collide(self) -> None:
        """Give up the ballot and mark the file as busy. Calls of `propose` return, so that they can try the lead."""
        self._collisions += 1
        self._proposer = None
        self.mark_busy(self.group.timing)

    def outbid(self, rival: Ballot) -> None:
        """If this node prepares again soon, use a ballot above the rival's.

        The note expires, because by then a lead may be serving many other clients with that round.
        """
        self._rival_round = rival.round
        self._outbid_until = max(trio.current_time(), self.busy_until) + self.group.timing.busy

    async def propose(self, pending: PendingRequest, deadline: float, *, as_lead: bool = False) -> None:
        """Queue the request, and return when it is done or finds no space, at the deadline, or after a collision."""
        collisions = self._collisions
        self._head_start = self._host.timing.head_start if as_lead else 0.0
        if not pending.done:
            self.enqueue(pending)
        try:
            await self._drive(lambda: pending.done or pending.no_space or self._collisions != collisions, deadline)
        finally:
            self._queue.pop(pending, None)

    def enqueue(self, pending: PendingRequest) -> None:
        """Give the request the next place in the queue, without starting a round. The caller must then `propose` it."""
        self._queue[pending] = None

    async def finish(self, slot: int, deadline: float) -> None:
        """Get a value chosen for `slot`: the value that may be chosen already, or else a no-op."""
        # A slot that any acceptor has accepted is at most one no-op away. Do not fill the log to reach any other.
        too_many = self._no_ops + 2
        await self._drive(lambda: self.chosen.slot >= slot or self._no_ops >= too_many, deadline)
        self._notices.hold(self.name, self.chosen)

    async def _drive(self, done: Callable[[], bool], deadline: float) -> None:
        """Run rounds, or wait for the rounds that another caller runs, until `done()` or the deadline."""
        while not done() and (now := self._peers.now()) < deadline:
            if self._in_round:
                with trio.move_on_at(deadline):
                    await self._round_over.wait()
                continue
            if now < self._paused_until:
                await trio.sleep_until(min(self._paused_until, deadline))
                continue
            if self._shortage and self.chosen.slot >= self._shortage.slot:
                self._shortage = None
            if self._shortage and self._shortage.holds_back(self.group, now, writing=bool(self._queue)):
                await trio.sleep_until(min(now + self._host.timing.silence, deadline))
                continue
            if self._gathering and self._queue and self._gathering.holds_back(len(self._queue), now):
                # The caller that brings the last request runs the round.
                with trio.move_on_at(min(self._gathering.until, deadline)):
                    await self._round_over.wait()
                continue
            self._in_round = True
            try:
                await self._run_round(now, deadline)
            finally:
                self._in_round = False
                self._round_over.notify()

    async def _run_round(self, now: float, deadline: float) -> None:
        """Send one `Prepare`, `FastAccept` or `Accept` to the group, and act on the replies."""
        if self._proposer is None and self.group.undialled():
            await connect(self._peers, self.group, deadline)
            if (now := self._peers.now()) >= deadline:
                return
        self._peers.check()  # A request must not be marked as sent if no round can start.
        group = self.group
        proposer = self._next_proposer(group, now)
        accept, batch = proposer.in_flight, self._batch
        short_of_space = self._shortage or (self._peers.full_links and group.seems_full())
        replies = Replies(proposer, group, self.knows_recent_slot(now))
        fast = selective = None
        if short_of_space and not accept:
            selective = SelectivePrepare(self._peers, group, replies, self._shortage.failures if self._shortage else 0)
        elif not (accept or proposer.fast):
            fast = self._fast_round(group, replies, now)
        with Round(self._peers, self.name, (fast or selective or replies).tally, group) as round:
            if accept:
                self._notices.drop(self.name)
                # This node's own requests can be refused, but a slot with an adopted value must be finished.
                round.send(group.links, replace(accept, insists=True) if short_of_space and not batch else accept)
            elif fast:
                self._fast = fast.pending
                self._notices.send(self.name)  # The acceptors take the value only for an empty slot.
                log_request = fast.pending.mark_sent(proposer.chosen, proposer.ballot)
                fast.send(round, proposer.fast_accept(encode([log_request])))
            elif selective:
                selective.send(round, proposer.prepare())
            else:
                round.send(group.links, proposer.prepare())
            try:
                in_time = await round.wait_a_round(deadline, 2**self._timeouts)
            finally:
                if selective:
                    selective.count_deferred()
                if self._fast:
                    self._after_fast_round(self._fast, proposer, replies)

        if accept and replies.full and not replies.succeeded():
            self._shortage = self._shortage or Shortage(self._peers, accept.slot)
            self._shortage.failures += 1
        if replies.busy:
            self.mark_busy(group.timing)
        if replies.succeeded():
            self._timeouts = 0
            self.observe(proposer.chosen)
            if accept or replies.fast_chosen:
                self._deliver(batch if accept else self._batch, replies.results)
                if replies.fast_chosen:
                    # The next write is likely to be for another file, and the notice can then share its frame.
                    self._notices.send(self.name)
                elif self._head_start:
                    self._expect_writers(batch, now)
            elif proposer.in_flight and not self._batch:
                self._host.counts[Event.VALUE_ADOPTED] += 1
        elif replies.rival is not None:
            self._note_end_of_log(replies.learned, group)
            self._on_rejected(replies.rival, group.timing)
        elif group.lacks_space(replies.full) and self._refuse(batch if accept else list(self._queue)):
            self._proposer = None
        elif replies.declined:
            # The value may be an adopted one whose chunks nobody has. Another majority may not know of that value.
            self._host.counts[Event.PREPARED_AGAIN] += 1
            self._proposer = None
            await self._host.back_off(group.timing)
        elif round.outdated:
            self._host.counts[Event.MOVE_FOLLOWED] += 1
        elif in_time:  # Every link has answered or failed, and too few have answered.
            await self._host.back_off(group.timing)
        else:
            # The value may just be large, or the group slow, so wait longer before sending it yet again.
            self._timeouts = min(self._timeouts + 1, 2)

    def _fast_round(self, group: Group, replies: Replies, now: float) -> FastRound | None:
        """Return a fast round if one is likely to succeed.

        It takes only a request that is alone in the queue. The replies go unheard if the caller that runs the round is
        cancelled, which would leave any other caller's request in doubt.
        """
        if (
            len(self._queue) == 1
            and now >= self.busy_until
            and not self._head_start
            and self.name != CONFIG_LOG
            and self._peers.view.level >= Feature.FAST_ROUNDS.level
            and group.all_keep_up()
        ):
            (pending,) = self._queue
            if sum(map(weight, pending.log_request.entries)) <= limits.FAST_BYTES:
                return FastRound(self._peers, group, replies, pending)
        return None

    def _after_fast_round(self, pending: PendingRequest, proposer: Proposer, replies: Replies) -> None:
        """Pass on to the request what the promises say. If its value is chosen or adopted, it is the batch."""
        adopted = proposer.in_flight
        assert proposer.fast
        if not replies.fast_chosen:
            pending.note_promise(proposer.ballot, proposer.chosen)
        if proposer.prepared:
            self._host.counts[Event.FAST_ROUND_WON if replies.fast_chosen else Event.FAST_ROUND_MISSED] += 1
            self._fast = None
            if replies.fast_chosen or (adopted and adopted.proposal.value == proposer.fast.value):
                self._batch = [pending]

    def _next_proposer(self, group: Group, now: float) -> Proposer:
        """Return a proposer that has something to send: a new one to prepare, or else one with a value in flight."""
        proposer = self._proposer
        if proposer and self._fast in self._queue and proposer.ballot.epoch == group.epoch:
            return proposer  # Too few have answered its fast round, and only promises of that ballot tell its fate.
        current = proposer is not None and proposer.prepared and proposer.ballot.epoch == group.epoch
        # If no majority is in reach, a prepare finds that out, and the queued requests stay certainly not done.
        if not (proposer and current and self.knows_recent_slot(now) and group.reachable()):
            above = self._rival_round if now < self._outbid_until else 0
            ballot = self._ballots.new(group.epoch, above, self._head_start)
            proposer = self._proposer = Proposer(ballot, len(group.links), self.chosen)
            self._batch, self._fast, self._served = [], None, False
        elif proposer.in_flight is None:
            self._batch = self._next_batch()
            proposer.propose(encode([pending.mark_sent(proposer.chosen) for pending in self._batch]))
        return proposer

    def _next_batch(self) -> list[PendingRequest]:
        """Return the requests from the front of the queue that fit one slot. An empty batch is the no-op."""
        if len(self._queue) == 1:
            return list(self._queue)
        batch: list[PendingRequest] = []
        size = entries = 0
        for pending in islice(self._queue, limits.BATCH_REQUESTS):
            size += sum(map(weight, pending.log_request.entries))
            entries += len(pending.log_request.entries)
            if batch and (size > limits.BATCH_BYTES or entries > limits.BATCH_ENTRIES):
                break
            batch.append(pending)
        return batch

    def _deliver(self, batch: list[PendingRequest], results: tuple[Results, ...]) -> None:
        """The value in flight is chosen: give each request in it its results."""
        self._notices.hold(self.name, self.chosen)
        self._batch, self._served, self._losses = [], True, 0
        self._no_ops += not results
        # An adopted value has results, but its batch here is empty. If that value held one of our requests, the request
        # is proposed again, and replay answers the repeat with the same results.
        for pending, its_results in zip(batch, results, strict=False):
            pending.complete(its_results)
            self._queue.pop(pending, None)

    def _expect_writers(self, answered: list[PendingRequest], round_began: float) -> None:
        """As a lead, count on plain writers to come back. The owners of transactions and locks seldom do."""
        requests = [*answered, *self._queue]
        if len(requests) > 1 and all(type(it.log_request.entries[-1]) is Write for it in requests):
            now, self._gathering = self._peers.now(), self._gathering or Gathering()
            self._gathering.expect(len(requests), now, now - round_began, self.group.timing.hedge)

    def _refuse(self, pending_requests: list[PendingRequest]) -> bool:
        """Take the requests that full disks hold up out of the queue, so that the others can pass.

        Those are the requests that bring new data, and those for which even the prepare was declined. Return whether
        there were any.
        """
        refused = [it for it in pending_requests if not it.done and (grows(it.log_request.entries) or not it.sent)]
        for pending in refused:
            pending.no_space = True
            self._queue.pop(pending, None)
        return bool(refused)

    def _note_end_of_log(self, learned: list[Chosen], group: Group) -> None:
        """Take the latest slot that acceptors have reported. It counts as recent only if a majority has reported."""
        latest = max([self.chosen, *learned], key=lambda chosen: chosen.slot)
        if len(learned) >= group.majority:
            self.observe(latest)
        self.chosen = latest

    def _on_rejected(self, rival: Ballot, timing: Timing) -> None:
        """Drop the rejected ballot, and decide whether this was a collision.

        If the ballot has had a value chosen, the rejection may only mean that another node has written since, and this
        node just prepares again. Any other loss is a duel, and a random pause keeps it from going on for ever ("Paxos
        Made Simple", section 2.4). A rival that is ahead of the clock is a lead, which makes the file busy too.
        """
        now = trio.current_time()
        self._losses = self._losses + 1 if now - self._lost_at < timing.busy else 1
        self._proposer, self._lost_at = None, now
        duel = self._losses > 1 or not self._served
        if duel:
            self._duel_at = now
            longest = timing.backoff * 2 ** min(self._losses, _MOST_DOUBLINGS)
            self._paused_until = now + self._host.random.uniform(0, longest)
            if self._shortage and self.group.seems_full():
                self._shortage.pause(now)
        if duel or rival.round > self._ballots.current_round():
            self._host.counts[Event.PROPOSERS_COLLIDED] += 1
            self.collide()
        self.outbid(rival)
