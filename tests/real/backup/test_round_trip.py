"""What goes into a backup comes out of a restore."""

import json
import math
from itertools import count

import pytest
import trio

import tdfs
from tdfs.admin.backup import back_up
from tdfs.limits import MIB, PAGE_ROWS, RESTORE_GAP, Timing
from tdfs.runtime.host import Host
from tdfs.runtime.tasks import background, each
from tests.real.backup.tools import SINGLE, contents, contents_of_backup, empty, restored, save, session_of
from tests.real.files.tools import HASTY, compacted, noise
from tests.real.harness import eventually_async


@pytest.fixture
def path(tmp_path):
    return tmp_path / "saved.tdfs-backup"


async def details(fs):
    return [(info.name, info.size, info.modified) async for info in fs.list()]


async def test_the_commands_carry_files_and_times_to_a_cluster_of_another_size_and_on_again(triple, single, path):
    files = {"empty": b"", "zeros": bytes(100), "é/a b": b"\0text\0", "large": noise(1, 9 * MIB + 5)}
    files |= {f"many/{number}": noise(number, number) for number in range(40)}
    async with triple.connect() as fs:
        await each(lambda name: fs.create(name, files[name]), list(files))
        await fs.write("large", MIB - 2, b"patch")
        await fs.rename("many/7", "renamed")
        files, before = await contents(fs), await details(fs)
    totals = f"{len(files)} files of {sum(map(len, files.values()))} bytes in all"
    assert triple.tdfs("backup", path).ok().decode() == f"saved {totals}\n"
    assert path.stat().st_mode & 0o777 == 0o600
    base = json.loads(single.tdfs("restore", path, "--json").ok())["base_version"]
    async with single.connect() as fs:
        assert (await contents(fs), await details(fs)) == (files, before)
        assert (await fs.stat("empty")).version == base + 1

    await save(single, path)
    async with restored(await empty(triple), path) as fs:
        assert (await contents(fs), await details(fs)) == (files, before)
        assert (await fs.stat("empty")).version > base + RESTORE_GAP


async def test_a_backup_of_no_files_restores(single, path):
    async with restored(single, await save(single, path)) as fs:
        assert await contents(fs) == {}


async def test_holes_take_no_room(single, triple, path):
    marks = {5000: b"near", 3 * MIB - 1: b"across", 2**40: b"far"}
    async with single.connect() as fs:
        await fs.truncate("hole", 2**45, create=True)
        for offset, data in marks.items():
            await fs.write("sparse", offset, data, create=True)
        await fs.truncate("sparse", 2**41)
    assert (await save(single, path)).stat().st_size < 10_000
    async with restored(triple, path) as fs:
        assert [(info.name, info.size) async for info in fs.list()] == [("hole", 2**45), ("sparse", 2**41)]
        assert await fs.get("hole", offset=2**45 - 3) == bytes(3)
        for offset, data in marks.items():
            assert await fs.get("sparse", offset=offset - 1, length=len(data) + 2) == b"\0" + data + b"\0"


async def test_keys_still_apply_once_also_those_of_deleted_and_renamed_files(single, triple, path):
    keys = [f"key {number}" for number in range(PAGE_ROWS + 5)]
    async with single.connect() as fs:
        first = await each(lambda key: fs.append("ledger", key, key=key, create=True), keys)
        for name in ("deleted", "renamed"):
            await fs.append(name, "once", key="k", create=True)
        await fs.delete("deleted")
        await fs.rename("renamed", "moved")
        files, before = await contents(fs), await details(fs)
    for source, target in [(single, triple), (triple, single)]:
        await save(source, path)
        async with restored(await empty(target), path) as fs:
            again = await each(lambda key: fs.append("ledger", key, key=key), keys)
            assert [(it.offset, it.size) for it in again] == [(it.offset, it.size) for it in first]
            assert min(it.version for it in again) > RESTORE_GAP
            for name in ("deleted", "renamed"):
                await fs.append(name, "once", key="k", create=True)
                with pytest.raises(tdfs.KeyReused):
                    await fs.append(name, "other", key="k", create=True)
            assert (await contents(fs), await details(fs)) == (files, before)


