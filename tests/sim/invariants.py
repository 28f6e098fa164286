"""What must hold on the inside, where no client can look."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from unittest.mock import patch

from tdfs.contents.extents import chunks_of
from tdfs.coordinator.identity import Identity
from tdfs.coordinator.service import Service
from tdfs.net.messages import AcceptReply, decode_answers, decode_calls
from tdfs.paxos import Accepted, Promise
from tdfs.store.replica import Replica
from tdfs.store.replicas import Replicas
from tdfs.store.tables.tables import Tables
from tdfs.twopc import Resolver
from tests.consistency.history import FileCall, History, Outcome
from tests.sim.engine import CURRENT
from tests.sim.world import World


class Broken(AssertionError):
    pass


@contextmanager
def watch_replicas(world: World) -> Iterator[None]:
    """Fail at the moment when two replicas differ on a slot, one lacks a chunk, or a ballot carries two values."""
    learned, proposed = {}, {}
    disks = {node.name: node.disk for node in world.coordinators}
    real_learn, real_accept, real_install = Replica.learn, Replica.accept, Tables.install

    def learn(replica, slot):
        real_learn(replica, slot)
        compare(replica, slot.value)
        world.written[replica.name] = None
        process = CURRENT.get()
        disk = disks[process.name]
        for edit in replica.recent.slots[-1].edits:
            for chunk in chunks_of(edit.extents):
                if not ((disk.directory.path / "chunks" / chunk.hex()).exists() or chunk in disk.rotten):
                    raise Broken(f"{process.name} has learned {edit} of {replica.name}, and lacks its chunk")

    def install(tables, replica, extents):
        compare(replica, learned[replica.name, replica.slot][1][0])
        real_install(tables, replica, extents)

    def compare(replica, value):
        ours = (value, replica.state)
        node, theirs = learned.setdefault((replica.name, replica.slot), (CURRENT.get().name, ours))
        if ours != theirs:
            raise Broken(f"replicas differ on slot {replica.slot} of {replica.name}: {node} has {theirs}, not {ours}")

    def accept(replica, request, batch):
        reply = real_accept(replica, request, batch)
        if isinstance(reply, tuple) and isinstance(reply[0], Accepted):
            ballot, value = request.proposal.ballot, request.proposal.value
            if proposed.setdefault((replica.name, request.slot, ballot), value) != value:
                raise Broken(f"{ballot} carries two values for slot {request.slot} of {replica.name}")
        return reply

    with patch.multiple(Replica, learn=learn, accept=accept), patch.object(Tables, "install", install):
        yield


@contextmanager
def watch_promises(world: World) -> Iterator[None]:
    """Fail if a restart or a snapshot costs a coordinator a promise or an accept that it has reported."""
    asked = {}
    takers = defaultdict(set)  # By file, slot and fast ballot: the stores that have taken its value.
    nodes = {node.name: node for node in world.coordinators}
    real_start, real_remove, real_install = Service.start, Replicas.remove, Tables.install

    def tap(sender, payload):
        if sender.dialled:
            asked.update(((sender.peer, call.id), call.name) for call in decode_calls(payload))
            return
        for answer in decode_answers(payload):
            if isinstance(reply := answer.reply, Promise):
                note_promise(nodes[sender.process.name], asked[sender, answer.id], reply.ballot, 0)
            elif isinstance(reply, AcceptReply):
                note_accept(nodes[sender.process.name], asked[sender, answer.id], reply.accepted)

    def note_promise(node, name, *promise):
        node.promised[name] = tuple(map(max, node.promised.get(name, promise), promise))

    def note_accept(node, name, accepted):
        """A move owes a fast proposal nothing until the whole group has taken it."""
        if isinstance(accepted, Accepted):
            slot, ballot, stores = accepted.slot, accepted.ballot, {node.store_id}
        else:
            slot, ballot = accepted.learned.slot + 1, accepted.ballot.fast()
            takers[name, slot, ballot].add(node.store_id)
            stores = takers[name, slot, ballot] if len(takers[name, slot, ballot]) == world.scenario.per_file else ()
        note_promise(node, name, accepted.ballot, slot)
        for store in stores:
            world.accepts[store][name] = max(world.accepts[store].get(name, (slot, ballot)), (slot, ballot))

    def start(service, *arguments):
        for name in world.running().promised:
            check(service.replicas[name])
        real_start(service, *arguments)

    def install(tables, replica, extents):
        if replica.name in world.running().promised:
            check(replica)
        real_install(tables, replica, extents)

    def check(replica):
        node, name = world.running(), replica.name
        ballot, slot = node.promised[name]
        if replica.highest < slot or replica.acceptor.promised < ballot:
            raise Broken(f"{node.name} has forgotten that it went as far as slot {slot} and {ballot} on {name}")

    def remove(replicas, names):
        node = nodes[CURRENT.get().name]
        for name in names:
            if any(member.store_id == node.store_id for member in node.parts.peers.view.group(name)):
                raise Broken(f"{node.name} drops {name}, though it is in that file's group")
            node.promised.pop(name, None)
            world.accepts[node.store_id].pop(name, None)
        real_remove(replicas, names)

    world.fabric.tap = tap
    with (
        patch.object(Service, "start", start),
        patch.object(Replicas, "remove", remove),
        patch.object(Tables, "install", install),
    ):
        yield


@contextmanager
def watch_views(world: World) -> Iterator[None]:
    """Fail if two views have one number. Also keep the world's record of stores and views."""
    views = {}
    nodes = {node.name: node for node in world.coordinators}
    real_save = Identity._save

    def save(identity, record):
        real_save(identity, record)
        nodes[record.name].store_id = record.store_id
        if record.formed:
            if len(world.formed) == 1 and world.formed <= world.lost - {record.store_id}:
                # The one store that knew of that cluster is gone. Alone, it could decide nothing.
                views.clear()
                world.formed.clear()
            world.formed.add(record.store_id)
            if views.setdefault(record.view.number, record.view) != record.view:
                raise Broken(f"{record.name} has {record.view}, and another has {views[record.view.number]}")
            world.view = views[max(views)]

    def open_identity(identity, host, name, database):
        real_open(identity, host, name, database)
        nodes[name].store_id = identity.record.store_id

    real_open = Identity.__init__
    with patch.multiple(Identity, _save=save, __init__=open_identity):
        yield


def check_undisturbed(history: History) -> None:
    """One coordinator's faults must cost no plain call, and no stream its version. A fenced write is a transaction."""
    for call in history.operations:
        if isinstance(call, FileCall) and not call.fence and call.outcome not in (Outcome.DONE, Outcome.REFUSED):
            raise Broken(f"a call failed though only one coordinator had faults: {call}")


@contextmanager
def watch_outcomes(world: World) -> Iterator[None]:
    """Fail if two nodes are certain of different outcomes, though neither may get to write its own."""
    outcomes = {}
    real_record = Resolver.record

    def record(resolver, outcome):
        if outcomes.setdefault(outcome.tx, outcome) != outcome:
            raise Broken(f"{CURRENT.get().name} is certain of {outcome}, and another was of {outcomes[outcome.tx]}")
        real_record(resolver, outcome)

    with patch.object(Resolver, "record", record):
        yield
