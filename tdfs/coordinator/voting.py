"""Phase two at the acceptor. Replies wait for the disk in `Connection`, on their way out."""

from functools import partial

from tdfs.coordinator.lead import Lead
from tdfs.coordinator.learning import Learning
from tdfs.coordinator.site import Parked, Site
from tdfs.net.messages import Declined, Reply, Voted
from tdfs.paxos import Accept


class Voting:
    def __init__(self, site: Site, learning: Learning, lead: Lead) -> None:
        self._site = site
        self._learning = learning
        self._lead = lead

    def accept(self, name: str, request: Accept) -> Reply | Parked:
        return self._vote(name, request) or partial(self._vote_when_caught_up, name, request)

    def _vote(self, name: str, request: Accept) -> Reply | None:
        reply = self._site.replicas.accept(name, request)
        if isinstance(reply, tuple):
            return Voted(*reply, self._lead.has_waiters(name))
        return reply

    async def _vote_when_caught_up(self, name: str, request: Accept) -> Reply:
        self._site.host.counts["lagged behind an accept"] += 1
        after = request.after
        self._learning.catch_up(name, after.slot)
        await self._site.wait_until(
            name,
            lambda replica: replica.slot >= after.slot or replica.acceptor.value_of(after) is not None,
            self._site.host.timing.round,
        )
        return self._vote(name, request) or Declined()
