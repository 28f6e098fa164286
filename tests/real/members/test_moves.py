"""Joining and leaving."""

import json
import shutil

import pytest
import trio

import tdfs
from tdfs.admin.health import holdings
from tdfs.cluster.view import MemberState
from tests.real.faults.tools import BRIEF, complaint, logged
from tests.real.harness import PATIENCE, TDFS, eventually_async, run
from tests.real.members.load import DIRECTORY, assert_holds, fill, left_open, under_load

INITIAL_MEMBERS = ["c1", "c2", "c3"]


def groups(view):
    return [{view.members[position].name for position in bucket.group} for bucket in view.buckets]


async def test_it_grows_to_seven_and_shrinks_back_under_load(elastic):
    cluster, newcomers = elastic(), ["c4", "c5", "c6", "c7"]
    said = cluster.complaints()  # A slow start earns a line.
    async with cluster.connect() as fs:
        contents = await fill(fs)
        async with under_load(fs):
            async with left_open(fs, "growing"):
                for name in newcomers:
                    cluster.join(name, sponsor="c3")  # It would complain of a sponsor that is still starting.
                view = await cluster.settled(*INITIAL_MEMBERS, *newcomers)
            assert all(held == pytest.approx(3 * 1024 / 7, rel=0.15) for held, _ in holdings(view))
            async with left_open(fs, "shrinking"), trio.open_nursery() as removals:
                for name in newcomers:
                    removals.start_soon(cluster.remove, name)
        await assert_holds(fs, contents)
    await cluster.settled(*INITIAL_MEMBERS)
    assert await cluster.differences() == []
    assert [line for line in cluster.complaints() if "has been removed" not in line] == said


async def test_clients_that_knew_only_the_initial_members_outlive_them(elastic):
    cluster = elastic(twopc=1)
    async with cluster.connect() as fs, cluster.connect() as idle:
        contents = await fill(fs)
        async with under_load(fs), left_open(fs, "replacing"):
            for old, new in zip(INITIAL_MEMBERS, ["c4", "c5", "c6"], strict=True):
                cluster.join(new)
                await cluster.until(lambda health, new=new: health.view.member(new))
                await cluster.remove(old)
                cluster.places[f"was {old}"] = cluster.config.initial_member(old).address  # So nobody answers there.
        await assert_holds(idle, contents)
    health = await cluster.until(lambda health: health.twopc())
    assert ([member.name for member in health.view.members], health.twopc()) == (["c4", "c5", "c6"], ["twopc1"])


async def test_a_newcomer_takes_its_share_and_the_others_drop_it(elastic):
    cluster = elastic(timing={"pin_ttl": 3})
    async with cluster.connect() as fs:
        contents = await fill(fs)
    before = await cluster.settled(*INITIAL_MEMBERS)
    cluster.join("c4", "--zone", "east")
    after = await cluster.settled(*INITIAL_MEMBERS, "c4")
    assert all(new - old <= {"c4"} for old, new in zip(groups(before), groups(after), strict=True))

    listed = json.loads((await cluster.operate("member", "list", "--json")).ok())["members"]
    assert (listed[3]["name"], listed[3]["zone"], listed[3]["buckets"]) == ("c4", "east", pytest.approx(768, abs=50))
    files = contents.keys() - {DIRECTORY}
    shares = [sum(member in after.group(name) for name in files) for member in after.members]
    await cluster.until(lambda health: [node.report and node.report.files for node in health.nodes] == shares)

    duplicate = [*cluster.command("c4"), "--data", cluster.path / "duplicate", "--listen", cluster.spare_address()]
    duplicate.remove("--exit-with-stdin")
    assert "has a coordinator c4 already" in run(*duplicate).failed(2)


async def test_a_move_finishes_whoever_is_killed_in_it(elastic, spawn):
    cluster = elastic(timing={"step": 0.3})
    async with cluster.connect() as fs, cluster.session() as session:
        contents = await fill(fs)

        async def kill_at_the_next_seal(*names):
            with trio.fail_after(PATIENCE):
                while not (await session.peers.wait_for_next_view(session.peers.view) and session.peers.view.moving):
                    pass
            cluster.restart(*names)

        async with under_load(fs):
            cluster.join("c4")
            await kill_at_the_next_seal("c4")
            await cluster.settled(*INITIAL_MEMBERS, "c4")
            removal = spawn(TDFS, "--connect", cluster.seeds, "member", "remove", "c1")
            await kill_at_the_next_seal("c1", "c2")
            removal.kill()
            await cluster.settled("c2", "c3", "c4")
        await assert_holds(fs, contents)
    assert await cluster.differences() == []


async def test_a_dead_member_is_removed_and_serves_nothing_when_it_returns(elastic):
    cluster = elastic(coordinators=4)
    async with cluster.connect() as fs:
        contents = await fill(fs, 8)
        cluster.kill("c1")
        assert (await cluster.operate("member", "remove", "c1")).ok() == b""
        files = sorted(contents.keys() - {DIRECTORY})
        for name in files:
            contents[name] = b"new"
            await fs.put(name, b"new")
    assert "it lists c2, c3, c4" in (await cluster.operate("member", "remove", "c1")).failed(1)

    cluster.pause("c2", "c3", "c4")
    cluster.start("c1")
    async with tdfs.connect(str(cluster.address("c1")), timeout=PATIENCE) as fs:
        for name in files:
            with trio.move_on_after(BRIEF / len(files)):
                pytest.fail(f"it served {await fs.get(name)}")
        cluster.resume("c2", "c3", "c4")
        await assert_holds(fs, contents)
    await eventually_async(lambda: logged(cluster, "c1", "has been removed from the cluster"))

    cluster.stop("c1")
    shutil.rmtree(cluster.path / "c1")
    cluster.start("c1")
    assert "start it with --join" in await complaint(cluster, "c1")


async def test_a_removal_that_is_stuck_says_why_and_goes_on_later(elastic):
    cluster = elastic(coordinators=4, timing={"absent_member": PATIENCE})
    cluster.kill("c4")
    said = (await cluster.operate("member", "remove", "c1", "--timeout", 3)).failed(4)
    assert "c1 is leaving" in said and f"c4 at {cluster.address('c4')}: connection refused" in said
    health = await cluster.until(lambda health: health.view.member("c1").state is MemberState.LEAVING)
    assert not health.unavailable()
    status = await cluster.operate("status")
    assert status.status == 1
    assert all(words in status.out for words in (b"up, leaving", b"going to 0", b"moving: ", b"under-replicated: "))
    cluster.start("c4")
    await cluster.settled("c2", "c3", "c4")


async def test_a_removal_finishes_while_a_new_member_is_down(elastic):
    cluster = elastic(coordinators=4, timing={"absent_member": 0.5})
    async with cluster.connect() as fs:
        contents = await fill(fs, 10)
        cluster.kill("c4")
        (await cluster.operate("member", "remove", "c1")).ok()
        cluster.stop("c1")
        await assert_holds(fs, contents)
        cluster.start("c4")
        await cluster.settled("c2", "c3", "c4")
        cluster.kill("c2")
        await assert_holds(fs, contents)
