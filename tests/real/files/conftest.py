from contextlib import asynccontextmanager

import pytest

from tests.real.files.tools import HASTY
from tests.real.harness import open_cluster


@pytest.fixture
async def other(cluster):
    """A second client, which has nothing of the first one's in its cache."""
    async with cluster.connect() as fs:
        yield fs


@pytest.fixture(params=["client", "transaction"])
def scope(request, fs):
    """Use it with `async with` to make the same calls on the client, and then inside a transaction."""

    @asynccontextmanager
    async def plain():
        yield fs

    return plain if request.param == "client" else fs.transaction


@pytest.fixture(scope="session")
def _wide(tmp_path_factory):
    # A coordinator that one test kills stays down until the next, however much later. No bucket may move meanwhile.
    with open_cluster(tmp_path_factory.mktemp("wide"), coordinators=5, twopc=0, heal_after=1e9) as cluster:
        yield cluster


@pytest.fixture(scope="session")
def _forgetful(tmp_path_factory):
    with open_cluster(tmp_path_factory.mktemp("forgetful"), twopc=0, retention=0, timing=HASTY) as cluster:
        yield cluster


def lend(cluster):
    """The test may kill coordinators. The next one finds them all up."""
    if dead := [name for name in cluster.coordinators if name not in cluster.processes]:
        cluster.restart(*dead)
    cluster.wait_ready()
    yield cluster
    cluster.check_logs()


@pytest.fixture
def wide(_wide):
    """Five coordinators, so files have different groups."""
    yield from lend(_wide)


@pytest.fixture
def forgetful(_forgetful):
    """It keeps no history."""
    yield from lend(_forgetful)
