"""Keeping a node's view current while it is idle, so that it outlives every coordinator that it first knew."""

from collections.abc import Sequence
from contextlib import suppress

import trio

from tdfs.cluster.address import Address
from tdfs.errors import Replaced, Unavailable
from tdfs.net.discovery import discover
from tdfs.net.messages import GetView
from tdfs.net.peers import Peers


async def track_views(peers: Peers, seeds: Sequence[Address]) -> None:
    """Ask the members in turn. While a majority is out of reach, the view may be the cause, so try the seeds too."""
    timing = peers.host.timing
    turn, seeds_due_at = peers.host.random.randrange(len(peers.links)), 0.0
    await trio.sleep(timing.patrol)  # A brief client need not bother.
    with suppress(Replaced):
        while True:
            turn, view = turn + 1, peers.view
            link = peers.links[turn % len(peers.links)]
            answered = await peers.ask(link, "", GetView(), trio.current_time() + timing.poll + timing.round)
            if trio.current_time() >= seeds_due_at and not all(it.reachable() for it in peers.groups.values()):
                await _start_over(peers, seeds)
                seeds_due_at = trio.current_time() + timing.round
            if not answered and peers.view is view:
                await trio.sleep(timing.redial)


async def _start_over(peers: Peers, seeds: Sequence[Address]) -> None:
    with suppress(Unavailable):
        view = (await discover(peers.host, seeds, peers.role, peers.host.timing.round)).view
        if view.cluster_id == peers.view.cluster_id:
            peers.adopt(view)
        elif view.era.base and not any(link.connected for link in peers.links):
            peers.abandon()
