"""What all the parts of a serving coordinator work with."""

from collections.abc import Awaitable, Callable

import trio

from tdfs.cluster.config import ClusterConfig
from tdfs.net.messages import Reply
from tdfs.quorum.access import Access
from tdfs.store.compaction import Compaction
from tdfs.store.replica import Replica
from tdfs.store.replicas import Replicas
from tdfs.tasks import Chores, Signal

# A request that cannot be answered at once is parked: it gets a task, which runs this.
Parked = Callable[[], Awaitable[Reply]]


class Site:
    def __init__(self, access: Access, replicas: Replicas, config: ClusterConfig, name: str) -> None:
        self.access = access
        self.replicas = replicas
        self.config = config
        self.compaction = Compaction(access.host, config, replicas)
        self.host = access.host
        self.peers = access.peers
        self.chores = Chores(access.peers.nursery)
        self.me = next(link for link in access.peers.links if link.member.name == name)
        self._waiting: dict[str, Signal] = {}

    def rank(self, name: str) -> int:
        """Our place in the file's group. Work that any member could do falls to them in this order."""
        return self.peers.group(name).links.index(self.me)

    def chore_deadline(self) -> float:
        return trio.current_time() + self.host.timing.chore

    def changed(self, replica: Replica) -> None:
        if replica.name in self._waiting:
            self._waiting[replica.name].notify()

    async def wait_until(self, name: str, condition: Callable[[Replica], bool], seconds: float) -> bool:
        with trio.move_on_after(seconds):
            while not condition(self.replicas[name]):
                signal = self._waiting.setdefault(name, Signal())
                try:
                    await signal.wait()
                finally:
                    if not signal and self._waiting.get(name) is signal:
                        del self._waiting[name]
        return condition(self.replicas[name])

    async def wait_for_slot(self, name: str, slot: int, seconds: float) -> bool:
        return await self.wait_until(name, lambda replica: replica.slot >= slot, seconds)
