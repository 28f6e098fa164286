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
    """Ask the members in turn. When none of them answers, go back to the seeds."""
    timing = peers.host.timing
    turn, failures = peers.host.random.randrange(len(peers.links)), 0
    await trio.sleep(timing.patrol)  # A brief client need not bother.
    with suppress(Replaced):
        while True:
            turn, view = turn + 1, peers.view
            link = peers.links[turn % len(peers.links)]
            answered = await peers.ask(link, "", GetView(), trio.current_time() + timing.poll + timing.round)
            failures = 0 if answered or peers.view is not view else failures + 1
            if failures >= len(peers.links):
                failures = 0
                await _start_over(peers, seeds)
            elif failures:
                await trio.sleep(timing.redial)


async def _start_over(peers: Peers, seeds: Sequence[Address]) -> None:
    with suppress(Unavailable):
        view = (await discover(peers.host, seeds, peers.role, peers.host.timing.round)).view
        if view.cluster_id == peers.view.cluster_id:
            peers.adopt(view)
        elif view.era.base and not any(link.connected for link in peers.links):
            peers.abandon()
