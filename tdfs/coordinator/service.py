"""A serving coordinator: its parts, and which of them takes which request."""

from functools import partial

from tdfs.coordinator.feed import Feed
from tdfs.coordinator.janitor import Janitor
from tdfs.coordinator.lead import Lead
from tdfs.coordinator.learning import Learning
from tdfs.coordinator.locks import Locks
from tdfs.coordinator.reading import Reading
from tdfs.coordinator.site import Parked, Site
from tdfs.coordinator.supply import Supply
from tdfs.coordinator.sweeper import Sweeper
from tdfs.coordinator.voting import Voting
from tdfs.coordinator.watchers import Watchers
from tdfs.net import messages
from tdfs.net.messages import Call, Reply
from tdfs.paxos import Accept, Chosen, Prepare
from tdfs.store.replica import Replica
from tdfs.twopc import Resolver


class Service:
    def __init__(self, site: Site) -> None:
        self.site = site
        self.lock_timeout = site.config.lock_timeout
        self.watchers = Watchers(site.host.timing)
        self.parked_bytes = 0
        self._supply = Supply(site)
        self._feed = Feed(site.host)
        self._learning = Learning(site, self._supply)
        self._locks = Locks(site, Resolver(site.access), self.watchers, self.lock_timeout)
        self._lead = Lead(site, self._locks)
        self._voting = Voting(site, self._learning, self._supply, self._lead)
        self._reading = Reading(site, self._learning, self._supply)
        self._janitor = Janitor(site)

    def start(self, unfinished: list[str]) -> None:
        site = self.site
        site.replicas.on_change = self._changed
        site.replicas.on_version = self._feed.changed
        for name in unfinished:
            self._changed(site.replicas[name])
        site.peers.nursery.start_soon(site.replicas.keep_folding, site.host.timing.fold)
        sweeper = Sweeper(site)
        for task in (site.compaction.run, sweeper.sweep_deleted, sweeper.sweep_keys):
            site.peers.nursery.start_soon(task)
        groups = [group.links for group in site.peers.groups.values() if site.me in group.links]
        for link in dict.fromkeys(link for links in groups for link in links if link is not site.me):
            site.peers.nursery.start_soon(self._learning.follow, link)

    def _changed(self, replica: Replica) -> None:
        self.site.changed(replica)
        self._learning.changed(replica)
        self._locks.changed(replica)
        self._lead.changed(replica)
        self._janitor.changed(replica)

    def handle(self, call: Call, caller: str) -> Reply | Parked | None:
        name, request = call.name, call.request
        group = self.site.peers.group(name)
        if call.epoch != group.epoch or self.site.me not in group.links:
            return messages.Redirect(self.site.peers.view)
        match request:
            case Accept():
                return self._voting.accept(name, request)
            case messages.Read() | messages.ReadAt() | messages.MapAt() | messages.History() | messages.Fetch():
                return self._reading.read(name, request)
            case Chosen():
                self._learning.notice(name, request)
                return None
            case Prepare():
                return self.site.replicas.prepare(name, request)
            case messages.HandOver():
                return partial(self._lead.take, name, request, caller)
            case messages.Poll():
                return self._reading.poll(name, request)
            case messages.GetImage():
                return self._reading.image(name)
            case messages.GetKeys():
                return self._reading.keys(name, request)
            case messages.PutChunk():
                return partial(self._supply.bounded, partial(self._supply.put, request))
            case messages.GetChunk():
                return partial(self._supply.bounded, partial(self._supply.get, name, request))
            case messages.Hold():
                return self._supply.hold(name, request)
            case messages.Scan():
                return partial(self._feed.scan, request)
            case messages.Lease():
                return messages.Leased(self._locks.expired(request.tx))
            case messages.List():
                return self._reading.list(request)
            case messages.Survey():
                return partial(self._learning.survey, request, caller)
            case messages.Heartbeat():
                self._locks.heartbeat(request.txs)
                return None
            case messages.Watch():
                return partial(self.watchers.watch, caller)
            case messages.Status():
                return messages.Report(self.watchers.nodes(), len(self.site.replicas), len(self._locks))
            case messages.Ping():
                return messages.Pong()
