"""What an operator sees and sets: status, stuck transactions, settings, metrics and logs."""

import json
import os
from pathlib import Path
from urllib.error import HTTPError
from urllib.request import ProxyHandler, build_opener

import pytest
import trio
from prometheus_client.parser import text_string_to_metric_families

from tdfs.admin.health import examine
from tdfs.admin.transactions import abort_transaction
from tdfs.client.session import open_session
from tdfs.contents.edits import Kind
from tdfs.entries import TryTXCommit, TXStart, Write
from tdfs.paxos import Ballot, Prepare, Rejected
from tdfs.runtime.host import Host
from tests.real.faults.tools import logged
from tests.real.harness import PATIENCE, TDFS, eventually, eventually_async
from tests.real.inspection import inspect

INITIAL_MEMBERS = ["c1", "c2", "c3"]


def fetch(address, path):
    try:
        with build_opener(ProxyHandler({})).open(f"http://{address}{path}", timeout=PATIENCE) as response:
            return response.status, response.read().decode()
    except HTTPError as error:
        with error:
            return error.code, error.read().decode()


def figures(address):
    families = text_string_to_metric_families(fetch(address, "/metrics")[1])
    return {" ".join([it.name, *it.labels.values()]): it.value for family in families for it in family.samples}


def with_metrics(cluster, name):
    """Start the cluster. Return the address of one node's metrics."""
    address = cluster.places[f"metrics of {name}"] = cluster.spare_address()
    cluster.options[name] = ["--metrics", address]
    cluster.restart(*cluster.coordinators, *cluster.twopc)
    cluster.wait_ready()
    return address


def test_status_shows_a_stuck_transaction_and_abort_frees_its_files(cluster, cli, spawn, name):
    files = [f"{name}/{number:02}" for number in range(20)]  # More than a report lists.
    owner = spawn(TDFS, "--connect", cluster.seeds, "shell")
    owner.type(f"txstart {' '.join(files)}\ncreate {files[0]} stuck\n")

    def shown():
        transactions = json.loads(cli("status", "--json").ok())["transactions"]
        return next((it for it in transactions if f"pid {owner.pid} " in it["owner"]), None)

    first = eventually(shown)
    assert set(first["files"]) <= set(files) and shown()["age"] > first["age"]
    assert f"transaction {first['id']}, open for ".encode() in cli("status").ok()

    assert cli("abort", first["id"]).ok() == b""
    assert shown() is None
    for file in files:
        cli("create", file, "free").ok()
    assert "is open: `tdfs status` lists" in cli("abort", first["id"]).failed(1)
    owner.type("txcommit\n")
    status, _, said = owner.finish()
    assert status == 1 and "abort" in said
    assert cli("get", files[0]).ok() == b"free"


def test_status_shows_no_negative_lag(cli):
    for node in json.loads(cli("status", "--json").ok())["coordinators"]:
        assert node["lag"] >= 0 and node["used_bytes"] > 0 and node["free_bytes"] > 0


async def test_abort_finds_the_one_file_that_has_not_voted(cluster, name):
    files, tx = tuple(f"{name}/{number:02}" for number in range(20)), f"stuck {name}"
    async with open_session(Host(), cluster.addresses, PATIENCE) as session:
        for file in files:
            session.own(tx, file)
            await session.quorum.writer.send(file, [TXStart(tx)], session.deadline())
        for file in files[:-1]:
            vote = TryTXCommit(tx, files if file == files[0] else files[:1], (Write(Kind.CREATE),))
            await session.quorum.writer.send(file, [vote], session.deadline())
        await abort_transaction(session, tx)
        assert tx not in [it.tx for it in (await examine(session)).transactions()]
        session.disown(tx)
    async with cluster.connect() as fs:
        assert [info async for info in fs.list(f"{name}/")] == []


def test_a_coordinator_loads_no_library_for_data_frames(cluster):
    """sqlite-utils would, wherever one is installed."""
    assert "numpy" not in Path(f"/proc/{cluster.processes['c1'].pid}/maps").read_text()


@pytest.mark.parametrize(
    ("assignment", "said"),
    [("per_file=5", "unknown key"), ("retention", "must be"), ("heal_after=NaN", "must be"), ("lock_timeout=0", "0.1")],
)
def test_a_bad_setting_changes_none(cli, assignment, said):
    before = cli("settings").ok()
    assert said in cli("settings", "retained_versions=5", assignment).failed(2)
    assert cli("settings").ok() == before


