"""The transactions that hold this coordinator's files: whether their owners are alive, and who should resolve them."""

import math
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import islice

import trio

from tdfs import limits
from tdfs.cluster.scope import Scope
from tdfs.coordinator.share import Share
from tdfs.coordinator.transactions.twopc_nodes import TwopcNodes
from tdfs.coordinator.waiting import background_deadline
from tdfs.entries import Phase
from tdfs.errors import OutcomeUnknown, Unavailable
from tdfs.log import Lock
from tdfs.net.messages import Declined, OpenTransaction, Pong, Reply, Settled
from tdfs.net.peers import Peers
from tdfs.runtime.events import Event
from tdfs.runtime.host import Host
from tdfs.runtime.tasks import BackgroundTasks
from tdfs.runtime.watchdog import Watchdog
from tdfs.store.replica import Replica
from tdfs.store.replicas import Replicas
from tdfs.twopc import Resolver


@dataclass(slots=True)
class OpenLocks:
    """The locks that one transaction holds on this coordinator's files, and when its owner was last heard."""

    since: float
    heard_at: float
    node: str = ""
    files: dict[str, None] = field(default_factory=dict)
    voted_or_aborting: dict[str, None] = field(default_factory=dict)  # The files that have voted, or are aborting.
    changes: int = 0
    ending: bool = False  # A file has been freed, so its outcome is known.
    # The transaction follows another closely, so its owner may well carry the outcome. Resolvers then wait longer.
    back_to_back: bool = False
    turns: int = 0  # The visits since its last change that found it in need of a resolver.


