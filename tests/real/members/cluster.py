"""A cluster that gains and loses members."""

from contextlib import closing, contextmanager

import trio

from tdfs.admin.check import Check
from tdfs.admin.health import examine
from tdfs.admin.members import remove_member
from tdfs.client.session import open_session
from tdfs.cluster.address import Address
from tdfs.cluster.placement import misplaced
from tdfs.cluster.view import MemberState
from tdfs.runtime.host import Host
from tests.real.harness import LOOPBACK, PATIENCE, TDFS, Cluster, eventually_async, reserve_ports, run


class ElasticCluster(Cluster):
    """`seeds` and `connect` know only the initial members. All else here goes to the coordinators that run."""

    def __init__(self, path, ports, **shape):
        super().__init__(path, ports, **shape)
        self.places = {initial_member.name: initial_member.address for initial_member in self.config.initial_members}
        self.options = {}  # By node: more for its command line.
        self._ports = ports
        self._sponsors = {}  # By node: the address that it is told to join.

    def command(self, name):
        command = super().command(name)
        if name in self._sponsors:
            at = command.index("--cluster")
            command[at : at + 2] = ["--join", str(self._sponsors[name]), "--listen", str(self.places[name])]
        return [*command, *map(str, self.options.get(name, ()))]

    def address(self, name):
        return self.places[name]

    def spare_address(self):
        addresses = (Address(LOOPBACK, port) for port in self._ports)
        return next(address for address in addresses if address not in self.places.values())

    def running(self):
        return [self.places[name] for name in self.coordinators if name in self.processes]

    def join(self, name, *options, sponsor=None):
        """Start a coordinator that is told of one member, by default the latest. It does not wait."""
        self._sponsors[name] = self.places[sponsor] if sponsor else self.running()[-1]
        self.places[name] = self.spare_address()
        self.options[name] = options
        if name not in self.coordinators:
            self.coordinators.append(name)
        self.start(name)

    def session(self):
        return open_session(Host(), self.running(), PATIENCE)

    async def operate(self, *arguments):
        """Run `tdfs` while the test's tasks go on."""
        command = [TDFS, "--connect", ",".join(map(str, self.running())), "--timeout", PATIENCE / 2, *arguments]
        return await trio.to_thread.run_sync(run, *command)

    async def remove(self, name):
        async with self.session() as session:
            await remove_member(session, name)
        if name in self.processes:
            self.stop(name)
        del self.places[name]

    async def differences(self):
        findings = []
        async with self.session() as session:
            await Check(session, set(), findings.append).run()
        return findings

    async def until(self, condition):
        """Wait for a state of the cluster's `Health`, and return that."""

        async def reached():
            await trio.sleep(0.25)
            health = await examine(session)
            return condition(health) and health

        async with self.session() as session:
            return await eventually_async(reached)

    async def settled(self, *names):
        """Wait until just these are the members, all up, and nothing has to move. Return the view."""

        def at_rest(health):
            view = health.view
            members = sorted((it.name, it.address, it.state) for it in view.members)
            return members == wanted and health.well() and not (view.moving or misplaced(view))

        wanted = sorted((name, self.places[name], MemberState.ACTIVE) for name in names)
        return (await self.until(at_rest)).view

    def complaints(self):
        lines = (line for log in sorted(self.path.glob("*.log")) for line in log.read_text().splitlines())
        return [line for line in lines if " INFO " not in line]


@contextmanager
def open_elastic(path, *, start=True, twopc=0, **shape):
    with reserve_ports() as ports, closing(ElasticCluster(path, ports, twopc=twopc, **shape)) as cluster:
        if start:
            cluster.restart(*cluster.coordinators, *cluster.twopc)
            cluster.wait_ready()
        yield cluster
