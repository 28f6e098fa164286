import sys
import threading
from contextlib import ExitStack
from itertools import count

import pytest

import tdfs.sync
from tests.mount.harness import Mount
from tests.real.conftest import _own_environment, new_cluster, nowhere, spawn  # noqa: F401
from tests.real.harness import PATIENCE, open_cluster

_names = count(1)

UNHURRIED = f"""if True:
    from tdfs import limits
    from tdfs.cli.main import main

    limits.DESCRIPTOR_CHECK += {PATIENCE}
    limits.OUTAGE_GRACE += {PATIENCE}
    main()
"""


@pytest.fixture(autouse=True)
def _never_hang():
    """No signal frees a caller from a mount that does not answer, but the end of that mount does."""
    timer = threading.Timer(4 * PATIENCE, lambda: [mount.kill() for mount in list(Mount.running)])
    timer.start()
    yield
    timer.cancel()


@pytest.fixture(scope="session")
def cluster(tmp_path_factory):
    with open_cluster(tmp_path_factory.mktemp("mounted")) as cluster:
        yield cluster


@pytest.fixture(scope="session")
def machines(cluster, tmp_path_factory):
    """Two mounts of the whole cluster."""
    with ExitStack() as stack:
        mounts = []
        for name in "ab":
            mounts.append(Mount(cluster, tmp_path_factory.mktemp("machine") / name))
            stack.callback(mounts[-1].close)
        yield [mount.ready() for mount in mounts]


@pytest.fixture
def name():
    """A directory that no other test uses on the shared cluster."""
    return f"m{next(_names):04}"


@pytest.fixture
def a(machines, name):
    """That directory on one machine."""
    (machines[0].path / name).mkdir()
    yield machines[0].path / name
    assert not [mount.err for mount in machines if "Traceback" in mount.err]


@pytest.fixture
def b(machines, a, name):
    """The same directory on another."""
    return machines[1].path / name


@pytest.fixture(scope="session")
def fs(cluster):
    with tdfs.sync.connect(cluster.seeds, timeout=PATIENCE) as fs:
        yield fs


@pytest.fixture
def mount(tmp_path, new_cluster):  # noqa: F811 - a test's own clusters must outlast its mounts.
    """Makes mounts of the test's own. It takes the arguments of `Mount`, apart from the path."""
    numbers = count(1)
    with ExitStack() as stack:

        def mount(cluster, *arguments, **options):
            made = Mount(cluster, tmp_path / f"mount{next(numbers)}", *arguments, **options)
            stack.callback(made.close)
            return made.ready()

        yield mount


@pytest.fixture
def unhurried(cluster, mount, a, name):
    """The directory `a` on a machine that takes no pause of a second for a stuck /proc, or for an outage."""
    return mount(cluster, name, program=(sys.executable, "-c", UNHURRIED)).path
