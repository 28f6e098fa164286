import pytest
import trio

from tests.real.backup.tools import SINGLE, empty, save
from tests.real.harness import open_cluster


@pytest.fixture(scope="session")
def _single(tmp_path_factory):
    with open_cluster(tmp_path_factory.mktemp("single"), **SINGLE) as cluster:
        yield cluster


@pytest.fixture(scope="session")
def _triple(tmp_path_factory):
    with open_cluster(tmp_path_factory.mktemp("triple")) as cluster:
        yield cluster


@pytest.fixture
def single(_single):
    """One coordinator, with no files."""
    yield trio.run(empty, _single)
    _single.check_logs()


@pytest.fixture
def triple(_triple):
    """Three coordinators and a twopc node, with no files."""
    yield trio.run(empty, _triple)
    _triple.check_logs()


@pytest.fixture(scope="session")
def small(tmp_path_factory):
    """A backup of a = "one two" and b = "three", each at version 2, and of the deleted file gone."""

    async def make():
        with open_cluster(tmp_path_factory.mktemp("small"), **SINGLE) as cluster:
            async with cluster.connect() as fs:
                await fs.create("a", "one")
                await fs.append("a", " two")
                await fs.create("b")
                await fs.put("b", "three")
                await fs.create("gone")
                await fs.delete("gone")
            return await save(cluster, cluster.path / "small.tdfs-backup")

    return trio.run(make)
