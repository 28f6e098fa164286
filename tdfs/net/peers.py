"""A node's links to the coordinators, and rounds of requests over them."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Self, TypeVar

import trio

from tdfs.alarms import Alarms
from tdfs.cluster.view import View
from tdfs.codec import encode
from tdfs.entries import Role
from tdfs.errors import Unavailable
from tdfs.host import Host
from tdfs.net.greeting import Hello
from tdfs.net.link import Link
from tdfs.net.messages import Call, Gone, Hold, Kept, Ping, PutChunk, Reply, Request
from tdfs.paxos import majority

R = TypeVar("R")

# Takes each reply of a round, and says whether the round has heard enough.
Tally = Callable[[Link, Reply], bool]


class Group:
    """The coordinators of a bucket, in the order in which they act as its lead."""

    __slots__ = ("epoch", "links", "majority")

    def __init__(self, epoch: int, links: Sequence[Link]) -> None:
        self.epoch = epoch
        self.links = links
        self.majority = majority(len(links))

    def reachable(self) -> bool:
        return [link.problem for link in self.links].count(None) >= self.majority

    def heard(self) -> bool:
        """A hint that a majority answers."""
        return sum(not link.silent() for link in self.links) >= self.majority

    def by_health(self) -> list[Link]:
        return sorted(self.links, key=Link.silent)

    def trouble(self) -> str:
        silent = "; ".join(link.trouble() for link in self.links if link.silent())
        return f"no majority of its coordinators answered in time{f' ({silent})' if silent else ''}"

    def unavailable(self, name: str) -> Unavailable:
        return Unavailable(f"{name} is unavailable: {self.trouble()}")


class Peers:
    def __init__(self, host: Host, nursery: trio.Nursery, view: View, role: Role, node: str) -> None:
        self.host = host
        self.nursery = nursery
        self.view = view
        self.role = role
        self.alarms = Alarms(host.timing.tick)
        hello = Hello(role, node, view.cluster_id)
        self.links = [Link(host, nursery, member, hello) for member in view.members]
        self.everyone = Group(view.epoch, self.links)
        self.groups = {
            bucket: Group(bucket.epoch, [self.links[position] for position in bucket.group])
            for bucket in dict.fromkeys(view.buckets)
        }
        self.next_id = itertools.count(1).__next__
        nursery.start_soon(self.alarms.run)

    def group(self, name: str) -> Group:
        """The group of a file. Requests that span files go under the empty name, to everyone."""
        return self.groups[self.view.bucket(name)] if name else self.everyone

    def tell(self, links: Sequence[Link], name: str, request: Request) -> None:
        id = self.next_id()
        message = encode(Call(id, name, self.group(name).epoch, request))
        now = trio.current_time()
        for link in links:
            link.tell(id, message, now)

    def ping(self, links: Sequence[Link]) -> None:
        """Make these owe an answer, so that their silence shows."""
        with Round(self, "", lambda link, reply: True) as round:
            round.send(links, Ping())

    async def ask(self, link: Link, name: str, request: Request, until: float, *, wary: bool = False) -> Reply | None:
        """Put a request that may take a while to one coordinator. If `wary`, leave as soon as it is silent."""
        replies: list[Reply] = []

        def keep(link: Link, reply: Reply) -> bool:
            replies.append(reply)
            return True

        step = self.host.timing.silence / 2 if wary else math.inf
        with Round(self, name, keep) as round:
            round.send([link], request, prompt=False)
            while not await round.wait(min(until, trio.current_time() + step)):
                self.ping([link])
                if trio.current_time() >= until or (wary and link.silent()):
                    break
        return replies[0] if replies else None

    async def have_kept(self, name: str, request: PutChunk | Hold, deadline: float) -> None:
        """Return once a majority of a file's group has the request's chunks on disk, or raise `Unavailable`."""
        group, patience = self.group(name), self.host.timing.round
        keepers: set[Link] = set()
        lacking: set[Link] = set()

        def tally(link: Link, reply: Reply) -> bool:
            if isinstance(reply, Kept | Gone):
                (keepers if isinstance(reply, Kept) else lacking).add(link)
            return len(keepers) >= group.majority

        while True:
            with Round(self, name, tally) as round:
                round.send([link for link in group.links if link not in keepers], request, prompt=False)
                if not await round.wait(min(deadline, trio.current_time() + patience)):
                    self.ping(group.links)
                    patience *= 2
            if len(keepers) >= group.majority:
                return
            await self.host.back_off()
            if len(lacking - keepers) == len(group.links) or trio.current_time() >= deadline:
                cause = (
                    "its chunks are no longer there" if len(lacking - keepers) >= group.majority else group.trouble()
                )
                raise Unavailable(f"the contents for {name} were not stored: {cause}")

    async def ask_in_turn(
        self,
        links: Sequence[Link],
        name: str,
        request: Request,
        until: float,
        kind: type[R],
        gone: set[Link] | None = None,
    ) -> R | None:
        """Return the first reply of a kind. Each link is asked when those before it have failed, or seem stuck."""
        replies: list[R] = []

        def keep(link: Link, reply: Reply) -> bool:
            if isinstance(reply, kind):
                replies.append(reply)
            elif isinstance(reply, Gone) and gone is not None:
                gone.add(link)
            return bool(replies)

        with Round(self, name, keep) as round:
            for link in links:
                round.send([link], request, prompt=False)
                while not await round.wait(min(until, trio.current_time() + self.host.timing.silence)):
                    if trio.current_time() >= until or not link.in_mid_frame():
                        self.ping([link])
                        break
                if replies or trio.current_time() >= until:
                    break
            await round.wait_while_moving(until)
        return replies[0] if replies else None


class Round:
    """Requests about one name to some coordinators, and the wait for enough of their replies."""

    __slots__ = ("_epoch", "_id", "_name", "_over", "_owing", "_peers", "_tally", "_wake")

    def __init__(self, peers: Peers, name: str, tally: Tally) -> None:
        self._peers = peers
        self._name = name
        self._epoch = peers.group(name).epoch
        self._tally = tally
        self._id = peers.next_id()
        self._owing: list[Link] = []
        self._over = False
        self._wake: trio.Event | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        for link in self._owing:
            link.hang_up(self._id)
        del self._tally  # It often refers to this round, and such a cycle would keep the replies in memory.

    def send(self, links: Sequence[Link], request: Request, *, prompt: bool = True) -> None:
        message = encode(Call(self._id, self._name, self._epoch, request))
        now = trio.current_time()
        for link in links:
            if link.call(self._id, message, self, now, prompt=prompt):
                self._owing.append(link)

    def hear(self, link: Link, reply: Reply | None) -> None:
        self._owing.remove(link)
        if reply is not None and not self._over:
            self._over = self._tally(link, reply)
        if self._over or not self._owing:
            self.wake()

    def wake(self) -> None:
        """End the current wait early."""
        if self._wake is not None:
            self._wake.set()

    async def wait(self, until: float) -> bool:
        """Return True once the tally is satisfied or nobody is left to answer, and False on time or a `wake`."""
        if self._owing and not self._over:
            self._wake = trio.Event()
            self._peers.alarms.at(until, self._wake.set)
            await self._wake.wait()
        return self._over or not self._owing

    async def wait_while_moving(self, until: float) -> bool:
        """Wait past `until` for as long as a large frame is under way: asking again would only start it over."""
        while not await self.wait(until):
            now = trio.current_time()
            if now < until or not any(link.in_mid_frame() for link in self._owing):
                return False
            until = now + self._peers.host.timing.silence
        return True
