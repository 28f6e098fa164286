import sys

import pytest

import tdfs
from tests.real.harness import PATIENCE, is_running, run


def test_a_throwaway_cluster_is_its_own_bears_a_stop_and_leaves_nothing(other, name):
    other.create(name)
    with tdfs.testing.cluster(coordinators=3, twopc=0) as cluster:
        pids = [process.pid for process in cluster._nodes.processes.values()]
        assert cluster.nodes == ("c1", "c2", "c3")
        cluster.stop("c1")
        with tdfs.sync.connect(cluster.addresses, PATIENCE) as fs:
            assert fs.create(name).version == 1
        with pytest.raises(ValueError, match="no node c9"):
            cluster.stop("c9")
    assert not cluster.path.exists()
    assert not any(map(is_running, pids))


@pytest.mark.parametrize("shape", [{"coordinators": 0}, {"coordinators": 99}, {"per_file": 3}])
def test_an_impossible_shape_is_refused(shape):
    with pytest.raises(ValueError, match=r"coordinators|per_file"), tdfs.testing.cluster(**shape):
        pass


def test_the_fixtures_need_no_set_up(tmp_path):
    (tmp_path / "test_users.py").write_text(_USERS_TEST)
    assert b"1 passed" in run(sys.executable, "-m", "pytest", "-q", cwd=tmp_path).ok()


_USERS_TEST = """
import tdfs

def test_it(tdfs_cluster, tdfs_session_cluster):
    for addresses in (None, tdfs_session_cluster.addresses):
        with tdfs.sync.connect(addresses) as fs:
            assert list(fs.list()) == []
            fs.create("f")
"""


def test_the_plugin_costs_other_projects_no_heavy_imports():
    code = "import sys, tdfs.fronts.fixtures; print(*{'sqlite_utils', 'pandas', 'cryptography'} & set(sys.modules))"
    assert run(sys.executable, "-c", code).ok() == b"\n"
