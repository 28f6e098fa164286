"""A few kinds of damage under real processes. tests/store sweeps over the positions."""

from contextlib import suppress

import pytest

import tdfs
from tests.real.faults.tools import BRIEF, assert_unavailable, complaint, logged, rebuilt
from tests.real.harness import eventually_async
from tests.real.inspection import inspect

VALUE = b"a value that is easy to find on disk"


def flip_every_copy(path):
    data = path.read_bytes()
    assert VALUE in data
    path.write_bytes(data.replace(VALUE, bytes([VALUE[0] ^ 1]) + VALUE[1:]))


def flip_in_the_database(cluster):
    cluster.stop("c1")
    flip_every_copy(cluster.path / "c1" / "tdfs.sqlite")


def flip_in_the_wal(cluster):
    cluster.kill("c1")
    path = cluster.path / "c1" / "tdfs.sqlite-wal"
    data = bytearray(path.read_bytes())
    data[data.index(VALUE)] ^= 1
    path.write_bytes(data)


def truncate_the_database(cluster):
    cluster.stop("c1")
    path = cluster.path / "c1" / "tdfs.sqlite"
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])


@pytest.mark.parametrize("damage", [flip_in_the_database, flip_in_the_wal, truncate_the_database])
async def test_damage_is_noticed_and_neither_served_nor_copied(new_cluster, damage):
    cluster = new_cluster(twopc=0)
    cluster.kill("c3")
    async with cluster.connect() as fs:
        await fs.create("f", VALUE)
        for number in range(5):
            await fs.create(f"later/{number}")
    cluster.kill("c2")
    damage(cluster)

    # c3 has never heard of the file, and can get it only from the damaged store.
    cluster.restart("c1", "c3")

    async def noticed():
        with suppress(tdfs.Unavailable):
            async with cluster.connect(timeout=BRIEF) as fs:
                pytest.fail(f"it served {await fs.get('f')}")
        return logged(cluster, "c1", "out of service:")

    await eventually_async(noticed)
    said = await complaint(cluster, "c1")
    assert "its store is damaged" in said
    assert "set aside" in said
    await eventually_async(lambda: logged(cluster, "c1", "will not serve"))
    assert (cluster.path / "c1" / "aside" / "1" / "tdfs.sqlite").exists()

    cluster.log("c1").write_text("")
    cluster.restart("c1")
    await complaint(cluster, "c1", "will not serve")
    await assert_unavailable(cluster, "f")

    cluster.restart("c2")
    async with cluster.connect() as fs, inspect(cluster) as inspector:
        assert await fs.get("f") == VALUE
        copied = await eventually_async(lambda: inspector.learned("c3", "f"))
        assert VALUE in copied[0].value

    await rebuilt(cluster, "c1")
    async with inspect(cluster) as inspector:
        # A move ends once a majority has the files, so the new store may still be copying.
        await eventually_async(lambda: inspector.learned("c1", "f"))
        cluster.kill("c2", "c3")
        assert VALUE in (await eventually_async(lambda: inspector.learned("c1", "f")))[0].value
