"""Renaming, deleting and listing by prefix."""

import json
import re

import pexpect
import pytest

import tdfs
from tdfs import limits
from tdfs.limits import KIB, MIB
from tdfs.runtime.tasks import background, each
from tests.real.files.tools import Meter, name_in, names, noise, take
from tests.real.harness import PATIENCE, TDFS
from tests.real.inspection import inspect


async def test_rename_replaces_a_file_only_when_told_to(scope, fs, other, name):
    a, b = f"{name}/a", f"{name}/b"
    await fs.create(a, "A")
    await fs.create(b, "B")
    for error, source in [(tdfs.Exists, a), (tdfs.NotFound, f"{name}/missing")]:
        with pytest.raises(error):
            async with scope() as files:
                await files.rename(source, b)
    async with scope() as files:
        await files.rename(a, a, overwrite=True)
        assert (await files.rename(a, b, overwrite=True)).version == 2
    assert await names(other, f"{name}/") == ["b"]
    assert await other.get(b) == b"A"


async def test_a_transaction_swaps_two_files_with_its_own_edits(fs, other, name):
    a, b, data = f"{name}/a", f"{name}/b", noise(name, 2 * MIB)
    await fs.create(a, data)
    await fs.create(b, "B")
    async with fs.transaction(a, b) as tx:
        await tx.write(a, MIB - 1, "edit")
        for old, new in [(a, f"{name}/spare"), (b, a), (f"{name}/spare", b)]:
            await tx.rename(old, new)
        assert await other.get(b) == b"B"
    assert await names(other, f"{name}/") == ["a", "b"]
    assert [await other.get(a), await other.get(b)] == [b"B", data[: MIB - 1] + b"edit" + data[MIB + 3 :]]


async def test_a_rename_to_another_group_moves_the_chunks_but_not_through_the_client(wide, name):
    data, meter = noise(name, 3 * MIB), Meter()
    async with wide.connect() as fs, wide.connect(network=meter) as metered, inspect(wide) as inspector:
        old_group = set(inspector.group(name))
        new_name = name_in(inspector, name, lambda group: len(group & old_group) == 1)
        await fs.create(name, data)
        await metered.rename(name, new_name)
        assert 0 < meter.moved < 128 * KIB
        assert [info.name async for info in fs.list(name)] == [new_name]
        wide.kill(*old_group & set(inspector.group(new_name)))
        wide.kill(next(node for node in old_group if node in wide.processes))
        assert await fs.get(new_name) == data


async def test_a_file_that_is_renamed_between_groups_always_has_exactly_one_name(wide, name):
    async with wide.connect() as fs, wide.connect() as other, inspect(wide) as inspector:
        pair = [name, name_in(inspector, name, lambda group: group != set(inspector.group(name)))]
        await fs.create(name, "x")

        async def shuttle():
            while True:
                await fs.rename(*pair)
                await fs.rename(*reversed(pair))

        async def look(tx):
            return await names(tx, name)

        async with background() as nursery:
            nursery.start_soon(shuttle)
            seen = []
            while len(seen) < 20 or len(set(seen)) < 2:
                (found,) = await other.transact(look, *pair)
                seen.append(found)


async def test_deleting_a_prefix_counts_its_files_and_spares_the_others(scope, fs, name):
    await each(fs.create, [f"{name}/d", f"{name}/d2/x", *(f"{name}/d/{n}/x" for n in range(10))])
    async with scope() as files:
        assert await files.delete_prefix(f"{name}/d/") == 10
        assert await files.delete_prefix(f"{name}/d/") == 0
    assert await names(fs, f"{name}/") == ["d", "d2/x"]


async def test_one_level_shows_each_directory_once_however_many_pages_it_fills(fs, name):
    crowd = [f"big/{n}" for n in range(limits.PAGE_ROWS + 1)]
    await each(fs.create, [f"{name}/{file}" for file in ["big", "big.txt", *crowd, "gone/x", "z/y/x"]])
    await fs.delete(f"{name}/gone/x")
    assert await names(fs, f"{name}/", one_level=True) == ["big", "big.txt", "big/", "z/"]
    async with fs.transaction() as tx:
        await tx.create(f"{name}/new/x")
        await tx.delete(f"{name}/z/y/x")
        assert await names(tx, f"{name}/", one_level=True) == ["big", "big.txt", "big/", "new/"]


async def test_a_listener_hears_a_rename_as_a_delete_and_a_create(fs, other, name):
    await fs.create(f"{name}/a", "x")
    async with other.listen_prefix(f"{name}/") as changes:
        await fs.rename(f"{name}/a", f"{name}/b")
        heard = {change.name: (change.kind, change.data) for change in await take(changes, 2)}
    assert heard == {f"{name}/a": ("delete", b""), f"{name}/b": ("create", b"x")}


def test_the_command_line_renames_lists_and_deletes(cli, name):
    for file in ("a", "b", "d/1", "d/2"):
        cli("create", f"{name}/{file}", file).ok()
    assert "exists" in cli("rename", f"{name}/a", f"{name}/b").failed(1)
    cli("rename", f"{name}/a", f"{name}/b", "--overwrite").ok()
    listed = cli("ls", "-l", "--one-level", f"{name}/").ok().decode()
    assert re.fullmatch(rf" +1  \d{{4}}-\d\d-\d\dT[\d:]{{8}}Z  {name}/b\n +- +- +{name}/d/\n", listed)
    assert "empty" in cli("delete", "--recursive", "").failed(2)
    assert json.loads(cli("delete", "--recursive", f"{name}/", "--json").ok()) == {"deleted": 3}
    assert cli("ls", name).ok() == b""


def test_a_listing_escapes_hidden_characters_only_on_a_terminal(cluster, cli, name):
    cli("create", f"{name}/\u202egnp").ok()
    assert cli("ls", name).ok().decode() == f"{name}/\u202egnp\n"
    with pexpect.spawn(TDFS, ["--connect", cluster.seeds, "ls", name], timeout=PATIENCE) as terminal:
        assert terminal.read().decode() == f"{name}/\\u202egnp\r\n"


def test_the_shell_renames_and_deletes_inside_a_transaction_and_out(script, name):
    lines = """
        create N/a x
        rename N/a N/d/b
        txstart
        rename N/d/b N/d/c
        ls N/
        delete --recursive N/d/
        ls N/
        txabort
        get N/d/b
        delete --recursive N/d/
        create N/d/b again
        ls --one-level N/
    """
    assert script(lines.replace("N/", f"{name}/")).ok().decode() == f"{name}/d/c\nx\n{name}/d/\n"
