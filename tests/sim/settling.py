"""What a cluster must come to by itself, once faults and callers have stopped."""

from tdfs.extents import chunks_of
from tdfs.store import history
from tests.sim.world import CoordinatorNode, World

# Timers up to this are meant to run out within a run. The product's own are far longer.
SHORT = 2.0


def unsettled(world: World) -> str | None:
    """Name something that is still to be done, if there is anything."""
    for node in world.coordinators:
        if not (node.site or node.wiped):
            return f"{node.name} is not serving"
    serving = {node.name: node for node in world.coordinators if node.site}
    view = next(iter(serving.values())).site.peers.view
    needed = {name: set() for name in serving}
    for name in world.names():
        group = [serving[member.name] for member in view.group(name) if member.name in serving]
        slots = {node.name: node.site.replicas[name].slot for node in group}
        if len(set(slots.values())) > 1:
            return f"the replicas of {name} are at slots {slots}"
        for node in group:
            if problem := _unfinished(world, node, name) or _lacking(node, name, needed[node.name]):
                return f"at {node.name}, {name} {problem}"
    if world.scenario.retention <= SHORT:
        for name, node in serving.items():
            if garbage := set(node.site.replicas.chunks.on_disk()) - needed[name]:
                return f"{name} keeps {len(garbage)} chunks that no file has"
    return None


def _unfinished(world: World, node: CoordinatorNode, name: str) -> str | None:
    replica, timing = node.site.replicas[name], world.scenario.timing
    state = replica.state
    if replica.acceptor.accepted:
        return f"has not learned slot {replica.highest}"
    if state.lock:
        return f"is locked: {state.lock}"
    if state.commits and timing.forget_commits <= SHORT:
        return "remembers a commit"
    if state.senders and not state.stat.exists and timing.forget_senders <= SHORT:
        return "is deleted, and has not shrunk"
    if timing.forget_keys <= SHORT and node.site.replicas.tables.keys.page(name, ("", 0), 1):
        return "keeps a key"
    return None


def _lacking(node: CoordinatorNode, name: str, needed: set[bytes]) -> str | None:
    replicas = node.site.replicas
    stat = replicas[name].state.stat
    chunks = chunks_of(history.contents_at(replicas.tables, replicas[name], stat.version).extents(0, stat.size))
    needed.update(chunks)
    return None if all(replicas.chunks.has(chunk) or chunk in node.disk.rotten for chunk in chunks) else "lacks a chunk"
