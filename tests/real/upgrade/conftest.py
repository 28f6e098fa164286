import shutil
import sqlite3
import sys
import tempfile
from contextlib import closing, suppress

import pytest

from tests.real.harness import PATIENCE, reserve_ports, run
from tests.real.members.cluster import ElasticCluster
from tests.release import released


class MixedCluster(ElasticCluster):
    """Each node runs the first release, unless it is in `new`."""

    def __init__(self, path, ports, **shape):
        super().__init__(path, ports, **shape)
        self.new = set()

    def command(self, name):
        return super().command(name) if name in self.new else released(super().command(name))

    def old_tdfs(self, *arguments, timeout=PATIENCE, **options):
        return run(
            *released([sys.executable, "-P", "-m", "tdfs", "--connect", self.seeds]),
            "--timeout",
            timeout,
            *arguments,
            **options,
        )

    def has_checkpointed(self, name):
        """Whether a coordinator has files in its tables, and not only in its journal. It locks its database."""
        with tempfile.TemporaryDirectory() as copy, suppress(sqlite3.DatabaseError):
            for path in (self.path / name).glob("tdfs.sqlite*"):
                shutil.copy(path, copy)
            with closing(sqlite3.connect(f"{copy}/tdfs.sqlite")) as database:
                return database.execute("SELECT count(*) FROM files").fetchone() > (1,)
        return False

    async def replace(self, name):
        """Replace a node with this release, as the manual says."""
        if name in self.processes:
            self.stop(name)
        self.new.add(name)
        self.start(name)
        await self.ready()
        await self.until(lambda health: health.well())


@pytest.fixture
def mixed(tmp_path):
    with reserve_ports() as ports, closing(MixedCluster(tmp_path / "cluster", ports, twopc=1)) as cluster:
        cluster.restart(*cluster.coordinators, *cluster.twopc)
        cluster.wait_ready()
        yield cluster
