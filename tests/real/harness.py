"""Real node processes that a test may kill, stop and restart, and the programs that talk to them."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, asynccontextmanager, contextmanager
from pathlib import Path
from typing import NamedTuple

import trio

import tdfs
from tdfs.admin.local_cluster import LOOPBACK, LocalCluster
from tdfs.client.api import Client
from tdfs.client.session import open_session
from tdfs.cluster.address import Address, parse_addresses
from tdfs.cluster.config import ClusterConfig, InitialMember, Settings, format_config
from tdfs.limits import Timing
from tdfs.runtime.host import Host, Tcp

ROOT = Path(__file__).parents[2]
TDFS = str(Path(sys.executable).with_name("tdfs"))
TDFS_NODE = str(Path(sys.executable).with_name("tdfs-node"))

PATIENCE = 60  # Seconds after which a wait counts as a hang. Nothing that works comes near it.
POLL = 0.02

PORTS = range(20_000, 32_000)  # Below the ephemeral range, so no outgoing connection takes a dead node's port.
WORKER_PORTS = 1000
BLOCK = 10


@contextmanager
def reserve_ports():
    """Yield consecutive free ports. Holding the one before them keeps other runs of these tests away."""
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
    for first in PORTS[worker * WORKER_PORTS % len(PORTS) :: BLOCK]:
        with socket.socket() as claim:
            try:
                claim.bind((LOOPBACK, first))
            except OSError:
                continue
            ports = range(first + 1, first + BLOCK)
            if all(map(is_free, ports)):
                yield ports
                return
    raise RuntimeError("no block of ports is free")


def is_free(port):
    with socket.socket() as trial:
        trial.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            trial.bind((LOOPBACK, port))
        except OSError:
            return False
        return True


def hurry(fs, timeout):
    """Shorten a client's timeout for calls that are meant to run out of it. Its set-up had all the time it needed."""
    fs._session.timeout = timeout


def children(pid):
    return [int(word) for word in Path(f"/proc/{pid}/task/{pid}/children").read_text().split()]


def is_running(pid):
    """An orphan that has ended may never be reaped in a container."""
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] != "Z"
    except (FileNotFoundError, ProcessLookupError):
        return False


def eventually(condition):
    """Call `condition` until it returns something true, and return that."""
    give_up_at = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < give_up_at, "the condition never came true"
        time.sleep(POLL)
    return result


async def eventually_async(condition):
    """The same for a test that has tasks running. `condition` may be async."""
    with trio.fail_after(PATIENCE):
        while True:
            result = condition()
            if result := (await result if hasattr(result, "__await__") else result):
                return result
            await trio.sleep(POLL)


class Result(NamedTuple):
    status: int
    out: bytes
    err: str

    def ok(self):
        """Return the output of a program that had nothing to complain of."""
        assert (self.status, self.err) == (0, "")
        return self.out

    def failed(self, status):
        """Return the one line of a program that failed."""
        assert (self.status, self.out, self.err.count("\n")) == (status, b"", 1), self
        return self.err.rstrip("\n")


def run(*command, input=b"", env=None, **options):
    """Run a program to its end. A traceback fails the test."""
    input = input.encode() if isinstance(input, str) else input
    done = subprocess.run(
        _words(command), input=input, capture_output=True, timeout=PATIENCE, env=os.environ | (env or {}), **options
    )
    err = done.stderr.decode(errors="replace")
    assert "Traceback" not in err, err
    return Result(done.returncode, done.stdout, err)


class Program(subprocess.Popen):
    """A program in the background. It writes to files, so it never blocks on a test that is not reading."""

    def __init__(self, command, path, env=None):
        self._out, self._err = path.with_suffix(".out"), path.with_suffix(".err")
        with self._out.open("wb") as out, self._err.open("wb") as err:
            env = os.environ | (env or {})
            super().__init__(_words(command), bufsize=0, stdin=subprocess.PIPE, stdout=out, stderr=err, env=env)

    @property
    def out(self):
        return self._out.read_bytes()

    @property
    def err(self):
        return self._err.read_text(errors="replace")

    def type(self, text):
        self.stdin.write(text.encode())

    def finish(self, signal=None):
        """Send a signal, or else end its input, and wait for it to end."""
        if signal:
            self.send_signal(signal)
        else:
            self.stdin.close()
        self.wait(PATIENCE)
        return Result(self.returncode, self.out, self.err)

    def close(self):
        self.kill()
        self.wait()
        self.stdin.close()
        assert "Traceback" not in self.err, self.err


