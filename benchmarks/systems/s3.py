"""Two ways to serve S3 from three synced copies: tdfs with one gateway, and Garage."""

import json
import secrets
import shutil
import subprocess
import sys
from abc import abstractmethod
from pathlib import Path

from benchmarks.gauges import memory
from benchmarks.systems.base import NODES, PATIENCE, Access, Failed, Servers, free_ports
from benchmarks.systems.tdfs import Tdfs
from benchmarks.workloads.s3 import REGION, Endpoint
from tdfs.admin.local_cluster import LOOPBACK

GATEWAY = len(NODES) + 1  # Its place among the processes, after the twopc node.


class S3Servers(Servers):
    @abstractmethod
    def open(self) -> Endpoint:
        """Make a key for a new cluster that is running."""


class TdfsS3(Tdfs, S3Servers):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._port = free_ports()[0]

    def commands(self) -> list[list[str]]:
        node = [sys.executable, "-P", "-m", "tdfs.node", "--cluster", "cluster.toml", "--exit-with-stdin"]
        return [*super().commands(), [*node, "--role", "s3", "--listen", f"{LOOPBACK}:{self._port}"]]

    def ports(self, node: int) -> list[int]:
        return [self._port] if node == GATEWAY else super().ports(node)

    def serving(self) -> bool:
        return "is connected" in self._log(GATEWAY).read_text() and super().serving()

    def open(self) -> Endpoint:
        command = [sys.executable, "-m", "tdfs", "--connect", self.seeds[0], "keys", "create", "bench", "--json"]
        key = json.loads(_output(command))
        return Endpoint(self._port, key["access_key"], key["secret_key"])

    def gateway_peak(self) -> float:
        return memory(self.processes[GATEWAY].pid, "VmHWM")


class Garage(S3Servers):
    """Every setting that is not named here has its default. The callers all talk to the first node."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._rpc_ports, self._s3_ports, secret = free_ports(), free_ports(), secrets.token_hex(32)
        for node in NODES:
            self._config(node).write_text(
                f'metadata_dir = "{self.directory(node) / "meta"}"\n'
                f'data_dir = "{self.directory(node) / "data"}"\n'
                f"replication_factor = {len(NODES)}\n"
                "metadata_fsync = true\n"
                "data_fsync = true\n"
                f'rpc_bind_addr = "{LOOPBACK}:{self._rpc_ports[node]}"\n'
                f'rpc_public_addr = "{LOOPBACK}:{self._rpc_ports[node]}"\n'
                f'rpc_secret = "{secret}"\n'
                "[s3_api]\n"
                f's3_region = "{REGION}"\n'
                f'api_bind_addr = "{LOOPBACK}:{self._s3_ports[node]}"\n'
            )

    @staticmethod
    def missing() -> str | None:
        return None if shutil.which("garage") else "garage on the PATH, which conda-forge has"

    def commands(self) -> list[list[str]]:
        # By default it logs every request, which tdfs does not.
        return [["env", "RUST_LOG=warn", *self._command(node), "server"] for node in NODES]

    def ports(self, node: int) -> list[int]:
        return [self._rpc_ports[node], self._s3_ports[node]]

    def serving(self) -> bool:
        return not any(subprocess.run([*self._command(it), "status"], capture_output=True).returncode for it in NODES)

    def open(self) -> Endpoint:
        for node in NODES:
            address = self._ask("node", "id", "--quiet", node=node).strip()
            for other in range(node):
                self._ask("node", "connect", address, node=other)
            self._ask("layout", "assign", "--zone", f"zone{node}", "--capacity", "100G", address.partition("@")[0])
        self._ask("layout", "apply", "--version", "1")
        endpoint = Endpoint(self._s3_ports[0], f"GK{secrets.token_hex(12)}", secrets.token_hex(32))
        self._ask("key", "import", "--yes", endpoint.access_key, endpoint.secret_key)
        self._ask("key", "allow", "--create-bucket", endpoint.access_key)
        return endpoint

    def access(self, avoiding: int | None = None) -> Access:
        raise Failed("Garage serves only S3")

    def victim(self, round: int) -> int:
        return round % len(NODES)

    def version(self) -> str:
        """The build from conda-forge knows only its commit."""
        return _output(["garage", "--version"]).partition(" [")[0].strip()

    def _config(self, node: int) -> Path:
        return self.path / f"node{node}.toml"

    def _command(self, node: int) -> list[str]:
        return ["garage", "--config", str(self._config(node))]

    def _ask(self, *arguments: str, node: int = 0) -> str:
        return _output([*self._command(node), *arguments])


def _output(command: list[str]) -> str:
    done = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)
    if done.returncode:
        raise Failed(f"{' '.join(command)} has failed:\n{done.stderr}")
    return done.stdout
