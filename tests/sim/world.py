"""The nodes of a simulated cluster. Each runs the production code of its role, and starts again after a crash."""

import itertools
from collections import Counter, defaultdict
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from random import Random

import trio

import tdfs
from tdfs.client.session import open_session
from tdfs.cluster.address import Address
from tdfs.cluster.config import ClusterConfig, InitialMember, Joining
from tdfs.cluster.view import CONFIG_LOG, View
from tdfs.coordinator.role import Coordinator
from tdfs.coordinator.service import Service
from tdfs.limits import Timing
from tdfs.runtime.host import Host
from tdfs.twopc import run_twopc
from tests.consistency import workloads
from tests.consistency.client import Client
from tests.consistency.recorder import Ended, Recorder
from tests.sim.disk import Disk, FallibleDatabase, run_without_thread
from tests.sim.engine import CURRENT, Clock, Process
from tests.sim.network import Adapter, Fabric
from tests.sim.scenario import NetworkFaults, Scenario
from tests.sim.trace import Trace


class TracedRecorder(Recorder):
    def __init__(self, trace: Trace) -> None:
        super().__init__(itertools.count().__next__)
        self._trace = trace

    def note(self, call, progress) -> None:
        super().note(call, progress)
        if isinstance(progress, Ended):
            self._trace.note(call)


class World:
    """All the nodes of one run, their network and their history, and what the invariants have noted of them."""

    def __init__(self, scenario: Scenario, random: Random, clock: Clock, trace: Trace, path: Path) -> None:
        self.scenario = scenario
        self.random = random
        self.clock = clock
        self.trace = trace
        self.counts: Counter[str] = Counter()
        self.fabric = Fabric(clock, self.fork(), trace, scenario.network_faults)
        self.recorder = TracedRecorder(trace)
        self.calm = False  # Faults have stopped.
        names = [f"c{n + 1}" for n in range(scenario.coordinators + scenario.spares)]
        initial_members = tuple(InitialMember(name, Address(name, 1)) for name in names[: scenario.coordinators])
        self.config = ClusterConfig(scenario.per_file, initial_members, scenario.settings)
        self.seeds = [Address(name, 1) for name in names]
        self.coordinators = [CoordinatorNode(self, name, Disk(path / name, self.fork())) for name in names]
        self.initial_members = self.coordinators[: scenario.coordinators]
        for node in self.initial_members:
            node.wanted.set()
        self.view: View | None = None  # The latest that any coordinator has synced.
        self.formed: set[str] = set()  # Stores that know that the cluster has formed.
        self.lost: set[str] = set()  # Stores that will never answer again.
        self.accepts = defaultdict(dict)  # By store and file: the slot and ballot of the last accept that it reported.
        self.leased: dict[str, int] = {}  # The files that have ever had a lease, each with its last learned slot.
        self.written: dict[str, None] = {}  # The files of which any replica has learned a slot.
        self.twopc = [TwopcNode(self, f"t{n + 1}") for n in range(scenario.twopc)]
        self.clients = [ClientNode(self, f"u{n + 1}") for n in range(scenario.clients)]

    @property
    def nodes(self) -> list["Node"]:
        return [*self.coordinators, *self.twopc, *self.clients]

    def running(self) -> "CoordinatorNode":
        """Return the coordinator whose task is running."""
        name = CURRENT.get().name
        return next(node for node in self.coordinators if node.name == name)

    def host(self, process: Process, timing: Timing, wall_clock: Callable[[], float]) -> Host:
        threads = partial(run_without_thread, self.fork())
        network = Adapter(self.fabric, process)
        random = self.fork()
        secret = partial(random.randbytes, 16)
        return Host(
            network, random, timing, wall_clock, self.counts, threads=threads, label=process.name, secret=secret
        )

    def steady_host(self, name: str) -> Host:
        """For a client that never crashes. It shares the partitions of any node with its name."""
        return self.host(Process(name), self.scenario.timing, self.clock.current_time)

    def names(self) -> list[str]:
        """Return every file that has been written, and those in which a call may have left an unlearned value."""
        called = [*self.recorder.history().names(), "unrecorded/0", "unrecorded/1", *self.leased, CONFIG_LOG]
        return [*dict.fromkeys([*called, *self.written])]

    def may_harm(self, node: "CoordinatorNode") -> bool:
        """Lost and rotten stores together stay a minority. A lost one counts until it is dropped from the view."""
        listed = {member.store_id for member in self.view.members} if self.view else self.lost
        harmed = (self.lost & listed) | {it.store_id for it in self.coordinators if it.disk.rotten}
        return node.store_id is not None and len(harmed | {node.store_id}) <= self.scenario.per_file // 2

    def stop_faults(self) -> None:
        self.calm = True
        self.fabric.network_faults = NetworkFaults(self.scenario.network_faults.delay)
        self.trace.note("faults have stopped")

    def fork(self) -> Random:
        return Random(self.random.getrandbits(64))