async def test_settings_take_effect_at_once_and_outlast_a_restart(elastic):
    cluster = elastic(timing={"checkpoint": 0.05, "gc_interval": 0.05, "listener_lag": 0.05, "pin_ttl": 0.05})
    async with cluster.connect() as fs:
        for number in range(3):
            await fs.put("f", str(number), create=True)
        assert await fs.get("f", version=1) == b"0"
        assert b"retention = 0.0\n" in (await cluster.operate("settings", "retention=0", "lock_timeout=9")).ok()

        async def trimmed():
            await fs.put("f", "more")
            return (await anext(fs.history("f"))).version > 1

        await eventually_async(trimmed)
    cluster.restart(*INITIAL_MEMBERS)
    shown = json.loads((await cluster.operate("settings", "--json")).ok())
    assert shown == {"lock_timeout": 9, "retention": 0, "retained_versions": 1000, "heal_after": 600}
    assert [line for line in cluster.complaints() if "settings" in line] == []


def test_status_health_and_logs_follow_the_coordinators_down_and_up(elastic):
    cluster = elastic(start=False, twopc=1)
    cluster.options["twopc1"] = ["--metrics", twopc := cluster.places.setdefault("twopc1", cluster.spare_address())]
    metrics = with_metrics(cluster, "c1")

    def status():
        result = cluster.tdfs("status", "--json")
        data = json.loads(result.out)
        return result.status, [it["up"] for it in data["coordinators"]], data["under_replicated"], data["unavailable"]

    assert status() == (0, [True, True, True], 0, 0)
    # A node that dialled another before that one listened needs a moment to dial again.
    eventually(lambda: figures(metrics)["tdfs_unreachable_members"] == 0)
    eventually(lambda: fetch(metrics, "/health") == fetch(twopc, "/health") == (200, "ok\n"))

    cluster.kill("c3")
    assert status() == (1, [True, True, False], 1024, 0)
    eventually(lambda: logged(cluster, "c1", "cannot reach"))
    assert fetch(metrics, "/health") == (200, "ok\n") and figures(metrics)["tdfs_unreachable_members"] == 1

    cluster.kill("c2")
    assert status() == (3, [True, False, False], 1024, 1024)
    eventually(lambda: logged(cluster, "c1", "cannot reach c2"))
    for address in (metrics, twopc):
        code, said = fetch(address, "/health")
        assert code == 503 and f"c2 at {cluster.address('c2')}: connection refused" in said

    cluster.restart("c2", "c3")
    eventually(lambda: fetch(metrics, "/health") == fetch(twopc, "/health") == (200, "ok\n"))
    eventually(lambda: len(logged(cluster, "c1", " again")) == 2)
    assert [line.split(" ", 2)[2] for line in logged(cluster, "c1", "connection refused")] == [
        f"WARNING cannot reach {name} at {cluster.address(name)}: connection refused" for name in ("c3", "c2")
    ]


async def test_each_metric_moves_and_the_logs_stay_quiet(elastic):
    cluster = elastic(start=False, twopc=1, timing={"step": 1e6})  # A move stays to be done.
    address = with_metrics(cluster, "c1")
    before, said = figures(address), cluster.complaints()  # A slow start earns a line.

    async def rises(*names):
        await eventually_async(lambda: all(figures(address).get(name, 0) > before.get(name, 0) for name in names))

    async def rejects_an_old_ballot():
        async with inspect(cluster) as inspector:
            return isinstance(await inspector.ask("c1", "f", Prepare(Ballot(1, 0, 0))), Rejected)

    async def hammer(fs):
        for _ in range(20):
            await fs.append("f", "x")

    assert (
        before["tdfs_events_total rejected a ballot"] == before["tdfs_events_total a file's transaction aborted"] == 0
    )
    async with cluster.connect() as fs, cluster.connect() as rival:
        await fs.create("large", os.urandom(2**21))
        await fs.create("f")
        async with trio.open_nursery() as nursery:
            for client in (fs, rival, fs, rival):
                nursery.start_soon(hammer, client)
        await eventually_async(rejects_an_old_ballot)  # The rivals may have collided at the other two only.
        await rises("tdfs_files", "tdfs_disk_used_bytes", "tdfs_events_total rejected a ballot")
        await rises(*(f"tdfs_{name}_sum" for name in ("sync_seconds", "commit_records", "batch_entries")))
        await rises("tdfs_request_seconds_count Accept", "tdfs_request_seconds_sum Accept")

        for name in map(str, range(12)):  # A listener asks the file's first coordinator.
            first = await fs.create(name)
            await fs.append(name, "x")
            async with rival.listen(name, after=first.version) as changes:
                await anext(changes)
        await rises("tdfs_listener_lag_versions_sum")

        with pytest.raises(KeyError):
            async with fs.transaction("f"):
                await rises("tdfs_locked_files", "tdfs_oldest_transaction_seconds")
                raise KeyError
        await rises("tdfs_events_total a file's transaction aborted")
        await fs.create("leased", ttl=3600)
        await rises("tdfs_leased_files")
    assert before["tdfs_serving"] == 1 and before["tdfs_disk_free_bytes"] > 0
    assert cluster.complaints() == said

    cluster.join("c4")
    await rises("tdfs_members", "tdfs_view", "tdfs_buckets_to_move")
