"""A coordinator's acceptor: the Paxos rules of `tdfs.paxos.Acceptor`, and what must be true before they apply."""

from functools import partial

import trio

from tdfs import limits
from tdfs.cluster.levels import Feature
from tdfs.cluster.view import CONFIG_LOG, View
from tdfs.coordinator.calls import Parked, awaited
from tdfs.coordinator.consensus.lead import Lead
from tdfs.coordinator.consensus.learner import Learner
from tdfs.coordinator.repair.chunks import ChunkService
from tdfs.coordinator.waiting import ReplicaWaiters
from tdfs.entries import Results, batch_grows, chunks_in_batch, decode_batch
from tdfs.net.asking import gather
from tdfs.net.messages import AcceptReply, Declined, LastAccepted, Ping, Pong, Reply
from tdfs.net.peers import Peers
from tdfs.paxos import Accept, Accepted, FastAccept, FastAccepted, Prepare, Rejected
from tdfs.runtime.events import Event
from tdfs.runtime.host import Host
from tdfs.runtime.meter import Measure
from tdfs.store.disk.quota import Claim, Quota
from tdfs.store.replicas import Replicas


class AcceptorService:
    """Answers `Prepare`, `Accept` and `FastAccept` for every file on this coordinator.

    It accepts a value only if the previous slot is learned here, the value's chunks are on this disk, and the disk has
    room. Each promise and accept goes into the journal in memory. Its reply goes to the connection's `ReplyQueue`,
    which syncs the journal before it sends.

    An `Accept` that has to wait is declined if the view changes meanwhile, because a sealed bucket must accept nothing
    more.
    """

    def __init__(
        self,
        host: Host,
        peers: Peers,
        replicas: Replicas,
        quota: Quota,
        waiters: ReplicaWaiters,
        chunk_service: ChunkService,
        learner: Learner,
        lead: Lead,
    ) -> None:
        self._host = host
        self._peers = peers
        self._replicas = replicas
        self._quota = quota
        self._waiters = waiters
        self._chunk_service = chunk_service
        self._learner = learner
        self._lead = lead

    def prepare(self, name: str, request: Prepare, level: int) -> Reply:
        """`level` is the newest that the proposer understands."""
        if self._no_room_for_a_row(name):
            return self._refuse()
        if level < Feature.FAST_ROUNDS.level and (accepted := self._replicas[name].acceptor.accepted) and accepted.fast:
            return Declined()  # That proposer would take it for a classic proposal. The slot is learned soon.
        reply = self._replicas.prepare(name, request)
        self._host.counts[Event.BALLOT_REJECTED] += isinstance(reply, Rejected)
        return reply

    def fast_accept(self, name: str, request: FastAccept) -> Reply:
        """Never wait: a value that cannot be taken at once comes again in an `Accept`."""
        if (self._peers.full_links or not self._quota.ample()) and self._no_room_for(name, request.value):
            return self.prepare(name, Prepare(request.ballot), Feature.FAST_ROUNDS.level)
        reply = self._replicas.fast_accept(name, request)
        if isinstance(reply, tuple):
            return self._accepted(name, *reply)
        self._host.counts[Event.BALLOT_REJECTED] += isinstance(reply, Rejected)
        return reply

    def accept(self, name: str, request: Accept) -> Reply | Parked:
        if self._peers.full_links and self._peers.group(name).seems_full() and not self._quota.full:
            return partial(self._accept_after_asking_for_space, name, request, self._peers.view)
        return self._accept(name, request)

    async def _accept_after_asking_for_space(self, name: str, request: Accept, view: View) -> Reply:
        """The peers were full when they last said. They may have room again, so ask them before refusing the value."""
        peers = self._peers
        await gather(peers, peers.group(name).links, "", Ping(), Pong)
        if peers.view is not view:
            return Declined()  # The bucket may have been sealed meanwhile.
        return await awaited(self._accept(name, request))

    def _accept(self, name: str, request: Accept) -> Reply | Parked:
        if (self._peers.full_links or not self._quota.ample()) and self._must_decline(name, request):
            self._learner.notice(name, request.after)
            return self._refuse()
        return self._try_accept(name, request) or partial(self._accept_when_caught_up, name, request, self._peers.view)

    def last_accepted(self, name: str) -> LastAccepted:
        acceptor = self._replicas[name].acceptor
        return LastAccepted(acceptor.learned, acceptor.accepted)

    def _no_room_for(self, name: str, value: bytes) -> bool:
        """Whether to refuse the value for lack of space."""
        if name == CONFIG_LOG:
            return False
        # Refuse also if the peers are full. A value that only this member accepted would later be finished, and so
        # forced on them.
        if self._quota.admits(limits.VALUE_COPIES * len(value)) and not self._peers.group(name).seems_full():
            return False
        return batch_grows(decode_batch(value)) or self._no_room_for_a_row(name)

    def _must_decline(self, name: str, request: Accept) -> bool:
        """Whether there is no room for the value. If its proposer insists, it may use most of the reserve."""
        value = request.proposal.value
        if not self._no_room_for(name, value) or self._replicas[name].holds(request.slot, value):
            return False
        if not request.insists:
            return True
        size = len(value)
        return size > limits.SMALL_VALUE_BYTES and not self._quota.admits(limits.VALUE_COPIES * size, Claim.ADOPTED)

    def _no_room_for_a_row(self, name: str) -> bool:
        """Whether the disk has no room for a new file's row. Even a promise leaves a row for ever."""
        return self._quota.exhausted and name != CONFIG_LOG and not self._replicas.knows(name)

    def _refuse(self) -> Declined:
        self._host.counts[Event.REFUSED_FOR_SPACE] += 1
        return Declined(full=True)

    def _try_accept(self, name: str, request: Accept) -> Reply | None:
        """Accept or reject the value. Return None if the previous slot or a chunk is missing here."""
        reply = self._replicas.accept(name, request)
        if isinstance(reply, tuple):
            return self._accepted(name, *reply)
        self._host.counts[Event.BALLOT_REJECTED] += reply is not None
        return reply

    def _accepted(self, name: str, accepted: Accepted | FastAccepted, results: tuple[Results, ...]) -> AcceptReply:
        if meter := self._host.meter:
            meter.observe(Measure.BATCH_ENTRIES, sum(len(its_results or ()) for its_results in results))
        return AcceptReply(accepted, results, self._lead.has_waiters(name))

    async def _accept_when_caught_up(self, name: str, request: Accept, view: View) -> Reply:
        """Fetch the slots and chunks that the value needs, and then try once more."""
        after, timing = request.after, self._peers.group(name).timing
        if self._replicas[name].slot < after.slot:
            self._host.counts[Event.ACCEPT_AHEAD_OF_LOG] += 1
            self._learner.catch_up(name, after.slot)
            await self._waiters.wait_until(
                name,
                lambda replica: replica.slot >= after.slot or replica.acceptor.value_of(after) is not None,
                timing.round,
            )
        if chunks := chunks_in_batch(decode_batch(request.proposal.value)):
            self._host.counts[Event.ACCEPT_LACKED_CHUNKS] += 1
            # The fetch may take far longer than the proposer waits, so it goes on without this request.
            with trio.move_on_after(timing.round / 2):
                await self._chunk_service.obtain_in_background(name, chunks)
        if self._peers.view is not view:
            return Declined()  # The bucket may have been sealed meanwhile.
        return self._try_accept(name, request) or Declined()
