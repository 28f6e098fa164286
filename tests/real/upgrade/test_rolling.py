"""A cluster of the first release is upgraded while it serves, and that release's programs go on using it."""

import json
import shutil
import sys
from pathlib import Path

import pytest
import trio

import tdfs
from tdfs.client.session import open_session
from tdfs.client.transactions.optimistic import OptimisticOwner
from tdfs.cluster.levels import FIRST_LEVEL, FIRST_VERSION, VERSION
from tdfs.net.asking import gather
from tdfs.net.messages import Announce, Ping, Pong
from tdfs.runtime.host import Host
from tests.real.backup.tools import contents, restored, save
from tests.real.faults.tools import logged, rebuilt
from tests.real.harness import PATIENCE, TDFS, eventually_async, run
from tests.real.members.load import assert_holds, fill, left_open, under_load
from tests.release import released

OLD_CLIENT = Path(__file__).with_name("old_client.py")


async def status(cluster):
    report = json.loads((await cluster.operate("status", "--json")).out)
    return report["level"], [it["version"] for it in report["coordinators"]], report["twopc_versions"]["twopc1"]


async def assert_needs_upgrade(fs):
    for call in (
        lambda: fs.create("new", attrs={"a": "b"}),
        lambda: fs.set_attrs("files/0", {}),
        lambda: fs.mkdir("new"),
        lambda: fs.copy("files/0", "new"),
        lambda: fs.concat(["files/0"], "new"),
        lambda: fs.rename("files", "new"),
        lambda: fs.transact(lambda tx: tx.create("new"), optimistic=True),
        lambda: fs.create("new", ttl=60),
        lambda: fs.lease().__aenter__(),
        lambda: fs.lock("new").__aenter__(),
        lambda: fs.create("new", fence=tdfs.Fence("lock", 1)),
        lambda: anext(fs.list(snapshot=True)),
    ):
        with pytest.raises(tdfs.NeedsUpgrade, match="`tdfs upgrade`"):
            await call()
    assert await fs.get_many(["new", "files/0"]) == {"new": None, "files/0": await fs.get("files/0")}


async def test_no_call_fails_while_the_nodes_are_replaced_one_by_one(mixed, spawn):
    async def old_client_goes_on():
        done = old.out.count(b"\n")
        await eventually_async(lambda: old.poll() is not None or old.out.count(b"\n") > done + 1)
        assert old.poll() is None, old.err

    old = spawn(*released([sys.executable, "-P", OLD_CLIENT, mixed.seeds]))
    async with mixed.connect() as fs:
        files = await fill(fs)
        await fs.create("long/" + "n" * 500, files["files/large"])
        async with under_load(fs, pace=0.05):
            await eventually_async(lambda: all(map(mixed.has_checkpointed, mixed.coordinators)))
            for name in mixed.coordinators:
                await old_client_goes_on()
                await assert_needs_upgrade(fs)
                assert f"{name} runs tdfs {FIRST_VERSION}" in (await mixed.operate("upgrade")).failed(1)
                async with left_open(fs, name):
                    await mixed.replace(name)
                assert logged(mixed, name, "migrated the store")
                assert await mixed.differences() == []
            assert await status(mixed) == (1, [VERSION] * 3, FIRST_VERSION)
            await assert_needs_upgrade(fs)

            mixed.stop("c2")
            assert "c2 is down" in (await mixed.operate("upgrade")).failed(1)
            await mixed.replace("c2")
            async with left_open(fs, "upgrade"):
                assert (await mixed.operate("upgrade")).ok() == b"raised the cluster to level 2\n"
            assert (await mixed.operate("upgrade")).ok() == b"the cluster is at level 2 already\n"
            await fs.copy("long/" + "n" * 500, "new")
            await fs.set_attrs("new", {"a": "b"})
            await old_client_goes_on()
            await mixed.replace("twopc1")
            await old_client_goes_on()
        assert await status(mixed) == (2, [VERSION] * 3, VERSION)
        assert await fs.get("new") == files["files/large"]
        await assert_holds(fs, files)
    old.finish().ok()
    assert await mixed.differences() == []


