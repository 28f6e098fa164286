import json

from tests.real.harness import LOOPBACK, TDFS, eventually, run
from tests.real.members.load import assert_holds, fill


async def test_a_founder_and_a_newcomer_come_back_at_other_addresses(elastic):
    cluster = elastic()
    members = ["c1", "c2", "c3", "c4"]
    cluster.join("c4")
    await cluster.settled(*members)
    async with cluster.connect() as fs:
        contents = await fill(fs, 10)

        # The others read the cluster file before it changed.
        old, cluster.places["c1"] = cluster.address("c1"), cluster.spare_address()
        cluster.places["was c1"] = old
        cluster.file.write_text(cluster.file.read_text().replace(str(old), str(cluster.address("c1"))))
        cluster.restart("c1")
        await cluster.settled(*members)

        cluster.stop("c4")
        cluster.join("c4")
        await cluster.settled(*members)

        cluster.kill("c2")
        await assert_holds(fs, contents)


def test_a_local_cluster_on_other_ports_lists_them_and_keeps_its_settings(ports, tmp_path, spawn):
    def serve(port):
        server = spawn(TDFS, "local", "--dir", tmp_path / "local", "--port", port, "--twopc", 0, "--serve")
        eventually(lambda: "is running" in server.err)
        return server, [TDFS, "--connect", f"{LOOPBACK}:{port}"]

    server, tdfs = serve(ports[0])
    run(*tdfs, "settings", "retention=7").ok()
    server.terminate()
    server.wait()

    # Each coordinator now has an address that was another's.
    server, tdfs = serve(ports[1])
    status = json.loads(run(*tdfs, "status", "--json").ok())
    assert [node["address"] for node in status["coordinators"]] == [f"{LOOPBACK}:{port}" for port in ports[1:4]]
    assert b"retention = 7.0\n" in run(*tdfs, "settings").ok()
    assert [log.name for log in tmp_path.glob("local/*.log") if "settings" in log.read_text()] == []
