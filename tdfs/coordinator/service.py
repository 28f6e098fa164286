"""The parts of a serving coordinator, and all the wiring between them."""

from functools import partial

from tdfs import limits
from tdfs.cluster.config import InitialMember
from tdfs.cluster.view import CONFIG_LOG
from tdfs.coordinator.consensus.acceptor import AcceptorService
from tdfs.coordinator.consensus.lead import Lead
from tdfs.coordinator.consensus.learner import Learner
from tdfs.coordinator.gc.active import ActiveFileCollector
from tdfs.coordinator.gc.aside import clear_aside
from tdfs.coordinator.gc.idle import IdleFileCollector
from tdfs.coordinator.gc.moved import MovedFileCollector
from tdfs.coordinator.health.disk import SpaceWatch, SpeedWatch
from tdfs.coordinator.health.status import StatusReporter
from tdfs.coordinator.identity import Identity
from tdfs.coordinator.leases.deadlines import DeadlineService
from tdfs.coordinator.leases.expiry import Expiry
from tdfs.coordinator.leases.queues import LockQueues
from tdfs.coordinator.membership.handoff import Handoff
from tdfs.coordinator.membership.planner import Planner
from tdfs.coordinator.membership.rollback import Rollback
from tdfs.coordinator.membership.views import Membership
from tdfs.coordinator.pauses import Pauses
from tdfs.coordinator.reads.answers import ReadService
from tdfs.coordinator.reads.feed import Feed
from tdfs.coordinator.reads.listing import ListService
from tdfs.coordinator.repair.anti_entropy import AntiEntropy
from tdfs.coordinator.repair.catch_up import Copier
from tdfs.coordinator.repair.chunks import ChunkService
from tdfs.coordinator.repair.claims import Claims
from tdfs.coordinator.repair.scrub import Scrubber
from tdfs.coordinator.repair.stalls import Stalls
from tdfs.coordinator.revocations import Revocations
from tdfs.coordinator.server.accepting import Backend
from tdfs.coordinator.server.dispatch import Dispatcher
from tdfs.coordinator.share import Share
from tdfs.coordinator.transactions.locks import Locks
from tdfs.coordinator.transactions.twopc_nodes import TwopcNodes
from tdfs.coordinator.waiting import ReplicaWaiters
from tdfs.quorum.client import QuorumClient
from tdfs.runtime.host import Host
from tdfs.runtime.tasks import BackgroundTasks
from tdfs.store.compaction import Compaction
from tdfs.store.disk.quota import Quota
from tdfs.store.replica import Replica
from tdfs.store.replicas import Replicas
from tdfs.twopc import Resolver


