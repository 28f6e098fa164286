"""Each limit of docs/guarantees.md at or just below its value, while a bystander writes to a file of its own."""

import subprocess
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass

import trio

import tdfs
from benchmarks.options import Options
from benchmarks.parts.limits import age, files, leases, metadata, snapshots, transactions, wire
from benchmarks.parts.limits.rig import Missed, Rig, Trial
from benchmarks.report import print_table
from benchmarks.systems import scratch
from benchmarks.systems.tdfs import Tdfs
from tdfs.runtime.tasks import unwrapping_groups

TRIALS: dict[str, Trial | None] = {
    "name": files.name,
    "key": files.key,
    "file": files.sparse,
    "write": files.one_write,
    "write-chunks": files.many_chunks,
    "write-ranges": files.many_ranges,
    "write-name": files.long_name,
    "get": files.one_get,
    "tx-files": transactions.files,
    "tx-killed": transactions.killed_owner,
    "tx-upload": transactions.upload,
    "tx-writes": transactions.writes,
    "tx-script": transactions.script,
    "tx-all": transactions.everything,
    "attrs": metadata.attributes,
    "concat": metadata.concatenation,
    "rename": metadata.directory,
    "tx-age": None,  # It needs no processes.
    "change": files.change,
    "leases": leases.killed_holder,
    "ttls": leases.ttls,
    "lease-memory": leases.memory,
    "waiters": leases.waiters,
    "get-many": snapshots.get_many,
    "get-many-busy": snapshots.get_many_under_writes,
    "snapshot": snapshots.listing_under_writes,
    "frame": wire.frames,
    "handshake": wire.handshake,
    "connections": wire.connections,
    "waiting": wire.waiting,
    "waiting-all": wire.waiting_on_all,
    "transit": wire.in_transit,
}


@dataclass
class Figures:
    tried: str = ""  # Or else what went wrong.
    seconds: float = 0.0  # With the checks.
    memory: float = 0.0  # The peak of the largest coordinator, in MiB.
    slowest_write: float = 0.0  # Of the bystander.
    met: bool = False


def run(options: Options) -> dict[str, dict[str, object]]:
    chosen = {row: TRIALS[row] for row in options.rows or TRIALS}
    count = max(options.sizes) if options.sizes else None
    figures = {row: _on_a_new_cluster(trial, count) if trial else _simulated(age.hour) for row, trial in chosen.items()}
    print_table(
        ["limit", "what was tried", "s", "largest node, MiB", "bystander's slowest write, s", ""],
        (
            [
                f"`{row}`",
                it.tried,
                it.seconds,
                it.memory or "",
                it.slowest_write or "",
                "met" if it.met else "MISSED",
            ]
            for row, it in figures.items()
        ),
    )
    return {row: asdict(it) for row, it in figures.items()}


def _on_a_new_cluster(trial: Trial, count: int | None) -> Figures:
    with scratch() as path, (servers := Tdfs(path)).running():
        command = [sys.executable, "-m", f"{__name__}.bystander", ",".join(servers.seeds)]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as bystander:
            assert bystander.stdout
            bystander.stdout.readline()
            figures = trio.run(_measure, servers, trial, count)
            slowest, failures = bystander.communicate()[0].split()
        figures.slowest_write = float(slowest)
        if int(failures):
            figures.tried, figures.met = (
                f"{figures.tried}; {failures} of the bystander's writes failed",
                False,
            )
        for log in sorted(path.glob("*.log")):
            if "Traceback" in (text := log.read_text()):
                print(text, file=sys.stderr)
                figures.tried, figures.met = f"{figures.tried}; a node logged an exception", False
    return figures


async def _measure(servers: Tdfs, trial: Trial, count: int | None) -> Figures:
    async with tdfs.connect(servers.seeds) as fs:
        rig = Rig(servers, fs, count)
        with _judged() as figures:
            figures.tried = await trial(rig)
        figures.memory = rig.peak_memory()
    return figures


def _simulated(story: Callable[[], str]) -> Figures:
    with _judged() as figures:
        figures.tried = story()
    return figures


@contextmanager
def _judged() -> Iterator[Figures]:
    """Time the block. An exception misses the limit, and the other trials go on."""
    figures, start = Figures(), time.perf_counter()
    try:
        with unwrapping_groups():
            yield figures
        figures.met = True
    except Missed as missed:
        figures.tried = str(missed)
    except Exception as error:
        traceback.print_exc(limit=-3)
        figures.tried = f"{type(error).__name__}: {str(error)[-100:]}"
    figures.seconds = time.perf_counter() - start
