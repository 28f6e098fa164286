"""A node's own proposer for each file: it runs the rounds, and batches what queues up meanwhile."""

import math
from collections import OrderedDict
from collections.abc import Callable
from typing import Self

import trio
from msgspec.structs import replace

from tdfs import limits
from tdfs.codec import encode
from tdfs.entries import Outcome, Parcel, Results, weight
from tdfs.net.link import Link
from tdfs.net.messages import Declined, Reply, Voted
from tdfs.net.peers import Group, Peers, Round
from tdfs.paxos import START, Ballot, Chosen, Promise, Proposer, Rejected
from tdfs.quorum.notices import Notices
from tdfs.tasks import Signal

_LAST_ROUND = 2**62


class Shipment:
    """A parcel on its way into a log."""

    __slots__ = ("done", "left", "parcel", "results")

    def __init__(self, parcel: Parcel, *, left: bool = False) -> None:
        self.parcel = parcel
        self.left = left  # Until it has left its sender, it is certainly not done.
        self.done = False
        self.results: Results = None

    def depart(self, chosen: Chosen) -> Parcel:
        """The first departure fixes `since` for good."""
        if not self.left:
            self.parcel = replace(self.parcel, since=chosen.slot)
            self.left = True
        return self.parcel

    def arrive(self, results: Results) -> None:
        self.results = results
        self.done = True


