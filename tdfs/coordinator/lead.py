"""The lead proposer: it batches the parcels of a busy file, and queues those that a lock holds up.

All of this is about speed and fairness. Whatever it gets wrong, replay answers "busy".
"""

from collections import OrderedDict
from dataclasses import dataclass, field

import trio

from tdfs import limits
from tdfs.coordinator.locks import Locks
from tdfs.coordinator.site import Site
from tdfs.entries import Outcome, Parcel, TXStart, Write
from tdfs.net.messages import Declined, Handled, HandOver, Reply
from tdfs.quorum.lanes import Shipment
from tdfs.store.replica import Replica


@dataclass(eq=False, slots=True)
class Waiter:
    since: float
    locks: bool  # Its parcel will lock the file.
    admitted: trio.Event = field(default_factory=trio.Event)


@dataclass(slots=True)
class Line:
    waiters: list[Waiter] = field(default_factory=list)
    locking: Waiter | None = None  # Admitted, and about to lock the file.


class Lead:
    def __init__(self, site: Site, locks: Locks) -> None:
        self._site = site
        self._locks = locks
        self._timing = site.host.timing
        self._lines: dict[str, Line] = {}
        self._callers: OrderedDict[str, tuple[str, float]] = OrderedDict()  # The last one, and until when busy.

    def has_waiters(self, name: str) -> bool:
        return name in self._lines and bool(self._lines[name].waiters)

    def changed(self, replica: Replica) -> None:
        if replica.name in self._lines:
            self._admit(replica.name)

    async def take(self, name: str, request: HandOver, caller: str) -> Reply:
        parcel = request.parcel
        shared = self._note_caller(name, caller)
        if not (request.patience and self._must_queue(name, parcel)):
            return await self._propose(name, parcel, shared)

        waiter = Waiter(trio.current_time() - request.waited, isinstance(parcel.entries[-1], TXStart))
        try:
            await self._queue(name, waiter, min(request.patience, self._timing.patience))
            reply = await self._propose(name, parcel, shared)
            if isinstance(reply, Handled) and self.has_waiters(name):
                # Our own vote may be the last to come. The next waiter must not find the file free meanwhile.
                await self._site.wait_for_slot(name, reply.chosen.slot, self._timing.hedge)
            return reply
        finally:
            self._leave(name, waiter)

    def _must_queue(self, name: str, parcel: Parcel) -> bool:
        first, last = parcel.entries[0], parcel.entries[-1]
        lock = self._site.replicas[name].state.lock
        if lock and isinstance(first, Outcome) and first.tx == lock.tx:
            return False  # It carries what the others are waiting for.
        return isinstance(last, TXStart) or (isinstance(last, Write) and (lock is not None or name in self._lines))

    async def _queue(self, name: str, waiter: Waiter, patience: float) -> None:
        line = self._lines.setdefault(name, Line())
        line.waiters.append(waiter)
        line.waiters.sort(key=lambda waiter: waiter.since)
        self._admit(name)
        if not waiter.admitted.is_set():
            self._site.host.counts["queued at the lead"] += 1
            with self._locks.wanted(name), trio.move_on_after(patience):
                await waiter.admitted.wait()

    def _admit(self, name: str) -> None:
        line = self._lines[name]
        while line.waiters and not line.locking and not self._site.replicas[name].state.lock:
            waiter = line.waiters.pop(0)
            waiter.admitted.set()
            if waiter.locks:
                line.locking = waiter
        if not line.waiters and not line.locking:
            del self._lines[name]

    def _leave(self, name: str, waiter: Waiter) -> None:
        if line := self._lines.get(name):
            if line.locking is waiter:
                line.locking = None
            elif waiter in line.waiters:
                line.waiters.remove(waiter)
            self._admit(name)

    async def _propose(self, name: str, parcel: Parcel, shared: bool) -> Reply:
        shipment = Shipment(parcel, left=True)
        deadline = trio.current_time() + self._timing.round
        with self._site.access.lanes[name] as lane, trio.CancelScope() as attempt:

            def check() -> None:
                # The caller may well reach the coordinators that we cannot.
                if not (shipment.done or lane.group.heard()):
                    attempt.cancel()

            self._site.peers.alarms.at(trio.current_time() + 1.5 * self._timing.silence, check)
            while not shipment.done:
                if trio.current_time() >= deadline or not lane.group.heard():
                    return Declined()
                await lane.propose(shipment, deadline)
            self._site.replicas.notice(name, lane.chosen)
            return Handled(shipment.results, lane.chosen, shared or self.has_waiters(name))
        return Declined()

    def _note_caller(self, name: str, caller: str) -> bool:
        """Return whether more than one node has written to the file of late."""
        now = trio.current_time()
        last, busy_until = self._callers.pop(name, (caller, now))
        if last != caller:
            busy_until = now + self._timing.busy
        self._callers[name] = (caller, busy_until)
        if len(self._callers) > limits.KEPT_BALLOTS:
            self._callers.popitem(last=False)
        return now < busy_until
