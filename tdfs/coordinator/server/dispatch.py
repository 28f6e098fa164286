"""Routing each call to the part of the coordinator that answers it."""

from functools import partial

from tdfs.cluster.view import View
from tdfs.coordinator.calls import Caller, Parked, awaited
from tdfs.coordinator.consensus.acceptor import AcceptorService
from tdfs.coordinator.consensus.lead import Lead
from tdfs.coordinator.consensus.learner import Learner
from tdfs.coordinator.health.status import StatusReporter
from tdfs.coordinator.leases.deadlines import DeadlineService
from tdfs.coordinator.leases.queues import LockQueues
from tdfs.coordinator.membership.handoff import Handoff
from tdfs.coordinator.membership.rollback import Rollback
from tdfs.coordinator.membership.views import Membership
from tdfs.coordinator.pauses import Pauses
from tdfs.coordinator.reads.answers import ReadService
from tdfs.coordinator.reads.feed import Feed
from tdfs.coordinator.reads.listing import ListService
from tdfs.coordinator.repair.anti_entropy import AntiEntropy
from tdfs.coordinator.repair.chunks import ChunkService
from tdfs.coordinator.repair.claims import Claims
from tdfs.coordinator.revocations import Revocations
from tdfs.coordinator.server.admission import Ruling, rule
from tdfs.coordinator.server.restricted import RestrictedService
from tdfs.coordinator.share import Share
from tdfs.coordinator.transactions.locks import Locks
from tdfs.coordinator.transactions.twopc_nodes import TwopcNodes
from tdfs.entries import Role
from tdfs.net import messages
from tdfs.net.messages import Call, Reply
from tdfs.net.peers import Peers
from tdfs.paxos import Accept, Chosen, FastAccept, Prepare
from tdfs.runtime.events import Event
from tdfs.runtime.host import Host
from tdfs.store.compaction import Compaction
from tdfs.store.disk.quota import Quota