class Node:
    """One machine. It runs its role in a new `Process` after each crash, with its own clock error and rate."""

    def __init__(self, world: World, name: str) -> None:
        self.world = world
        self.name = name
        self.process = Process(name)
        self.lives = 0
        self.down_time = 0.0  # After the next crash.
        self.clock_error = 0.0
        self.finished = trio.Event()

    async def run(self) -> None:
        world = self.world
        while True:
            self.lives += 1
            CURRENT.set(process := self.process)
            skew = world.scenario.skew
            timing = world.scenario.timing.scaled(skew ** world.random.uniform(-1, 1))
            host = world.host(process, timing, self._wall_clock)
            process.at_death.append(partial(world.trace.note, f"FAULT {self.name} crashes"))
            with process.scope:
                await self.live(host)
            CURRENT.set(None)
            if not process.dead:
                self.finished.set()
                return
            self.crashed()
            # A process that was syncing may have stored a time that is still to come.
            await trio.sleep(max(self.down_time, process.blocked_until - world.clock.now))
            world.trace.note(f"{self.name} starts again")
            self.process = Process(self.name)

    async def live(self, host: Host) -> None:
        raise NotImplementedError

    def crashed(self) -> None:
        pass

    def _wall_clock(self) -> float:
        return 1_000_000 + self.world.clock.now + self.clock_error


class CoordinatorNode(Node):
    def __init__(self, world: World, name: str, disk: Disk) -> None:
        super().__init__(world, name)
        self.disk = disk
        self.role: Coordinator | None = None
        self.store_id: str | None = None
        self.wanted = trio.Event()  # A spare waits for this.
        self.retired = False  # An operator has set out to remove it.
        self.off = False  # For good, from its next crash on.
        self.wipe_due = False
        self.promised = {}  # By file: the highest ballot and slot that it has answered.

    @property
    def parts(self) -> Service | None:
        return self.role.service if self.role else None

    async def live(self, host: Host) -> None:
        await (trio.sleep_forever() if self.off else self.wanted.wait())
        world, open_database = self.world, partial(FallibleDatabase, self.disk, self.process)
        config = Joining(InitialMember(self.name, Address(self.name, 1)), tuple(world.seeds))
        if self in world.initial_members and not any(node.retired for node in world.initial_members):
            config = world.config
        self.role = Coordinator(host, config, self.name, self.disk.directory, open_database)
        await self.role.run()

    def crashed(self) -> None:
        self.role = None
        if self.wipe_due:
            self.wipe_due, self.store_id = False, None
            self.promised.clear()
            # A damaged store never bootstraps a cluster, so another must know that there is one.
            if self.world.view and self.world.random.random() < 0.4 and self.world.formed - self.world.lost:
                self.world.trace.note(f"FAULT {self.name} is damaged")
                self.disk.directory.mark_damaged("by the simulator")
            else:
                self.world.trace.note(f"FAULT {self.name} is wiped")
                self.disk.wipe()


class TwopcNode(Node):
    async def live(self, host: Host) -> None:
        await run_twopc(host, self.world.seeds, f"{self.name}.{self.lives}")


class ClientNode(Node):
    async def live(self, host: Host) -> None:
        world, scenario = self.world, self.world.scenario
        operations = max(1, scenario.operations // self.lives)
        while not world.calm:
            with suppress(tdfs.Unavailable):
                async with open_session(host, world.seeds, 2 * scenario.timeout + 0.5) as session:
                    session.timeout = scenario.timeout
                    client = Client(
                        f"{self.name}.{self.lives}", tdfs.Client(session), world.recorder, world.scenario.optimistic
                    )
                    # From here on, an error that gets this far is a finding: the nursery wraps it.
                    async with trio.open_nursery() as nursery:
                        for _ in range(scenario.callers):
                            nursery.start_soon(workloads.run, client, world.fork(), scenario.workload, operations)
                return
