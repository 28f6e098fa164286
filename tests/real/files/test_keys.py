"""Appends that happen once."""

import json

import pytest

import tdfs
from tdfs import limits
from tdfs.runtime.tasks import each
from tests.real.files.tools import HASTY, compacted, noise
from tests.real.harness import eventually_async
from tests.real.inspection import inspect


@pytest.mark.parametrize("size", [0, 5, limits.INLINE_BYTES + 1])
async def test_a_repeat_gets_the_first_receipt_and_adds_nothing(scope, other, name, size):
    data = noise(name, size)
    await other.create(name, "head")
    async with scope() as files:
        first = await files.append(name, data, key="k")
        await files.append(name, "tail")
        assert await files.append(name, [data[:2], data[2:]], key="k") == first
    assert await other.append(name, data, key="k") == first
    async with scope() as files:
        assert await files.append(name, data, key="k") == first
    assert (first.offset, first.version) == (4, 2)
    assert await other.get(name) == b"head" + data + b"tail"


async def test_a_key_with_other_contents_is_refused_in_its_own_file_alone(scope, other, name):
    await other.append(name, "one", key="k", create=True)
    with pytest.raises(tdfs.KeyReused):
        async with scope() as files:
            await files.append(name, "two", key="k")
    await other.append(f"{name}.2", "two", key="k", create=True)
    assert [await other.get(file) for file in (name, f"{name}.2")] == [b"one", b"two"]


async def test_an_append_that_is_refused_or_aborted_does_not_use_up_its_key(fs, name):
    with pytest.raises(tdfs.NotFound):
        await fs.append(name, "refused", key="k")
    with pytest.raises(KeyError):
        async with fs.transaction(name) as tx:
            await tx.append(name, "aborted", key="k", create=True)
            raise KeyError
    await fs.append(name, "done", key="k", create=True)
    assert await fs.get(name) == b"done"


async def test_clients_that_race_with_the_same_keys_append_each_once(cluster, fs, name):
    async def append_all(_):
        async with cluster.connect() as client:
            return [await client.append(name, f"{n},", key=f"k{n}", create=True) for n in range(20)]

    first, *rest = await each(append_all, range(3))
    assert rest == [first, first]
    assert await fs.get(name) == "".join(f"{n}," for n in range(20)).encode()


@pytest.mark.parametrize("removal", ["delete", "rename"])
async def test_a_key_outlives_its_file(fs, other, name, removal):
    first = await fs.append(name, "x", key="k", create=True)
    await (fs.delete(name) if removal == "delete" else fs.rename(name, f"{name}.old"))
    assert await other.append(name, "x", key="k", create=True) == first
    with pytest.raises(tdfs.NotFound):
        await other.stat(name)


async def test_a_key_outlives_its_entry_and_a_restart_of_every_coordinator(forgetful, name):
    async with forgetful.connect() as fs:
        first = await fs.append(name, "x", key="k", create=True)
        await fs.put(name, "replaced")
        await compacted(fs, name, first.version)
    forgetful.restart(*forgetful.coordinators)
    async with forgetful.connect() as fs:
        assert await fs.append(name, "x", key="k") == first
        assert await fs.get(name) == b"replaced"


async def test_a_key_expires_by_a_log_entry_after_at_least_a_day(new_cluster):
    assert limits.Timing().forget_keys >= 24 * 3600
    cluster = new_cluster(coordinators=1, per_file=1, twopc=0, timing=HASTY | {"forget_keys": 0.5})
    async with cluster.connect() as fs, inspect(cluster) as inspector:
        await fs.append("f", "x", key="k", create=True)

        async def applies_again():
            return (await fs.append("f", "x", key="k")).version == 2

        await eventually_async(applies_again)
        assert ("Forget", "coordinator") in await inspector.log("f")


def test_the_command_line_and_the_shell_share_keys(cli, script, name):
    first = json.loads(cli("append", name, "x", "--create", "--key", "order 17", "--json").ok())
    assert script(f'append --key "order 17" {name} x\nappend --key b {name} y\n' * 2 + f"get {name}").ok() == b"xy\n"
    assert script(f"txstart\nappend --key b {name} y\ntxcommit\nget {name}").ok() == b"xy\n"
    assert json.loads(cli("append", name, "x", "--key", "order 17", "--json").ok()) == first
    assert "other contents" in cli("append", name, "z", "--key", "b").failed(1)
    assert "empty" in cli("append", name, "z", "--key", "").failed(2)