class Dispatcher:
    """Applies the rules of admission to a call, and passes it to the part that answers it. It has no state.

    No await lies between the admission of a call and its handler, so the handler starts in the view that admitted it.
    A handler that parks must check the view again before it accepts anything.
    """

    def __init__(
        self,
        *,
        host: Host,
        peers: Peers,
        quota: Quota,
        compaction: Compaction,
        share: Share,
        chunk_service: ChunkService,
        learner: Learner,
        lead: Lead,
        anti_entropy: AntiEntropy,
        locks: Locks,
        twopc_nodes: TwopcNodes,
        acceptor: AcceptorService,
        reads: ReadService,
        listings: ListService,
        feed: Feed,
        pauses: Pauses,
        deadlines: DeadlineService,
        lock_queues: LockQueues,
        membership: Membership,
        handoff: Handoff,
        rollback: Rollback,
        status: StatusReporter,
        claims: Claims,
        revocations: Revocations,
    ) -> None:
        self._host = host
        self._peers = peers
        self._quota = quota
        self._compaction = compaction
        self._share = share
        self._chunk_service = chunk_service
        self._learner = learner
        self._lead = lead
        self._anti_entropy = anti_entropy
        self._locks = locks
        self._twopc_nodes = twopc_nodes
        self._acceptor = acceptor
        self._reads = reads
        self._listings = listings
        self._feed = feed
        self._pauses = pauses
        self._deadlines = deadlines
        self._lock_queues = lock_queues
        self._membership = membership
        self._handoff = handoff
        self._rollback = rollback
        self._status = status
        self._claims = claims
        self._revocations = revocations
        self._restricted = RestrictedService(host, claims, chunk_service)

    def handle(self, call: Call, caller: Caller, *, may_pause: bool = True) -> Reply | Parked | None:
        """Return the reply, a function to await for it if the call must wait, or None if the call gets no reply."""
        ruling = rule(self._peers.view, self._share, call, caller)
        if ruling is Ruling.TAKE:
            if self._pauses.active and may_pause and self._is_paused(call, caller):
                return partial(self._handle_after_pause, call, caller)
            if caller.scope and call.name:
                return self._restricted.serve(call, caller.scope, lambda it: self._about_a_file(it, caller))
            return self._about_a_file(call, caller) if call.name else self._about_the_node(call, caller)
        if ruling is Ruling.DENY:
            self._host.counts[Event.REQUEST_DENIED] += 1
            return messages.Denied()
        if isinstance(call.request, Chosen):
            return None
        if ruling is Ruling.WAIT:
            return partial(self._handle_in_next_view, self._peers.view, call, caller)
        return self._membership.redirect()

    async def _handle_in_next_view(self, view: View, call: Call, caller: Caller) -> Reply:
        self._host.counts[Event.HELD_FOR_NEXT_VIEW] += 1
        if call.epoch > (view.bucket(call.name).epoch if call.name else view.number):
            self._membership.refresh()
        if not await self._peers.wait_for_next_view(view, self._peers.group(call.name).timing.round / 2):
            return self._membership.redirect()
        return await awaited(self.handle(call, caller))

    def _is_paused(self, call: Call, caller: Caller) -> bool:
        """Only clients are held up. A lead must finish what it has begun, and a resolver must write outcomes."""
        writes = caller.role is Role.CLIENT and isinstance(call.request, Accept | FastAccept | messages.Forward)
        return writes and self._pauses.holds_up(call.name, caller)

    async def _handle_after_pause(self, call: Call, caller: Caller) -> Reply:
        self._host.counts[Event.WRITE_PAUSED] += 1
        if isinstance(call.request, Accept):
            self._learner.notice(call.name, call.request.after)
        await self._pauses.wait(call.name)
        return await awaited(self.handle(call, caller, may_pause=False))

    def _about_a_file(self, call: Call, caller: Caller) -> Reply | Parked | None:
        name = call.name
        match request := call.request:
            case Accept():
                return self._acceptor.accept(name, request)
            case messages.Read() | messages.ReadAt() | messages.GetExtents() | messages.History() | messages.Fetch():
                return self._reads.read(name, request)
            case Chosen():
                self._learner.notice(name, request)
                return None
            case FastAccept():
                return self._acceptor.fast_accept(name, request)
            case Prepare():
                return self._acceptor.prepare(name, request, caller.level)
            case messages.Forward():
                return partial(self._lead.serve, name, request, caller)
            case messages.Poll():
                return self._reads.poll(name, request, call.epoch)
            case messages.GetSnapshot():
                return self._reads.snapshot(name, request)
            case messages.GetKeys():
                return self._reads.read(name, request)
            case messages.GetAccepted():
                return self._acceptor.last_accepted(name)
            case messages.PutChunk():
                return partial(self._chunk_service.bounded, partial(self._chunk_service.put, request))
            case messages.GetChunk():
                return partial(self._chunk_service.bounded, partial(self._chunk_service.get, name, request))
            case messages.RenewPins():
                return self._chunk_service.renew_pins(name, request)
            case messages.CheckOwner():
                return messages.OwnerStatus(self._locks.expired(request.tx))
            case messages.Settle():
                return partial(self._locks.settle, name, request.tx)
            case messages.AwaitLock():
                return partial(self._lock_queues.await_lock, name, request)
            case messages.GetQueue():
                return partial(self._lock_queues.queue, name, request)
        raise AssertionError(request)

    def _pong(self, ping: messages.Ping, caller: Caller) -> messages.Pong:
        peers, mark = self._peers, None
        if ping.lineage and caller.rights.administers:
            mark = self._rollback.hear(ping.lineage, peers.view)
            if (position := peers.view.position(ping.lineage.store_id)) is not None:
                peers.links[position].note_incoming_request(ping.stall)
        return messages.Pong(peers.pacer.stalls.value, mark, self._quota.full)

    def _about_the_node(self, call: Call, caller: Caller) -> Reply | Parked | None:
        view = self._peers.view
        match request := call.request:
            case messages.Ping():
                return self._pong(request, caller)
            case messages.Heartbeat():
                self._locks.heartbeat(request.txs, caller.node)
                return None
            case messages.GetUnresolved():
                return partial(self._twopc_nodes.unresolved, caller.node, request.warnings, caller.version)
            case messages.PollPrefix():
                return partial(self._feed.poll, request, caller.scope)
            case messages.List() | messages.PinHistory() if self._listings.would_miss_data(request, caller):
                self._host.counts[Event.REQUEST_DENIED] += 1
                return messages.Denied()
            case messages.List():
                return self._listings.list(request, caller)
            case messages.ListPast():
                return self._listings.list_past(request, caller.scope)
            case messages.ListUnsettled():
                return self._listings.list_unsettled(request, caller.scope)
            case messages.PauseWrites():
                return self._pauses.pause(request, caller)
            case messages.RenewLeases():
                return self._deadlines.renew(request)
            case messages.CheckLeases():
                return self._deadlines.check(request)
            case messages.ListDeadlines():
                return partial(self._deadlines.list_deadlines, request)
            case messages.ListChanges():
                return partial(self._anti_entropy.list_changes, view, request)
            case messages.GetView():
                return partial(self._membership.next_view, view)
            case messages.Announce():
                self._peers.adopt(request.view)
                return None
            case messages.GetProgress():
                return messages.ProgressReply(self._anti_entropy.caught_up(), view.level)
            case messages.ListMoving():
                return self._handoff.list_moving(request)
            case messages.AwaitHandoff():
                return partial(self._handoff.wait_until_done, view)
            case messages.PinHistory():
                self._compaction.pin_history(request.id)
                return messages.Pong()
            case messages.Status():
                return self._status.report(caller.scope)
            case messages.Vouch():
                return self._claims.vouch(request)
            case messages.Revoke():
                return self._revocations.answer(request)
        raise AssertionError(request)