class Service:
    """Builds the parts of a serving coordinator, and connects them. It lasts for as long as the store stays open.

    Each part is handed the parts that it calls, and calls only those that are built before it. A call from the network
    comes down through `server/connection.py` and `server/dispatch.py` to one part. News travels up from the layers
    below by callbacks, which are all set in `start`.
    """

    def __init__(
        self,
        host: Host,
        me: InitialMember,
        identity: Identity,
        replicas: Replicas,
        quota: Quota,
        quorum: QuorumClient,
        rollback: Rollback,
        revocations: Revocations,
    ) -> None:
        self.host = host
        self.identity = identity
        self.replicas = replicas
        self.peers = peers = quorum.peers
        self._quota = quota
        self._rollback = rollback
        self._revocations = revocations
        proposers, reader, writer = quorum.proposers, quorum.reader, quorum.writer

        self.share = share = Share(peers, identity.record.store_id)
        self._waiters = waiters = ReplicaWaiters(replicas)
        self._compaction = compaction = Compaction(host, peers.view.settings, replicas)
        if share.awaits_buckets():
            compaction.expect_readers()
        background_tasks = BackgroundTasks(peers.nursery, limits.FILES_IN_FLIGHT)

        # Repair.
        chunk_service = ChunkService(host, peers, replicas, quota, compaction, share, background_tasks)
        self._stalls = stalls = Stalls(peers, replicas, share)
        copier = Copier(host, peers, replicas, quota, compaction, share, chunk_service, stalls)
        self._anti_entropy = anti_entropy = AntiEntropy(
            host, peers, replicas, quota, compaction, identity, share, copier
        )
        self._scrubber = Scrubber(host, replicas, share, chunk_service)

        # Transactions.
        resolver, twopc_nodes = Resolver(quorum), TwopcNodes(peers.pacer)
        self._locks = locks = Locks(host, peers, replicas, share, background_tasks, resolver, twopc_nodes)

        # Consensus.
        self._learner = learner = Learner(host, peers, proposers, replicas, quota, share, background_tasks, copier)
        self._lead = lead = Lead(
            host, peers, proposers, writer, replicas, quota, share, waiters, background_tasks, locks
        )
        acceptor = AcceptorService(host, peers, replicas, quota, waiters, chunk_service, learner, lead)

        # Reads.
        reads = ReadService(host, peers, replicas, compaction, share, waiters, background_tasks, chunk_service, learner)
        self._feed = feed = Feed(host)
        listings = ListService(replicas, feed, learner, locks, revocations)
        pauses = Pauses(peers)

        # Leases.
        self._leased_names = replicas.tables.leases.by_name
        self._expiry = expiry = Expiry(host, peers, writer, resolver, replicas.tables.leases, share, pauses)
        self._deadlines = deadlines = DeadlineService(host, peers, replicas, expiry)
        self._lock_queues = lock_queues = LockQueues(host, replicas, waiters)

        # Membership.
        self._membership = membership = Membership(host, peers, quorum, quota, identity, share, background_tasks, me)
        self._handoff = handoff = Handoff(
            host, peers, replicas, share, chunk_service, copier, learner, anti_entropy, deadlines
        )
        self._planner = Planner(host, peers, quorum, share)

        # Garbage collection.
        self._active_files = ActiveFileCollector(host, peers, reader, writer, replicas, share)
        self._idle_files = IdleFileCollector(host, peers, writer, replicas, compaction, share)
        self._moved_files = MovedFileCollector(host, peers, replicas, share)

        # Health.
        self._space_watch = SpaceWatch(host, peers, replicas, quota, compaction)
        self._speed_watch = SpeedWatch(host, replicas)
        self.status = status = StatusReporter(
            host, peers, replicas, quota, identity, share, anti_entropy, locks, twopc_nodes
        )

        dispatcher = Dispatcher(
            host=host,
            peers=peers,
            quota=quota,
            compaction=compaction,
            share=share,
            chunk_service=chunk_service,
            learner=learner,
            lead=lead,
            anti_entropy=anti_entropy,
            locks=locks,
            twopc_nodes=twopc_nodes,
            acceptor=acceptor,
            reads=reads,
            listings=listings,
            feed=feed,
            pauses=pauses,
            deadlines=deadlines,
            lock_queues=lock_queues,
            membership=membership,
            handoff=handoff,
            rollback=rollback,
            status=status,
            claims=Claims(peers, replicas, share),
            revocations=revocations,
        )
        self.backend = Backend(dispatcher, peers, replicas, twopc_nodes, share.store_id)

    def start(self, unfinished: list[str]) -> None:
        """Set the callbacks and start the tasks. `unfinished` names the files that recovery found work left on."""
        peers, replicas = self.peers, self.replicas
        peers.before_view = self._membership.sync_view
        peers.after_view.append(self._view_changed)
        replicas.on_change = self._replica_changed
        replicas.on_version = self._version_added
        replicas.database.on_sync = replicas.chunks.on_sync = self._speed_watch.note_sync
        replicas.database.before_write = self._quota.make_room
        self._quota.pending = replicas.pending_disk_bytes

        for name in unfinished:
            self._replica_changed(replicas[name])
        self._space_watch.fit_to_disk()
        for task in (
            partial(replicas.keep_checkpointing, lambda: peers.pacer.timing().checkpoint),
            peers.keep_measuring,
            partial(self._rollback.keep_reporting, peers),
            partial(self._revocations.keep_spreading, peers, self.share.store_id),
            self._compaction.run,
            self._space_watch.run,
            self._speed_watch.run,
            self._idle_files.shrink_deleted,
            self._idle_files.expire_keys,
            self._expiry.run,
            partial(self._deadlines.make_up_for_downtime, self.share.me),
            self._anti_entropy.run,
            self._handoff.run,
            self._membership.keep_own_entry,
            self._membership.follow_level,
            self._planner.run,
            self._moved_files.run,
            self._scrubber.run,
            partial(clear_aside, self.host, peers, self.identity, self.share),
        ):
            peers.nursery.start_soon(task)

    def _replica_changed(self, replica: Replica) -> None:
        """Tell the parts that a replica has accepted or learned a value, or has been removed."""
        self._waiters.changed(replica)
        self._learner.changed(replica)
        self._locks.changed(replica)
        self._lead.changed(replica)
        self._active_files.changed(replica)
        if replica.state.stat.leased or replica.state.waiters or replica.name in self._leased_names:
            self._expiry.changed(replica)
            self._lock_queues.changed(replica)

    def _version_added(self, replica: Replica) -> None:
        """Tell the parts that a file's contents have changed. A version of the configuration log is a view."""
        if replica.name == CONFIG_LOG:
            self._membership.learned(replica)
        else:
            self._feed.changed(replica)

    def _view_changed(self) -> None:
        """Tell the parts of a new view, which is synced already."""
        old_buckets = self.share.buckets
        self.share.update()
        if self.share.buckets - old_buckets:
            self._compaction.expect_readers()
        self._compaction.settings = self.peers.view.settings
        self._waiters.view_changed()
        self._stalls.view_changed()
        self._anti_entropy.view_changed()
        self._locks.view_changed()
        self._lock_queues.view_changed()
        self._rollback.view_changed()