async def test_transfers_are_whole_in_a_backup_that_outlasts_the_retention(new_cluster, single, path):
    cluster = new_cluster(twopc=0, retention=0, timing=HASTY)
    accounts = [f"account/{number:02}" for number in range(20)]  # More than a backup begins at once.
    done = []

    async def transfer(fs, start):
        for number in count(start):
            source, target = accounts[number % 20], accounts[(number + 7) % 20]

            async def move(tx, source=source, target=target):
                await tx.put(source, str(int(await tx.get(source)) - 1))
                await tx.put(target, str(int(await tx.get(target)) + 1))
                await tx.append(f"journal/{start}", f"{source} {target}\n", create=True)

            await fs.transact(move, source, target)
            done.append(number)

    async def dawdle(data):
        if not parts:
            # Every version that the backup is yet to read is replaced meanwhile.
            await fs.put("z/large", "replaced")
            wanted = len(done) + 40
            await eventually_async(lambda: len(done) >= wanted)
        parts.append(data)

    async with cluster.connect() as fs, background() as nursery:
        await each(lambda name: fs.create(name, "100"), accounts)
        await fs.create("z/large", large := noise(2, 2 * MIB))
        old = await fs.create("old")
        await fs.put("old", "new")
        await compacted(fs, "old", old.version)
        for start in (0, 5, 10):
            nursery.start_soon(transfer, fs, start)
        await eventually_async(lambda: len(done) >= 5)
        for sink_is_slow in (False, False, False, True):
            parts, acknowledged = [], len(done)

            async def keep(data, parts=parts):
                parts.append(data)

            async with session_of(cluster, host=Host(timing=Timing(**HASTY))) as session:
                await back_up(session, dawdle if sink_is_slow else keep)
            await trio.Path(path).write_bytes(b"".join(parts))
            files = contents_of_backup(path)
            lines = [line for name in files if "journal" in name for line in files[name].decode().splitlines()]
            balances = dict.fromkeys(accounts, 100)
            for source, target in map(str.split, lines):
                balances[source] -= 1
                balances[target] += 1
            assert {name: int(files[name]) for name in accounts} == balances
            assert len(lines) >= acknowledged and files["z/large"] == large
    async with restored(single, path) as fs:
        assert await contents(fs) == files


async def test_attributes_and_directories_come_back(new_cluster, tmp_path):
    async def everything(fs):
        return [(it.name, it.attrs) for prefix in ("", "d/") async for it in fs.list(prefix, one_level=True)]

    cluster = new_cluster(**SINGLE)
    async with cluster.connect() as fs:
        await fs.mkdir("d", attrs={"mode": "700"})
        await fs.mkdir("d/empty")
        await fs.mkdir("d/removed")
        await fs.rmdir("d/removed")
        await fs.create("d/f", "x", attrs={"old": "1"})
        await fs.set_attrs("d/f", {"new": "é"})
    await save(cluster, tmp_path / "backup")
    async with restored(await empty(cluster), tmp_path / "backup") as fs:
        assert await everything(fs) == [("d/", {"mode": "700"}), ("d/empty/", {}), ("d/f", {"new": "é"})]


async def test_leased_files_and_locks_are_left_out_and_tokens_still_grow(triple, single, path):
    async with triple.connect() as fs:
        async with fs.lease(3600) as lease, fs.lock("lock", value="me", ttl=3600) as saved:
            await fs.create("leased", noise(1, MIB), attrs={"a": "b"}, lease=lease)
            await fs.create("brief", ttl=3600)
            await fs.create("freed", "kept", lease=lease)
            await fs.append("freed", "", ttl=math.inf)
            await save(triple, path)
        async with fs.lock("lock", ttl=3600) as later, fs.lock("new lock", ttl=3600) as new:
            pass
    assert contents_of_backup(path) == {"freed": b"kept"} and path.stat().st_size < MIB
    async with restored(single, path) as fs:
        assert await contents(fs) == {"freed": b"kept"}
        for old in (saved, later, new):
            async with fs.lock(old.name, ttl=3600, timeout=0) as held:
                assert held.token > old.token
                with pytest.raises(tdfs.LeaseLost):
                    await fs.delete("freed", fence=tdfs.Fence(old.name, old.token))