async def test_a_node_goes_back_by_being_rebuilt_until_the_level_is_raised(mixed, tmp_path):
    async def go_back(name):
        mixed.stop(name)
        mixed.new.discard(name)
        shutil.rmtree(mixed.path / name)
        mixed.start(name)

    for name in mixed.coordinators:
        await mixed.replace(name)
    async with mixed.connect() as fs:
        files = await fill(fs)
        await fs.rename("files/1", "files/moved")
        files["files/moved"] = files.pop("files/1")
        await go_back("c1")
        await rebuilt(mixed, "c1")
        await mixed.settled(*mixed.coordinators)
        assert await mixed.differences() == []
        mixed.stop("c2")
        await assert_holds(fs, files)

        # A backup at level 1 is one that the release can restore.
        await mixed.replace("c2")
        assert (await save(mixed, tmp_path / "backup")).read_bytes().startswith(b"tdfs backup\n\0\1")
        await fs.delete_prefix("/")
    mixed.old_tdfs("restore", tmp_path / "backup").ok()

    await mixed.replace("c1")
    (await mixed.operate("upgrade")).ok()
    await go_back("c3")
    await eventually_async(lambda: logged(mixed, "c3", "level 2"))
    async with mixed.connect() as fs:
        await assert_holds(fs, files)
    assert (await status(mixed))[:2] == (2, [None if it == "c3" else VERSION for it in ("c2", "c3", "c1")])


async def check_leases_under_the_first_release(mixed, fs, path):
    """Its writes keep a file's lease and a lock's token, and its delete breaks a lock as any other does."""
    async with fs.lease(10 * PATIENCE) as lease, fs.lock("l/lock", value="me", ttl=10 * PATIENCE) as held:
        await fs.create("l/file", "one", lease=lease, fence=held)
        script = "put l/file two\ntxstart l/file l/lock\nappend l/file !\nappend l/lock !\ntxcommit\n"
        script += "get l/file\nget l/lock\nls l/\n"
        assert mixed.old_tdfs("shell", input=script).ok() == b"two!\nme!\nl/file\nl/lock\n"
        assert [(it.leased, it.token) async for it in fs.list("l/")] == [(True, 0), (True, held.token)]
        await fs.append("l/file", "?", fence=held)
        assert mixed.old_tdfs("backup", path, timeout=1).status != 0 and not path.exists()
        mixed.old_tdfs("shell", input="history l/lock\ndelete l/lock\n").ok()
        with pytest.raises(tdfs.LeaseLost):
            await fs.append("l/file", "?", fence=held)
    assert [it async for it in fs.list("l/")] == []


async def test_the_first_release_harms_nothing_that_it_does_not_know(mixed, new_cluster, tmp_path):
    mixed.old_tdfs("append", "ledger", "first", "--create", "--key", "k").ok()
    for name in mixed.coordinators:
        await mixed.replace(name)
    (await mixed.operate("upgrade")).ok()
    mixed.old_tdfs("backup", tmp_path / "plain").ok()
    async with mixed.connect() as fs:
        await check_leases_under_the_first_release(mixed, fs, tmp_path / "leased")
        await fs.create("d/f", "one", attrs={"a": "b"})
        await fs.set_attrs("d/f", {"a": "c"})
        await fs.mkdir("d/empty")

        assert mixed.old_tdfs("ls").ok() == b"d/f\nledger\n"
        assert len(mixed.old_tdfs("history", "d/f").ok().splitlines()) == 2
        for command in (["put", "d/f", "two"], ["append", "d/f", "!"], ["log", "d/f"], ["status"], ["check"]):
            assert mixed.old_tdfs(*command).status == 0
        mixed.old_tdfs("settings", "retention=100").ok()
        assert (await status(mixed))[0] == 2
        assert mixed.old_tdfs("rename", "d/f", "g", timeout=1).status == 1
        assert mixed.old_tdfs("backup", tmp_path / "partial", timeout=1).status != 0
        assert not (tmp_path / "partial").exists()
        data, info = await fs.get_with_stat("d/f")
        assert (data, info.attrs, await fs.exists("g")) == (b"two!", {"a": "c"}, False)

        await fs.delete("d/f")
        await fs.delete("ledger")
        assert "d/empty/" in mixed.old_tdfs("restore", tmp_path / "plain").failed(1)
        assert (await fs.stat("d/empty")).is_directory

    other = new_cluster(coordinators=1, per_file=1, twopc=0)
    async with restored(other, tmp_path / "plain") as fs:
        await fs.append("ledger", "first", key="k")
        assert await contents(fs) == {"ledger": b"first"}