class Locks:
    """Tracks the locked files, and gets a resolver to free those whose transaction is decided or abandoned.

    A transaction is visited once its files have stopped changing, since until then somebody is at work on it. A visit
    names the overdue files to a twopc node. If they are still locked a few visits later, or no twopc node listens, this
    coordinator resolves them itself. `tdfs.twopc` describes the rest. The locks that `Client.lock` takes are another
    matter, which `tdfs.coordinator.leases` handles.

    Nothing here is stored. After a restart every owner counts as just heard, which only delays an abort.
    """

    def __init__(
        self,
        host: Host,
        peers: Peers,
        replicas: Replicas,
        share: Share,
        background_tasks: BackgroundTasks,
        resolver: Resolver,
        twopc_nodes: TwopcNodes,
    ) -> None:
        self._host = host
        self._peers = peers
        self._replicas = replicas
        self._share = share
        self._background_tasks = background_tasks
        self._resolver = resolver
        self._twopc_nodes = twopc_nodes
        recheck = host.timing.pace_span / 2
        self._watchdog = Watchdog[int](peers.timers, lambda: peers.everyone.timing.watchdog, self._visit, recheck)
        self._resolutions = BackgroundTasks(peers.nursery, limits.BACKGROUND_TASKS_AT_ONCE)
        self._locks: dict[str, Lock] = {}
        self._by_tx: dict[str, OpenLocks] = {}
        self._wanted: Counter[str] = Counter()

    def __len__(self) -> int:
        return len(self._locks)

    def voted(self) -> list[str]:
        """Return the files in which a transaction has voted."""
        return [name for name, lock in self._locks.items() if lock.phase is Phase.VOTED]

    def changed(self, replica: Replica) -> None:
        """Follow the file's lock as of its last learned slot. Each change puts off the transaction's next visit."""
        name, lock = replica.name, replica.state.lock
        old = self._locks.get(name)
        if lock is old or lock == old:
            return
        if old and not (lock and lock.tx == old.tx):
            self._host.counts[Event.TRANSACTION_ABORTED] += old.tx not in replica.state.commits
            self._release(name, old.tx)
        if lock:
            held = self._take(name, lock)
            follows_another = old is not None and old.tx != lock.tx
            held.back_to_back |= follows_another or len(replica.state.commits) > limits.MANY_COMMITS
            self._plan_visit(lock.tx, name)

    def _take(self, name: str, lock: Lock) -> OpenLocks:
        if lock.tx not in self._by_tx:
            self._by_tx[lock.tx] = OpenLocks(now := self._peers.now(), now)
        held, self._locks[name] = self._by_tx[lock.tx], lock
        held.files[name] = None
        if lock.phase is not Phase.LOCKED:
            held.voted_or_aborting[name] = None
        return held

    def _release(self, name: str, tx: str) -> None:
        held = self._by_tx[tx]
        del self._locks[name], held.files[name]
        held.voted_or_aborting.pop(name, None)
        held.ending = True
        if held.files:
            self._plan_visit(tx, name)
        else:
            del self._by_tx[tx]
            self._watchdog.note(tx, None)

    def _plan_visit(self, tx: str, changed: str) -> None:
        def grace() -> float:
            timing = self._peers.group(changed).timing
            return timing.long_grace if held.back_to_back else timing.grace

        held = self._by_tx[tx]
        held.changes, held.turns = held.changes + 1, 0
        if not held.voted_or_aborting or len(held.files) > limits.FEW_FILES:
            self._watchdog.note(tx, held.changes)
        elif held.back_to_back:
            self._watchdog.note_brief(tx, held.changes, grace)
        else:
            self._watchdog.note(tx, held.changes, grace)

    def heartbeat(self, txs: tuple[str, ...], node: str) -> None:
        """Note that the owner of these transactions is alive."""
        for tx in txs:
            if held := self._by_tx.get(tx):
                held.heard_at, held.node = trio.current_time(), node

    def view_changed(self) -> None:
        """Restart the timeouts in buckets that have just moved here.

        Their owners had no reason to send us heartbeats before.
        """
        view = self._peers.view
        for name, lock in self._locks.items():
            if view.bucket(name).epoch == view.number:
                self._by_tx[lock.tx].heard_at = trio.current_time()

    def transactions(self, scope: Scope | None) -> list[OpenTransaction]:
        """Return the transactions that hold files here, as far as a caller with this scope may read those."""

        def shown(name: str) -> bool:
            return self._ours(name) and (not scope or scope.reads(name))

        now = trio.current_time()
        every = (
            OpenTransaction(
                tx, held.node, now - held.since, list(islice(filter(shown, held.files), limits.SHOWN_FILES))
            )
            for tx, held in self._by_tx.items()
        )
        return list(islice((it for it in every if it.files), limits.SHOWN_TRANSACTIONS))

    async def settle(self, name: str, tx: str) -> Reply:
        """Write the outcome of the file's transaction, if it has one, for a client that may not."""
        deadline = trio.current_time() + self._peers.group(name).timing.round
        with suppress(Unavailable, OutcomeUnknown):
            if tx:
                return Settled(await self._resolver.settle_for_another(name, tx, deadline))
            await self._resolver.resolve(name, deadline, expire=False)
            return Pong()
        return Declined()

    def expired(self, tx: str, ago: float = 0.0) -> bool:
        """Whether the owner had been silent for too long, or its locks were too old, as of `ago` seconds ago.

        This is one coordinator's opinion, and a resolver needs a majority's. A coordinator at which the transaction
        holds no file has ignored its heartbeats, and so answers False.
        """
        held, now = self._by_tx.get(tx), trio.current_time() - ago
        if held is None:
            return False
        # Heartbeats go unread while we stall.
        timeout = self._peers.view.settings.lock_timeout + self._peers.pacer.stalls.value
        return now - held.heard_at > timeout or now - held.since > limits.LOCK_MAX_AGE

    @contextmanager
    def wanted(self, name: str) -> Iterator[None]:
        """While somebody waits for a file, do not leave its transaction to the twopc nodes."""
        self._wanted[name] += 1
        if name in self._locks and self._by_tx[self._locks[name].tx].turns:
            self._resolve_now(name)
        try:
            yield
        finally:
            self._wanted[name] -= 1
            if not self._wanted[name]:
                del self._wanted[name]

    def _visit(self, tx: str, changes: int, _: int) -> None:
        """Get a resolver for the transaction's overdue files. The watchdog calls this while it holds any file here.

        A file that has voted or is aborting is always overdue. One that is only locked is overdue once the owner has
        expired. The twopc nodes get the first few turns, and then the members of each file's group take over in order.
        """
        held = self._by_tx[tx]
        overdue = held.files if self.expired(tx) else held.voted_or_aborting
        for name in self._wanted:
            if name in overdue and self._needs_resolver(name):
                self._resolve_now(name)
        # Until the outcome is known, a few files show all that there is to see. They take turns, as some may be stuck.
        names = list(islice(filter(self._needs_resolver, overdue), None if held.ending else limits.FEW_FILES))
        if len(overdue) > len(names):
            for name in names:
                overdue[name] = overdue.pop(name)  # Move it to the back of the line.
        turn = held.turns
        held.turns = turn + 1 if names else 0

        offered = self._twopc_nodes.offer(names, tx, turn)
        timing = self._peers.everyone.timing
        twopc_turns = timing.stalled_transaction / timing.watchdog if offered else 0
        # The twopc nodes also get the first chance to abort an owner that has expired.
        may_abort = not offered or self.expired(tx, ago=timing.stalled_transaction)
        for name in names:
            if turn >= twopc_turns + self._share.rank(name):
                self._resolutions.start(name, partial(self._resolve, name, expire=may_abort))

    def _ours(self, name: str) -> bool:
        return self._share.rank(name) < math.inf

    def _needs_resolver(self, name: str) -> bool:
        """Whether the file is ours to resolve, and no value accepted here is about to free it.

        If one is, a resolver would only take the ballot from a busy owner. Should that value not be chosen, a later
        visit sees that the file is still locked.
        """
        foreseen = self._replicas[name].state_if_chosen()
        freed = foreseen is not None and foreseen.phase(self._locks[name].tx) in (Phase.COMMITTED, Phase.ABSENT)
        return self._ours(name) and not freed

    def _resolve_now(self, name: str) -> None:
        self._background_tasks.start(("resolve", name), partial(self._resolve, name, expire=True))

    async def _resolve(self, name: str, *, expire: bool) -> None:
        if name in self._locks:
            await self._resolver.resolve(name, background_deadline(self._peers, name), expire=expire)
