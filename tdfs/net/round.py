"""One request to several coordinators, and the ways of waiting for their replies."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Self

import trio

from tdfs.cluster.view import decode_view
from tdfs.codec import Malformed
from tdfs.entries import Role
from tdfs.errors import closed_during_call
from tdfs.limits import Timing
from tdfs.net.group import Group
from tdfs.net.link import Link
from tdfs.net.messages import (
    Announce,
    Redirect,
    Reply,
    Request,
    encode_call,
)
from tdfs.net.peers import Peers
from tdfs.runtime.tasks import Signal

# A tally takes each reply of a round, and returns whether the round has heard enough.
Tally = Callable[[Link, Reply], bool]


class Round:
    """Sends requests about one file to some coordinators, and waits until a `Tally` has heard enough replies.

    Use it in a `with` block, from one task. Leaving the block hangs up on the links that have not replied. Send to each
    link at most once, since all the requests share one id.

    A round belongs to the epoch in which it began. The tally never sees a `Redirect`: the round adopts the view in it,
    and ends if the file's epoch has changed. The caller then finds the round `outdated`, and starts another.
    A caller that must know who has turned its request down sets `hears_redirects`, and its tally then decides.
    """

    __slots__ = (
        "_awaited",
        "_group",
        "_id",
        "_name",
        "_over",
        "_peers",
        "_sent_at",
        "_signal",
        "_tally",
        "hears_redirects",
        "wake",
    )

    def __init__(self, peers: Peers, name: str, tally: Tally, group: Group | None = None) -> None:
        """A caller that has just looked up the file's `group` may pass it, which saves a second lookup."""
        if peers.replaced:
            peers.check()
        self._peers = peers
        self._name = name
        self._group = group or peers.group(name)
        self._tally = tally
        self._id = peers.next_id()
        self._awaited: list[Link] = []  # The links whose reply is still to come.
        self._sent_at = -math.inf  # A round may find nobody to ask, and its waits then end at once.
        self._over = False
        self.hears_redirects = False
        self._signal = Signal()
        self.wake = self._signal.notify  # Calling it ends the current wait early.

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        for link in self._awaited:
            link.hang_up(self._id)
        del self._tally  # A tally often refers to its round, and that cycle would keep the replies in memory.

    def send(self, links: Sequence[Link], request: Request, *, prompt: bool = True) -> None:
        """Queue the request on each link that is not known to be down. `Link` explains `prompt`."""
        message = encode_call(self._id, self._name, self._group.epoch, request)
        now = self._sent_at = self._peers.now()
        for link in links:
            if link.call(self._id, message, self, now, prompt):
                self._awaited.append(link)

    def on_reply(self, link: Link, reply: Reply | None) -> None:
        """Take a link's reply, or None if its connection has failed. Only a `Link` calls this."""
        self._awaited.remove(link)
        if type(reply) is Redirect:
            if reply.number > self._peers.view.number:
                with suppress(Malformed):
                    self._peers.adopt(decode_view(reply.view))
            elif reply.number < self._peers.view.number and self._peers.role is Role.COORDINATOR:
                # That coordinator's view is older. It may know none of today's members, and so have nobody to ask.
                self._peers.tell([link], "", Announce(self._peers.view))
            self._over = self._over or (self._tally(link, reply) if self.hears_redirects else self.outdated)
        elif reply is not None and not self._over:
            self._over = self._tally(link, reply)
        if self._over or not self._awaited:
            self.wake()

    @property
    def outdated(self) -> bool:
        """Whether the file's bucket has moved, or the cluster has been replaced, since the round began."""
        return bool(self._peers.replaced) or self._peers.group(self._name).epoch != self._group.epoch

    def sliced_at(self, count: int) -> float:
        """Return the latest time since which `count` of the awaited links have each sent a slice of a frame."""
        times = sorted(link.sliced_at for link in self._awaited)
        return times[-count] if 0 < count <= len(times) else -math.inf

    async def wait(self, until: float) -> bool:
        """Return True once the tally is satisfied or no more replies can come, and False at `until` or on a `wake`."""
        if self._awaited and not self._over:
            timers = self._peers.timers.at(until, self.wake)
            await self._signal.wait()
            del timers[self.wake]
        if not self._over and self._peers.nursery.cancel_scope.cancel_called:
            # The node is closing. Its own tasks are cancelled here, and any other task gets the error below.
            await trio.lowlevel.checkpoint_if_cancelled()
            raise closed_during_call()
        return self._over or not self._awaited

    async def wait_paced(self, seconds: Callable[[Timing], float], until: float) -> bool:
        """Like `wait`, but for at most `seconds(timing)`.

        The limit is worked out again as the wait goes on, so a long wait shrinks once the stall that made it long is
        over.
        """
        group, start = self._peers.group(self._name), trio.current_time()
        while True:
            now = trio.current_time()
            end, recheck_at = min(until, start + seconds(group.timing)), now + self._peers.host.timing.pace_recheck
            over = await self.wait(max(now, min(end, recheck_at)))
            if over or end <= recheck_at or trio.current_time() < recheck_at:
                return over
            self._peers.measure(group.links)

    async def wait_a_round(self, deadline: float, rounds: int = 1) -> bool:
        """Like `wait`, but return False once it is worth asking again, which is `rounds` rounds after `send`.

        While a majority is silent, the wait goes on until the deadline, since a second copy would only lengthen a
        queue.
        """
        group, start = self._group, self._sent_at
        until = min(deadline, start + rounds * group.timing.round)
        while not await self.wait(until):
            now, timing = trio.current_time(), group.timing
            if now < until or now >= deadline or self.outdated:
                return False
            if now >= start + rounds * timing.round and group.heard():
                return False
            self._peers.ping(group.links)
            until = min(deadline, now + timing.round / 4)
        return True

    async def wait_while_moving(self, until: float) -> bool:
        """Wait past `until` for as long as a large reply is arriving. Asking again would only start it over."""
        while not await self.wait(until):
            now = trio.current_time()
            if now < until or not any(link.in_mid_frame() for link in self._awaited):
                return False
            until = now + self._peers.host.timing.silence
        return True
