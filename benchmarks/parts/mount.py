"""`tdfs mount` against the command line, and beside `rclone mount` if rclone and the extra `s3` are installed."""

import filecmp
import json
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from itertools import count
from pathlib import Path
from random import Random
from statistics import median

import trio

import tdfs.sync
from benchmarks.cluster import temporary_cluster
from benchmarks.gauges import memory
from benchmarks.options import Options
from benchmarks.report import print_table, with_spread
from benchmarks.results import Spread
from benchmarks.systems import scratch
from benchmarks.systems.base import Failed
from benchmarks.workloads import expect
from tdfs.admin.local_cluster import GATEWAY, LOOPBACK, LocalCluster
from tdfs.cluster.address import Address
from tdfs.limits import MIB

BUCKET = "bench"
CLIENT, MOUNT, RCLONE = "the command line", "tdfs mount", "rclone mount"
PATIENCE = 600
_keys = count()

# By measure and then by way of access, the figure of each round.
Figures = dict[str, dict[str, list[float]]]


def run(options: Options) -> Figures:
    figures: Figures = {}
    for trial in options.rows or TRIALS:
        for measure, way, figure in TRIALS[trial](options):
            figures.setdefault(measure, {}).setdefault(way, []).append(figure)
    print_table(
        ["", "through", "median (least to most)", "to the command line"],
        (
            [measure, way, with_spread(Spread.of(mine)), median(mine) / median(ways[CLIENT]) if CLIENT in ways else ""]
            for measure, ways in figures.items()
            for way, mine in ways.items()
        ),
    )
    return figures


def _transfer(options: Options) -> Iterator[tuple[str, str, float]]:
    """Each way gets a new cluster, which has none of the chunks, and reads through a new mount, which has no pages."""
    [size] = options.sizes or [1024]
    with scratch() as path:
        source, copy = path / "source", path / "copy"
        _fill(source, size)
        for way in [CLIENT, *_mounts()] * options.rounds:
            with temporary_cluster() as cluster:
                if way == CLIENT:
                    writing = _seconds(*_tdfs(cluster), "upload", source, f"{BUCKET}/large")
                    reading = _seconds(*_tdfs(cluster), "download", f"{BUCKET}/large", copy)
                else:
                    with _mounted(cluster, way) as (root, _):
                        writing = _seconds("cp", source, root / "large")
                    with _mounted(cluster, way) as (root, _):
                        reading = _seconds("cp", root / "large", copy) + _seconds("sync", copy)  # As `download` does.
            expect(filecmp.cmp(source, copy, shallow=False), True)
            copy.unlink()
            yield f"writing {size:,} MiB, MiB/s", way, size / writing
            yield f"reading {size:,} MiB, MiB/s", way, size / reading


def _listing(options: Options) -> Iterator[tuple[str, str, float]]:
    [files] = options.sizes or [10_000]
    measure = f"ls -l of {files:,} files, s"
    with temporary_cluster() as cluster, scratch() as path:
        for number in range(files):
            (path / f"{number}.txt").write_text(f"{number:100}")
        _output(*_tdfs(cluster), "upload", path, f"{BUCKET}/many")
        for _ in range(options.rounds):
            yield measure, CLIENT, _seconds(*_tdfs(cluster), "ls", "--long", f"{BUCKET}/many/", lines=files)
            for way in _mounts():
                with _mounted(cluster, way) as (root, _):
                    yield measure, way, _seconds("ls", "-l", root / "many", lines=files + 1)


def _small_files(options: Options) -> Iterator[tuple[str, str, float]]:
    [files] = options.sizes or [200]
    calls: dict[str, Callable[[Path], object]] = {
        "creating": lambda path: path.write_bytes(bytes(100)),
        "reading": Path.read_bytes,
        "removing": Path.unlink,
    }
    with temporary_cluster() as cluster:
        for number, way in enumerate(_mounts() * options.rounds):
            for what, call in calls.items():
                with _mounted(cluster, way) as (root, _):
                    (directory := root / str(number)).mkdir(exist_ok=True)
                    start = time.perf_counter()
                    for file in range(files):
                        call(directory / str(file))
                    yield f"{what} a small file, ms", way, 1000 * (time.perf_counter() - start) / files


