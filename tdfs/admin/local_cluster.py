"""A cluster of real node processes on this machine."""

import os
import socket
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import trio
from msgspec.structs import replace

from tdfs import limits
from tdfs.admin.inspection import NodeStatus, probe
from tdfs.client.session import open_session
from tdfs.cluster.address import Address
from tdfs.cluster.config import ClusterConfig, InitialMember, format_config, load_config, parse_config
from tdfs.cluster.view import MemberState
from tdfs.errors import ConfigError, Unavailable
from tdfs.net.handshake import OUT_OF_SERVICE, explain
from tdfs.runtime.host import Host
from tdfs.store.disk.directory import lock_directory
from tdfs.util.paths import exists

LOOPBACK = "127.0.0.1"
GATEWAY = "s3"  # The name of the S3 gateway's process, if there is one.


class LocalCluster:
    """Starts and stops the node processes of a local cluster.

    Each node logs to a file in the directory, and exits when this process does, however that happens.
    """

    def __init__(self, path: Path, config: ClusterConfig, twopc: int, gateway: Address | None = None) -> None:
        self.path = path
        self.gateway = gateway
        self.config = config
        self.coordinators = [member.name for member in config.initial_members]
        self.twopc = [f"twopc{number}" for number in range(1, twopc + 1)]
        self.addresses = [member.address for member in config.initial_members]
        self.processes: dict[str, subprocess.Popen[bytes]] = {}

    def command(self, name: str) -> list[str]:
        role = ["coordinator", "--data", str(self.path / name)] if name in self.coordinators else ["twopc"]
        if name == GATEWAY:
            role = ["s3", "--listen", str(self.gateway)]
        options = ["--cluster", str(self.path / "cluster.toml"), "--name", name, "--exit-with-stdin"]
        return [sys.executable, "-P", "-m", "tdfs.node", "--role", *role, *options]

    def start(self, name: str) -> None:
        plain = {key: value for key, value in os.environ.items() if key != "TDFS_TLS"}
        with self.log(name).open("ab") as log:
            # A session of its own keeps the terminal's Ctrl-C away from the node.
            self.processes[name] = subprocess.Popen(
                self.command(name), stdin=subprocess.PIPE, stdout=log, stderr=log, env=plain, start_new_session=True
            )

    def stop(self, *names: str) -> None:
        processes = [self.processes.pop(name) for name in names]
        for process in processes:
            process.terminate()
        for process in processes:
            try:
                process.communicate(timeout=limits.LOCAL_STOP)
            except subprocess.TimeoutExpired:
                process.kill()
                process.communicate()

    def log(self, name: str) -> Path:
        return self.path / f"{name}.log"

    async def ready(self) -> list[NodeStatus]:
        """Wait until each node that runs is at work, or has said that it cannot be. Return the coordinators' state."""
        host = Host()
        with trio.move_on_after(limits.LOCAL_START):
            while True:
                self._check_alive()
                try:
                    async with open_session(host, self.addresses, host.timing.round) as session:
                        while not all(map(self._settled, nodes := await probe(session, session.peers.links))):
                            self._check_alive()
                            await trio.sleep(host.timing.backoff)
                        await self._await_gateway(host)
                        return nodes
                except Unavailable as error:
                    if str(error).count(OUT_OF_SERVICE) == len(self.addresses):
                        raise
        raise Unavailable(f"the local cluster did not start in {limits.LOCAL_START:g} s: see the logs in {self.path}")

    async def _await_gateway(self, host: Host) -> None:
        while self.gateway and GATEWAY in self.processes:
            self._check_alive()
            with suppress(OSError):
                await (await host.network.connect(self.gateway)).aclose()
                return
            await trio.sleep(host.timing.backoff)

    def _settled(self, node: NodeStatus) -> bool:
        if node.member.state is MemberState.LEAVING:
            return True
        if node.report:
            return all(name in node.report.twopc for name in self.twopc if name in self.processes)
        return node.member.name not in self.processes or OUT_OF_SERVICE in (node.problem or "")

    def _check_alive(self) -> None:
        for name, process in self.processes.items():
            if process.poll() is not None:
                last_words = self.log(name).read_text(errors="replace").strip().rpartition("\n")[2]
                raise ConfigError(f"{name} did not start: {last_words.removeprefix('tdfs-node: ')}")


def local_config(path: Path, port: int, coordinators: int | None, per_file: int | None) -> ClusterConfig:
    """Return the cluster file for a local cluster. If one has run in the directory before, it keeps its shape."""
    stored = load_config(path / "cluster.toml") if exists(path / "cluster.toml") else None
    if stored:
        shape = len(stored.initial_members), stored.per_file
        if set(stored.initial_members) != set(
            _initial_members(min(f.address.port for f in stored.initial_members), shape[0])
        ):
            raise ConfigError(f"{path / 'cluster.toml'} is not a local cluster's: use another --dir")
        if (coordinators or shape[0], per_file or shape[1]) != shape:
            raise ConfigError(
                f"the cluster in {path} has --coordinators {shape[0]} --per-file {shape[1]}: "
                "use another --dir for another shape"
            )
        coordinators, per_file = shape
    coordinators = coordinators or max(3, per_file or 3)
    per_file = per_file or (3 if coordinators >= 3 else 1)
    initial_members = _initial_members(port, coordinators)
    config = replace(stored, initial_members=initial_members) if stored else ClusterConfig(per_file, initial_members)
    return parse_config(format_config(config))


def _initial_members(port: int, count: int) -> tuple[InitialMember, ...]:
    return tuple(InitialMember(f"c{n + 1}", Address(LOOPBACK, port + n)) for n in range(count))


@contextmanager
def run_cluster(
    path: Path, config: ClusterConfig, twopc: int, gateway: Address | None = None
) -> Iterator[LocalCluster]:
    """Start every node. `ready` waits for them."""
    cluster = LocalCluster(path, config, twopc, gateway)
    if gateway in cluster.addresses:
        raise ConfigError(f"{gateway} is the address of a coordinator: choose another --s3-port")
    _check_ports(cluster.addresses, "--port")
    _check_ports([gateway] if gateway else [], "--s3-port")
    with lock_directory(path):
        draft = path / "cluster.toml.new"
        draft.write_text(format_config(config))
        draft.replace(path / "cluster.toml")
        try:
            for name in cluster.coordinators + cluster.twopc + [GATEWAY] * bool(gateway):
                cluster.start(name)
            yield cluster
        finally:
            cluster.stop(*cluster.processes)


def _check_ports(addresses: Sequence[Address], option: str) -> None:
    """Fail if a port is taken. Otherwise a client would find whatever holds it, and might take that for our cluster."""
    give_up_at = time.monotonic() + limits.LOCAL_PORT_WAIT
    for address in addresses:
        while True:
            try:
                with socket.socket() as trial:
                    trial.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
                    trial.bind((address.host, address.port))
                break
            except OSError as error:
                if time.monotonic() >= give_up_at:
                    raise ConfigError(
                        f"cannot listen on {address}: {explain(error)}; choose another {option}"
                    ) from None
                time.sleep(limits.LOCAL_PORT_WAIT / 20)
