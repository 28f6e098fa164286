"""What a coordinator says of its own state: to `tdfs status`, and to a monitor."""

import trio

from tdfs import limits
from tdfs.cluster.levels import VERSION
from tdfs.cluster.placement import misplaced
from tdfs.cluster.scope import Scope
from tdfs.coordinator.identity import Identity
from tdfs.coordinator.repair.anti_entropy import AntiEntropy
from tdfs.coordinator.share import Share
from tdfs.coordinator.transactions.locks import Locks
from tdfs.coordinator.transactions.twopc_nodes import TwopcNodes
from tdfs.net.handshake import NO_ANSWER
from tdfs.net.link import Link
from tdfs.net.messages import StatusReply
from tdfs.net.peers import Peers
from tdfs.runtime.events import Event
from tdfs.runtime.host import Host
from tdfs.store.disk.quota import Quota
from tdfs.store.replicas import Replicas


def _in_touch(link: Link) -> bool:
    """Whether a peer still answers, however slowly.

    A slow disk may keep it silent for longer than its connection lasts.
    """
    longest = max(link.timing.dead_link, 2 * link.timing.slowest)
    return link.problem in (None, NO_ANSWER) and trio.current_time() - link.heard_at <= longest


class StatusReporter:
    """Gathers this coordinator's figures from its other parts. It keeps no state."""

    def __init__(
        self,
        host: Host,
        peers: Peers,
        replicas: Replicas,
        quota: Quota,
        identity: Identity,
        share: Share,
        anti_entropy: AntiEntropy,
        locks: Locks,
        twopc_nodes: TwopcNodes,
    ) -> None:
        self._host = host
        self._peers = peers
        self._replicas = replicas
        self._quota = quota
        self._identity = identity
        self._share = share
        self._anti_entropy = anti_entropy
        self._locks = locks
        self._twopc_nodes = twopc_nodes

    def report(self, scope: Scope | None = None) -> StatusReply:
        """A caller with a scope gets no warnings, since one may name any file."""
        database, free = self._identity.directory.space()
        copied = sum(
            self._host.counts[event] for event in (Event.SLOTS_FETCHED, Event.CHUNK_FETCHED, Event.SNAPSHOT_INSTALLED)
        )
        in_touch = [link for link in self._peers.links if _in_touch(link)]
        return StatusReply(
            twopc=self._twopc_nodes.nodes(),
            files=self._replicas.count_existing(),
            locks=len(self._locks),
            lag=self._anti_entropy.lag(),
            used_bytes=database + max(self._replicas.chunks.size, 0),
            free_bytes=free,
            copied=copied,
            transactions=self._locks.transactions(scope),
            warnings=() if scope else self._host.warnings.texts(),
            twopc_warnings=() if scope else self._twopc_nodes.warnings(),
            in_touch=tuple(link.member.store_id for link in in_touch),
            stalling=tuple(it.member.store_id for it in in_touch if it.round_trips.value >= limits.STALLING_PEER),
            version=VERSION,
            level=self._host.level,
            cluster_level=self._peers.view.level,
            twopc_versions=self._twopc_nodes.versions(),
            leased=len(self._replicas.tables.leases.by_name),
        )

    def gauges(self) -> dict[str, float]:
        report, peers, quota = self.report(), self._peers, self._quota
        return {
            "files": report.files,
            "locked_files": report.locks,
            "leased_files": report.leased,
            "lag_seconds": report.lag,
            "disk_used_bytes": report.used_bytes,
            "disk_free_bytes": report.free_bytes,
            "disk_writable_bytes": max(quota.available - quota.reserve, 0),
            "disk_pressure": quota.pressure,
            "oldest_transaction_seconds": max((it.age for it in report.transactions), default=0.0),
            "members": len(peers.links),
            "unreachable_members": sum(link.problem is not None for link in peers.links),
            "buckets_to_move": len(misplaced(peers.view)),
            "view": peers.view.number,
            "level": peers.view.level,
        }

    def problem(self) -> str | None:
        """Return why `/health` should fail, or None."""
        peers, me = self._peers, self._share.me
        if me is None:
            return "it has been removed from the cluster"
        for group in peers.groups.values():
            if me in group.links and not group.reachable():
                return f"some of its files are unavailable: {group.trouble()}"
        lag = self._anti_entropy.lag()
        return f"it has been catching up for {lag:.0f} s" if lag > limits.HEALTHY_LAG else None