def _memory(options: Options) -> Iterator[tuple[str, str, float]]:
    [size] = options.sizes or [5 * 1024]
    with temporary_cluster() as cluster, scratch() as path, _mounted(cluster, MOUNT) as (root, pid):
        _fill(path / "source", size)
        yield f"writing {size:,} MiB, MiB/s", MOUNT, size / _seconds("cp", path / "source", root / "large")
        expect((root / "large").stat().st_size, size * MIB)
        yield f"peak memory while {size:,} MiB are copied in, MiB", MOUNT, memory(pid, "VmHWM")


TRIALS = {"transfer": _transfer, "listing": _listing, "small": _small_files, "memory": _memory}


def _mounts() -> list[str]:
    return [MOUNT, RCLONE] if shutil.which("rclone") and find_spec("awscrt") else [MOUNT]


@contextmanager
def _mounted(cluster: LocalCluster, way: str) -> Iterator[tuple[Path, int]]:
    """Yield a new mount of the bucket, and its process."""
    with tdfs.sync.connect(list(map(str, cluster.addresses))) as fs, suppress(tdfs.Exists):
        fs.mkdir(BUCKET)
    root = Path(tempfile.mkdtemp(prefix="tdfs-mount-"))
    command, env = ([*_tdfs(cluster), "mount", BUCKET], None) if way == MOUNT else _rclone(cluster)
    with subprocess.Popen([*command, root], env=env, stderr=subprocess.PIPE, text=True) as process:
        try:
            while not root.is_mount():
                if process.poll() is not None:
                    raise Failed(f"{way} has failed: {process.communicate()[1]}")
                time.sleep(0.02)
            yield root, process.pid
        finally:
            process.terminate()
            process.communicate(timeout=PATIENCE)
            root.rmdir()


def _rclone(cluster: LocalCluster) -> tuple[list[str], dict[str, str]]:
    """It runs with its defaults. It then has no cache on disk, so its `close` waits for the upload, as ours does."""
    if not cluster.gateway:
        with socket.create_server((LOOPBACK, 0)) as free:
            cluster.gateway = Address(*free.getsockname())
        cluster.start(GATEWAY)
        trio.run(cluster.ready)
    key = json.loads(_output(*_tdfs(cluster), "keys", "create", f"rclone{next(_keys)}", "--json"))
    return ["rclone", "mount", f":s3:{BUCKET}"], {
        "PATH": os.environ["PATH"],
        "AWS_EC2_METADATA_DISABLED": "true",
        "RCLONE_CONFIG": os.devnull,
        "RCLONE_S3_PROVIDER": "Other",
        "RCLONE_S3_ENDPOINT": f"http://{cluster.gateway}",
        "RCLONE_S3_ACCESS_KEY_ID": key["access_key"],
        "RCLONE_S3_SECRET_ACCESS_KEY": key["secret_key"],
    }


def _tdfs(cluster: LocalCluster) -> list[str]:
    return [sys.executable, "-m", "tdfs", "--connect", str(cluster.addresses[0])]


def _output(*command: str | Path) -> bytes:
    return subprocess.run(command, stdout=subprocess.PIPE, check=True, timeout=PATIENCE).stdout


def _seconds(*command: str | Path, lines: int | None = None) -> float:
    start = time.perf_counter()
    output = _output(*command)
    seconds = time.perf_counter() - start
    if lines is not None:
        expect(output.count(b"\n"), lines)
    return seconds


def _fill(path: Path, size: int) -> None:
    """Write so many MiB, which all differ, since equal chunks are sent only once."""
    block = Random(0).randbytes(MIB - 8)
    with path.open("wb") as file:
        for number in range(size):
            file.write(number.to_bytes(8) + block)
        file.flush()
        os.fsync(file.fileno())