async def test_the_first_release_does_not_abort_an_optimistic_transaction_between_its_votes(mixed, monkeypatch):
    async def send_vote(owner, name, vote, deadline):
        if name == "b":
            await eventually_async(lambda: owner._voted)
            assert (await trio.to_thread.run_sync(lambda: mixed.old_tdfs("get", "a", timeout=1))).out != b"new"
        return await real_send(owner, name, vote, deadline)

    for name in mixed.coordinators:
        await mixed.replace(name)
    (await mixed.operate("upgrade")).ok()
    real_send = OptimisticOwner._send_vote
    monkeypatch.setattr(OptimisticOwner, "_send_vote", send_vote)
    async with mixed.connect() as fs, fs.transaction(optimistic=True) as tx:
        for name in "ab":
            await tx.create(name, "new")
    assert [mixed.old_tdfs("get", name).ok() for name in "ab"] == [b"new", b"new"]
    assert b"TXAbort" in mixed.tdfs("log", "a").ok()  # The release did try.


async def test_a_removed_node_of_the_first_release_hides_the_level_from_nobody(mixed):
    """After the upgrade the members refuse it. So it has the latest view only if it was polling one of them just then.

    That is up to chance. Here it is down at the time, and then gets the view from the test.
    """

    async def make_a_directory_through_it(name):
        async with tdfs.connect(str(mixed.address("c4")), timeout=PATIENCE) as fs:
            await fs.mkdir(name)
            assert (await fs.stat(name)).is_directory

    async def announce_the_view():
        async with open_session(Host(), [mixed.address("c4")], PATIENCE) as session:
            peers = session.peers
            known = peers.view.number, peers.view.level
            links = [link for link in peers.links if link.member.name == "c4"]
            peers.tell(links, "", Announce(latest))
            await gather(peers, links, "", Ping(), Pong)  # The announcement leaves before the session closes.
        return known == (latest.number, FIRST_LEVEL)

    for name in mixed.coordinators:
        await mixed.replace(name)
    mixed.join("c4")
    await mixed.settled("c1", "c2", "c3", "c4")
    mixed.stop("c4")
    (await mixed.operate("member", "remove", "c4")).ok()
    assert mixed.tdfs("upgrade").ok() == b"raised the cluster to level 2\n"
    latest = await mixed.settled("c1", "c2", "c3")

    mixed.start("c4")
    await make_a_directory_through_it("with an old view")
    assert not logged(mixed, "c4", "has been removed")

    await eventually_async(announce_the_view)
    await make_a_directory_through_it("with the latest view")


async def test_a_copy_of_a_store_that_goes_back_after_the_upgrade_counts_for_nothing(mixed, tmp_path):
    mixed.stop("c3")
    shutil.copytree(mixed.path / "c3", tmp_path / "copy")
    for name in mixed.coordinators[::-1]:
        await mixed.replace(name)
    (await mixed.operate("upgrade")).ok()
    mixed.stop("c2", "c3")
    shutil.rmtree(mixed.path / "c3")
    shutil.copytree(tmp_path / "copy", mixed.path / "c3")
    mixed.new.remove("c3")
    mixed.start("c3")

    def problems():
        report = json.loads(run(TDFS, "--connect", mixed.address("c1"), "status", "--json").out)
        return [it.get("problem", "") for it in report["coordinators"]]

    await eventually_async(lambda: "too old for a cluster at level 2" in problems()[2])
