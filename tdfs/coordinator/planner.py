"""Proposing the next view: a step toward the placement, a member to strike off, or one to do without.

The roster's group does this, the first of it that answers going first. The roster's log settles any race.
"""

import math
from contextlib import suppress

import trio

from tdfs.cluster.changes import stepped, struck_off, with_member
from tdfs.cluster.placement import misplaced
from tdfs.cluster.view import ROSTER, Duty, View
from tdfs.coordinator.site import Site
from tdfs.errors import OutcomeUnknown, Unavailable
from tdfs.net.messages import Progress, Progressed
from tdfs.quorum.roster import propose


class Planner:
    def __init__(self, site: Site) -> None:
        self._site = site
        self._peers = site.peers
        self._timing = site.host.timing
        self._down_since: dict[str, float] = {}

    async def run(self) -> None:
        while True:
            view = self._peers.view
            if self._site.rank(ROSTER) == math.inf:
                self._down_since.clear()
                await self._peers.outlast(view)
            elif view.moving:
                await self._peers.outlast(view)
            elif not await self._peers.outlast(view, self._pause(view)):
                with suppress(Unavailable, OutcomeUnknown):
                    await self._plan(view)

    def _pause(self, view: View) -> float:
        if not misplaced(view) and struck_off(view) is view:
            return min(self._timing.poll, view.settings.heal_after)
        before_us = self._peers.group(ROSTER).links[: int(self._site.rank(ROSTER))]
        return self._timing.step + self._timing.stalled_step * sum(not link.silent() for link in before_us)

    async def _plan(self, view: View) -> None:
        replies = await self._peers.gather(self._peers.links, "", Progress(), Progressed)
        if view is not self._peers.view:
            return
        level = {link.member.store_id: set(reply.level) for link, reply in replies.items()}
        for new in (self._without_the_dead(view, set(level)), struck_off(view), stepped(view, level)):
            if new is not view:
                await propose(self._site.access, view, new, self._site.chore_deadline())
                return
        await self._peers.outlast(view, self._timing.patrol)

    def _without_the_dead(self, view: View, up: set[str]) -> View:
        now = trio.current_time()
        active = [member.store_id for member in view.members if member.duty is Duty.ACTIVE]
        self._down_since = {store: self._down_since.get(store, now) for store in active if store not in up}
        if len(up.intersection(active)) >= view.per_file:
            for store, since in self._down_since.items():
                if now - since >= view.settings.heal_after:
                    self._site.host.counts["gave up on a member"] += 1
                    return with_member(view, store, duty=Duty.AWAY)
        return view
