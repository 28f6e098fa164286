"""Phase two at the acceptor. Replies wait for the disk in `Connection`, on their way out."""

from functools import partial

import trio

from tdfs.coordinator.lead import Lead
from tdfs.coordinator.learning import Learning
from tdfs.coordinator.site import Parked, Site
from tdfs.coordinator.supply import Supply
from tdfs.entries import chunks_in_batch, decode_batch
from tdfs.net.messages import Declined, Reply, Voted
from tdfs.paxos import Accept


class Voting:
    def __init__(self, site: Site, learning: Learning, supply: Supply, lead: Lead) -> None:
        self._site = site
        self._learning = learning
        self._supply = supply
        self._lead = lead

    def accept(self, name: str, request: Accept) -> Reply | Parked:
        return self._vote(name, request) or partial(self._vote_when_caught_up, name, request)

    def _vote(self, name: str, request: Accept) -> Reply | None:
        reply = self._site.replicas.accept(name, request)
        if isinstance(reply, tuple):
            return Voted(*reply, self._lead.has_waiters(name))
        return reply

    async def _vote_when_caught_up(self, name: str, request: Accept) -> Reply:
        site, after = self._site, request.after
        if site.replicas[name].slot < after.slot:
            site.host.counts["lagged behind an accept"] += 1
            self._learning.catch_up(name, after.slot)
            await site.wait_until(
                name,
                lambda replica: replica.slot >= after.slot or replica.acceptor.value_of(after) is not None,
                site.host.timing.round,
            )
        if chunks := chunks_in_batch(decode_batch(request.proposal.value)):
            site.host.counts["lacked the chunks of an accept"] += 1
            with trio.move_on_after(site.host.timing.round / 2):  # What has come by then stays for the next try.
                await self._supply.obtain(name, chunks)
        return self._vote(name, request) or Declined()
