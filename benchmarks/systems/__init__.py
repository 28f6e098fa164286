"""One adapter for each system. A peer's client library is imported only by the processes that use it."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from benchmarks.cluster import DISK
from benchmarks.systems.base import Servers
from benchmarks.systems.etcd import Etcd
from benchmarks.systems.tdfs import Tdfs, TdfsAio, TdfsTls
from benchmarks.systems.zookeeper import ZooKeeper

SYSTEMS: dict[str, type[Servers]] = {
    "tdfs": Tdfs,
    "etcd": Etcd,
    "zookeeper": ZooKeeper,
    "tdfs-tls": TdfsTls,
    "tdfs-aio": TdfsAio,
}
PEERS = ("etcd", "zookeeper")


@contextmanager
def scratch() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="bench-", dir=DISK) as path:
        yield Path(path)