def _words(command):
    return [word if isinstance(word, bytes) else str(word) for word in command]


@asynccontextmanager
async def _client_on(host, seeds, timeout):
    async with open_session(host, parse_addresses(seeds), timeout) as session:
        yield Client(session)


class Cluster(LocalCluster):
    """Coordinators c1, c2... and twopc nodes twopc1, twopc2... `start` and `stop` are those of `LocalCluster`.

    `settings` go in the cluster file. `timing` replaces fields of the nodes' `Timing`, which no user can do.
    """

    def __init__(self, path, ports, coordinators=3, per_file=3, twopc=1, timing=None, **settings):
        Timing(**timing or {})  # A misspelt wait fails here, and not in a node that never starts.
        initial_members = tuple(InitialMember(f"c{n + 1}", Address(LOOPBACK, ports[n])) for n in range(coordinators))
        super().__init__(path, ClusterConfig(per_file, initial_members, Settings(**settings)), twopc)
        self.timing = timing or {}
        self.seeds = ",".join(map(str, self.addresses))
        self.file = path / "cluster.toml"
        path.mkdir(parents=True, exist_ok=True)
        self.file.write_text(format_config(self.config))

    def command(self, name):
        command = super().command(name)
        if self.timing:
            module = command.index("-m")
            command[module : module + 2] = [str(Path(__file__).with_name("hasty_node.py")), json.dumps(self.timing)]
        return command

    def address(self, name):
        return self.config.initial_member(name).address

    def connect(self, timeout=PATIENCE, network=None):
        """Return a client that renews its pins in time, even if the nodes have been given a short `pin_ttl`."""
        if network or "pin_ttl" in self.timing:
            timing = Timing(pin_ttl=Timing(**self.timing).pin_ttl)
            return _client_on(Host(network or Tcp(), timing=timing), self.seeds, timeout)
        return tdfs.connect(self.seeds, timeout=timeout)

    def tdfs(self, *arguments, timeout=PATIENCE, **options):
        return run(TDFS, "--connect", self.seeds, "--timeout", timeout, *arguments, **options)

    def script(self, text, **options):
        return self.tdfs("shell", input=text, **options)

    def kill(self, *names):
        processes = [self.processes.pop(name) for name in names]
        for process in processes:
            process.kill()
        for process in processes:
            process.communicate()

    def pause(self, *names):
        for name in names:
            self.processes[name].send_signal(signal.SIGSTOP)
            os.waitpid(self.processes[name].pid, os.WUNTRACED)

    def resume(self, *names):
        for name in names:
            self.processes[name].send_signal(signal.SIGCONT)

    def restart(self, *names):
        """Start these nodes, after a `kill -9` of those that run. It does not wait for them."""
        self.kill(*(name for name in names if name in self.processes))
        for name in names:
            self.start(name)

    def wait_ready(self):
        """`await ready()` for a test that has no tasks to keep running. No node may be paused."""
        with ThreadPoolExecutor(1) as thread:
            return thread.submit(trio.run, self.ready).result()

    def close(self):
        died = {name: process.returncode for name, process in self.processes.items() if process.poll() is not None}
        self.kill(*self.processes)
        self.check_logs()
        assert not died, f"nodes ended by themselves: {died}"

    def check_logs(self):
        for log in sorted(self.path.glob("*.log")):
            text = log.read_text(errors="replace")
            assert "Traceback" not in text, f"{log}:\n{text}"


@contextmanager
def open_cluster(path, *, start=True, **shape):
    with ExitStack() as stack:
        cluster = Cluster(path, stack.enter_context(reserve_ports()), **shape)
        stack.callback(cluster.close)
        if start:
            cluster.restart(*cluster.coordinators, *cluster.twopc)
            cluster.wait_ready()
        yield cluster