class Lanes:
    def __init__(self, peers: Peers) -> None:
        self.peers = peers
        self.notices = Notices(peers)
        self.id = peers.host.random.getrandbits(61)
        self._round = 0
        self._lanes: OrderedDict[str, Lane] = OrderedDict()

    def __getitem__(self, name: str) -> "Lane":
        """Use the lane in a `with` block to keep it across an await."""
        if lane := self._lanes.get(name):
            self._lanes.move_to_end(name)
            return lane
        while len(self._lanes) >= limits.KEPT_BALLOTS and not next(iter(self._lanes.values())).users:
            self._lanes.popitem(last=False)
        lane = self._lanes[name] = Lane(self, name)
        return lane

    def new_ballot(self, epoch: int, above: int) -> Ballot:
        """The random half makes it unique. The clock only guesses at a round that nobody has passed."""
        host = self.peers.host
        # A rival's round is a good guess for other files too, unless it would use up all the rounds.
        self._round = max(self._round + 1, min(max(int(host.wall_clock() * 1e6), above + 1), _LAST_ROUND // 2))
        return Ballot(epoch, min(max(self._round, above + 1), _LAST_ROUND), host.random.getrandbits(61))


class Lane:
    """It has no task. Whoever waits for it runs the next round, for everybody in the queue."""

    def __init__(self, lanes: Lanes, name: str) -> None:
        self.name = name
        self.users = 0
        self.chosen = START
        self.busy_until = -math.inf
        self.streams: set[int] = set()  # Those of this node's senders that have a parcel on its way.
        self.carried: tuple[Outcome, float] | None = None  # Rides in the next parcel, until that time.
        self._lanes = lanes
        self._host = lanes.peers.host
        self._fresh_until = -math.inf
        self._lost_at = -math.inf
        self._rival_round = 0
        self._collisions = 0
        self._no_ops = 0
        self._timeouts = 0
        self._proposer: Proposer | None = None
        self._queue: dict[Shipment, None] = {}
        self._batch: list[Shipment] = []  # Those in the pending value.
        self._in_round = False
        self._round_over = Signal()

    def __enter__(self) -> Self:
        self.users += 1
        return self

    def __exit__(self, *exc_info: object) -> None:
        self.users -= 1

    @property
    def group(self) -> Group:
        return self._lanes.peers.group(self.name)

    def fresh(self, now: float) -> bool:
        """Whether `chosen` is recent enough to be a parcel's `since`."""
        return now < self._fresh_until

    def observe(self, chosen: Chosen) -> None:
        """Take a slot that was the file's latest a moment ago."""
        if chosen.slot >= self.chosen.slot:
            self.chosen = chosen
        self._fresh_until = trio.current_time() + self._host.timing.fresh_slot

    def collide(self) -> None:
        self._collisions += 1
        self._proposer = None
        self.busy_until = trio.current_time() + self._host.timing.busy

    async def propose(self, shipment: Shipment, deadline: float) -> None:
        """Return when the shipment is done, at the deadline, or after a collision."""
        collisions = self._collisions
        self._queue[shipment] = None
        try:
            await self._drive(lambda: shipment.done or self._collisions != collisions, deadline)
        finally:
            self._queue.pop(shipment, None)

    async def finish(self, slot: int, deadline: float) -> None:
        """Get a value chosen for `slot`: the one that may be chosen already, or else a no-op."""
        # A slot that anybody has accepted lies at most one no-op ahead. Do not fill the log to reach another.
        too_many = self._no_ops + 2
        await self._drive(lambda: self.chosen.slot >= slot or self._no_ops >= too_many, deadline)
        self._lanes.notices.hold(self.name, self.chosen)

    async def _drive(self, done: Callable[[], bool], deadline: float) -> None:
        while not done() and (now := trio.current_time()) < deadline:
            if self._in_round:
                with trio.move_on_at(deadline):
                    await self._round_over.wait()
                continue
            self._in_round = True
            try:
                await self._run_round(now, deadline)
            finally:
                self._in_round = False
                self._round_over.notify()

    async def _run_round(self, now: float, deadline: float) -> None:
        group = self.group
        proposer = self._next_proposer(group, now)
        accept = proposer.pending if proposer.prepared else None
        rejections: list[Rejected] = []
        results: tuple[Results, ...] = ()
        declined = False

        def succeeded() -> bool:
            return proposer.prepared if accept is None else proposer.pending is None

        def tally(link: Link, reply: Reply) -> bool:
            nonlocal results, declined
            if isinstance(reply, Voted):
                results = reply.results
                if reply.busy:
                    self.busy_until = now + self._host.timing.busy
                proposer.on_accepted(link.member.store_id, reply.accepted)
            elif isinstance(reply, Promise):
                proposer.on_promise(link.member.store_id, reply)
            elif isinstance(reply, Rejected):
                rejections.append(reply)
            elif isinstance(reply, Declined):
                declined = True
            return succeeded() or bool(rejections)

        batch = self._batch
        with Round(self._lanes.peers, self.name, tally) as round:
            if accept:
                self._lanes.notices.drop(self.name)
            round.send(group.links, accept or proposer.prepare())
            in_time = await round.wait(min(deadline, now + self._host.timing.round * 2**self._timeouts))

        if succeeded():
            self._timeouts = 0
            self.observe(proposer.chosen)
            if accept:
                self._deliver(batch, results)
            elif proposer.pending:
                self._host.counts["adopted a value"] += 1
        elif rejections:
            await self._lose(rejections[0])
        elif declined:
            # Nobody may have the chunks of a value that we adopted. Another majority may not know that value.
            self._host.counts["prepared again"] += 1
            self._proposer = None
            await self._host.back_off()
        elif round.outdated:
            self._host.counts["followed a move"] += 1
        elif in_time:
            await self._host.back_off()
        else:
            # The value may just be large, or the group slow, and sending it ever again would not help.
            self._timeouts = min(self._timeouts + 1, 2)

    def _next_proposer(self, group: Group, now: float) -> Proposer:
        """Return a proposer that has a prepare or an accept to send."""
        proposer = self._proposer
        current = proposer is not None and proposer.prepared and proposer.ballot.epoch == group.epoch
        # With no majority in reach, a prepare finds that out and leaves the parcels certainly not done.
        if not (proposer and current and self.fresh(now) and group.reachable()):
            ballot = self._lanes.new_ballot(group.epoch, self._rival_round)
            proposer = self._proposer = Proposer(ballot, len(group.links), self.chosen)
            self._batch = []
        elif proposer.pending is None:
            self._batch = self._next_batch()
            proposer.propose(encode([shipment.depart(proposer.chosen) for shipment in self._batch]))
        return proposer

    def _next_batch(self) -> list[Shipment]:
        if len(self._queue) == 1:
            return list(self._queue)
        batch: list[Shipment] = []
        size = entries = 0
        for shipment in self._queue:
            size += sum(map(weight, shipment.parcel.entries))
            entries += len(shipment.parcel.entries)
            if batch and (size > limits.BATCH_BYTES or entries > limits.BATCH_ENTRIES):
                break
            batch.append(shipment)
        return batch

    def _deliver(self, batch: list[Shipment], results: tuple[Results, ...]) -> None:
        self._lanes.notices.hold(self.name, self.chosen)
        self._batch = []
        self._no_ops += not results
        # An adopted value has results but no shipments. If it held one of ours, sending it again is free of effect.
        for shipment, its_results in zip(batch, results, strict=False):
            shipment.arrive(its_results)
            self._queue.pop(shipment, None)

    async def _lose(self, rejection: Rejected) -> None:
        """One loss only means that somebody else has written since. Two in a short time are a collision."""
        self._rival_round = rejection.promised.round
        self._proposer = None
        if rejection.learned.slot > self.chosen.slot:
            self.chosen = rejection.learned
        now = trio.current_time()
        lost_before, self._lost_at = self._lost_at, now
        if now - lost_before < self._host.timing.busy:
            self._host.counts["collided"] += 1
            self.collide()
            await self._host.back_off()
