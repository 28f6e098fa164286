"""Three simulated coordinators to which nothing happens but what a story does."""

import logging
import tempfile
from contextlib import asynccontextmanager, contextmanager
from dataclasses import replace
from pathlib import Path
from random import Random
from unittest.mock import patch

import trio

import tdfs
from tdfs import limits
from tdfs.client.session import open_session
from tdfs.entries import Role
from tdfs.limits import Timing
from tdfs.net.asking import ask_one
from tdfs.runtime.tasks import background, unwrapping_groups
from tdfs.store import history
from tdfs.twopc import run_twopc
from tests.sim import engine
from tests.sim.scenario import NetworkFaults, draw
from tests.sim.simulation import MEMORY
from tests.sim.trace import Trace
from tests.sim.world import World

FILE = "f"
CHUNK = 64
LIMITS = {"BUCKETS": 1, "CHUNK_BYTES": CHUNK, "INLINE_BYTES": CHUNK // 2, "READ_BYTES": CHUNK}
TIMING = Timing(gc_interval=0.5, pin_ttl=2, listener_lag=1, forget_senders=2, fresh_slot=0.5, forget_keys=2)
PATIENCE = 60  # Simulated seconds.


class Stage:
    def __init__(self, world, nursery):
        self.counts = world.counts
        self.spares = world.coordinators[3:]
        self.group = world.initial_members  # Once they have formed, in the order in which clients prefer them.
        self._world = world
        self._nursery = nursery

    def wall_clock(self):
        return 1_000_000 + self._world.clock.now

    def set_latency(self, seconds):
        self._world.fabric.latency = seconds

    def certify(self, name, grant):
        """Give the process of that name a certificate, for its connections from now on."""
        self._world.fabric.grants[name] = grant

    def tap(self, function):
        self._world.fabric.tap = function

    @contextmanager
    def cut_off(self, name, nodes=None):
        """Hold back all that a client and some coordinators, or all, send each other."""
        nodes = self._world.coordinators if nodes is None else nodes
        pairs = [pair for node in nodes for pair in [(name, node.name), (node.name, name)]]
        self._world.fabric.blocked += pairs
        yield
        self._world.fabric.unblock(pairs)

    def reset_connections(self, name):
        for end in [end for end in self._world.fabric.ends if end.process.name == name]:
            end.reset()

    def spawn(self, nursery, function, name="u2"):
        """Run `function(stage, process)` as a process that the story may kill."""

        async def live():
            engine.CURRENT.set(process)
            with process.scope:
                await function(self, process)

        process = engine.Process(name)
        nursery.start_soon(live)
        return process

    async def resolve(self, process):
        await run_twopc(self._world.host(process, TIMING, self.wall_clock), self._world.seeds, process.name)

    async def start(self, *nodes, serving=True):
        for node in nodes:
            node.process, node.role = engine.Process(node.name), None
            node.wanted.set()
            self._nursery.start_soon(self._live, node)
        await until(lambda: not serving or all(node.parts for node in nodes))

    async def kill(self, *nodes):
        for node in nodes:
            node.process.kill()
        await until(lambda: not any(node.role for node in nodes))

    @asynccontextmanager
    async def session(self, role=Role.CLIENT, timeout=limits.DEFAULT_TIMEOUT, process=None):
        host = self._world.host(process or engine.Process("u1"), TIMING, self.wall_clock)
        async with open_session(host, self._world.seeds, timeout, role) as session:
            yield session

    @asynccontextmanager
    async def client(self, timeout=limits.DEFAULT_TIMEOUT, process=None):
        async with self.session(timeout=timeout, process=process) as session:
            yield tdfs.Client(session)

    async def _live(self, node):
        engine.CURRENT.set(node.process)
        with node.process.scope:
            await node.live(self._world.host(node.process, TIMING, self.wall_clock))
        node.role = None


async def until(condition):
    give_up_at = trio.current_time() + PATIENCE
    while not condition():
        assert trio.current_time() < give_up_at, "the condition never came true"
        await trio.sleep(0.05)


async def ask(session, node, request):
    (link,) = [link for link in session.peers.links if link.member.name == node.name]
    return await ask_one(session.peers, link, FILE, request, session.deadline())


def replica(node):
    return node.parts.replicas[FILE]


def kept_slots(node):
    return [learned.chosen.slot for learned in history.slots_after(node.parts.replicas.tables, replica(node), 0)]


def kept_versions(node):
    return [stat.version for stat in history.stats_after(node.parts.replicas.tables, replica(node), 0)[0]]


def play(story, settings, spares=0, twopc=0, seed=0):
    random, clock = Random(seed), engine.Clock()
    shape = {"coordinators": 3, "per_file": 3, "spares": spares, "twopc": 0, "clients": 0}
    scenario = replace(draw(random), **shape, settings=settings, timing=TIMING, network_faults=NetworkFaults())

    async def main():
        async with background() as nursery:
            stage = Stage(world, nursery)
            try:
                await stage.start(*stage.group)
                nodes = {node.name: node for node in stage.group}
                stage.group = [nodes[member.name] for member in stage.group[0].parts.peers.view.group(FILE)]
                for number in range(twopc):
                    stage.spawn(nursery, Stage.resolve, f"t{number + 1}")
                await story(stage)
            finally:
                for node in world.coordinators:
                    node.process.kill()

    with tempfile.TemporaryDirectory(dir=MEMORY) as path, patch.dict(vars(limits), LIMITS), unwrapping_groups():
        world = World(scenario, random, clock, Trace(clock, None), Path(path))
        logger = logging.getLogger("tdfs")
        with patch.object(logger, "handlers", [*logger.handlers, world.trace]):
            engine.run(main, clock, engine.Scheduler(random))
    if world.trace.errors:  # A node has logged an exception, and survived it.
        raise world.trace.errors[0]
