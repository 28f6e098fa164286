import tempfile
from pathlib import Path

import pytest
import trio

from tests.store.sample import live, opened

MEMORY = "/dev/shm" if Path("/dev/shm").is_dir() else None


@pytest.fixture
def path():
    """Where a sync costs nothing: the sweeps open thousands of stores."""
    with tempfile.TemporaryDirectory(dir=MEMORY) as parent:
        yield Path(parent) / "store"


@pytest.fixture
async def replicas(path):
    path.mkdir()
    with opened(path) as replicas:
        yield replicas


@pytest.fixture(scope="session")
def _life():
    with tempfile.TemporaryDirectory(dir=MEMORY) as path:
        return trio.run(live, Path(path))


@pytest.fixture
def killed(_life):
    """The store as a kill would leave it, after each of its last commits."""
    return _life[0]


@pytest.fixture
def stopped(_life):
    """The store after a clean stop, which leaves no write-ahead log."""
    return _life[1]
