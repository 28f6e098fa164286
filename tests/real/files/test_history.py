"""Earlier versions, and what happens when they are no longer kept."""

import json
from itertools import count

import pytest
import trio

import tdfs
from tdfs.limits import MIB
from tests.real.files.tools import HASTY, compacted, noise, take
from tests.real.harness import eventually_async


async def test_each_version_reads_as_it_was_also_across_a_delete(scope, fs, name):
    data = noise(name, MIB + 1)
    await fs.create(name, data)
    await fs.write(name, 1, "w")
    await fs.truncate(name, 2)
    await fs.delete(name)
    await fs.append(name, "new", create=True)
    async with scope() as files:
        listed = [(it.version, it.kind, it.size) async for it in files.history(name)]
        assert await files.get(name, version=1) == data
        assert await files.get(name, version=2, offset=1, length=2) == b"w" + data[2:3]
        assert await files.get(name, version=3) == data[:1] + b"w"
    sizes = [len(data), len(data), 2, 0, 3]
    assert listed == list(zip(range(1, 6), ["create", "write", "truncate", "delete", "append"], sizes, strict=True))
    for version in (0, 4, 6):
        with pytest.raises(tdfs.NotFound):
            await fs.get(name, version=version)


async def test_a_transaction_reads_a_committed_version_beneath_its_own_writes(fs, name):
    await fs.create(name, "old")
    async with fs.transaction(name) as tx:
        receipt = await tx.put(name, "new")
        assert await tx.get(name, version=1) == b"old"
        assert await tx.get(name, version=receipt.version) == b"new"


def test_the_command_line_and_the_shell_show_history(cli, script, name):
    out = script(f"create {name} one\nput {name} three\nhistory {name}\nget --version 1 {name}").ok().decode()
    first, second, contents = map(str.split, out.splitlines())
    assert (first[2:], second[2:], contents) == (["create", "3"], ["put", "5"], ["one"])
    assert [row["version"] for row in json.loads(cli("history", name, "--json").ok())] == [1, 2]
    assert cli("get", name, "--version", 1).ok() == b"one"
    assert "no version 3" in cli("get", name, "--version", 3).failed(1)
    assert "does not exist" in cli("history", f"{name}.missing").failed(1)


async def test_a_version_beyond_the_retention_is_compacted_and_so_is_a_listener_from_there(forgetful, name):
    async with forgetful.connect() as fs:
        await fs.create(name, "one")
        await fs.delete(name)
        await fs.create(name, "three")
        await fs.append(name, "!")
        await compacted(fs, name, 3)
        with pytest.raises(tdfs.Compacted):
            await fs.get(name, version=1)
        with pytest.raises(tdfs.Compacted):
            async with fs.listen(name, after=1) as changes:
                await take(changes, 1)
        assert await fs.get(name) == b"three!"
    for arguments in (("get", name, "--version", 1), ("listen", name, "--after", 1)):
        assert "no longer kept" in (await trio.to_thread.run_sync(forgetful.tdfs, *arguments)).failed(1)


async def test_a_busy_file_drops_young_versions_but_keeps_the_configured_number(new_cluster):
    cluster = new_cluster(coordinators=1, per_file=1, twopc=0, retained_versions=3, timing=HASTY)
    async with cluster.connect() as fs:
        versions = count(1)

        async def write_and_find_the_oldest_gone():
            await fs.put("f", str(next(versions)), create=True)
            kept = [it.version async for it in fs.history("f")]
            assert len(kept) >= min(3, kept[-1])
            assert [int(await fs.get("f", version=version)) for version in kept[-3:]] == kept[-3:]
            return kept[0] > 20

        await eventually_async(write_and_find_the_oldest_gone)
        with pytest.raises(tdfs.Compacted):
            await fs.get("f", version=20)
