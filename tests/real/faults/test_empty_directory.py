import shutil

from tests.real.faults.tools import assert_unavailable, complaint, rebuilt
from tests.real.harness import eventually


async def test_a_wiped_coordinator_and_a_stale_one_serve_nothing_until_a_majority_has_rebuilt_it(new_cluster):
    cluster = new_cluster(twopc=0)
    async with cluster.connect() as fs:
        await fs.create("f", "old")
        cluster.kill("c3")
        await fs.put("f", "new")
    cluster.kill("c1", "c2")
    shutil.rmtree(cluster.path / "c1")
    cluster.restart("c1", "c3")

    said = await complaint(cluster, "c1", "its data directory is not the one")
    assert "will not serve" in said
    assert "Start the coordinators that are down, or start this one on its original directory" in said
    await assert_unavailable(cluster, "f")

    # By now it has a store of its own, which earns it nothing.
    cluster.log("c1").write_text("")
    cluster.restart("c1")
    await complaint(cluster, "c1")
    # Every attempt must fail. One that c1 is too slow to answer cannot quote it.
    eventually(lambda: "c1 is out of service" in cluster.tdfs("get", "f", timeout=2).failed(3))

    cluster.restart("c2")
    async with cluster.connect() as fs:
        assert await fs.get("f") == b"new"
        await rebuilt(cluster, "c1")
        cluster.kill("c2")
        await fs.append("f", "er")
        assert await fs.get("f") == b"newer"


async def test_a_wiped_majority_does_not_found_a_new_cluster(new_cluster):
    cluster = new_cluster(twopc=0)
    async with cluster.connect() as fs:
        await fs.create("f", "kept")
    cluster.kill("c1", "c2")
    for name in ("c1", "c2"):
        (cluster.path / name).rename(cluster.path / f"{name}.original")
    cluster.restart("c1", "c2")
    await complaint(cluster, "c1")
    await complaint(cluster, "c2")
    await assert_unavailable(cluster, "f")

    cluster.kill("c1")
    shutil.rmtree(cluster.path / "c1")
    (cluster.path / "c1.original").rename(cluster.path / "c1")
    cluster.restart("c1")
    async with cluster.connect() as fs:
        assert await fs.get("f") == b"kept"
