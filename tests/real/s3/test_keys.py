"""Access keys: what each may do, and who may see one."""

import json
from contextlib import closing

import pytest
import trio

import tdfs
from tdfs.client.reading.listing import list_files
from tdfs.net.asking import ask_one
from tdfs.net.messages import Denied, Fetch, GetAccepted, GetSnapshot, List, ListPast, Read, ReadReply
from tdfs.paxos import Ballot, Prepare
from tests.real.harness import PATIENCE, eventually, reserve_ports
from tests.real.s3.gateways import Key, contents_of, keys_in, new_key, refused
from tests.real.security.conftest import SecureCluster, certs  # noqa: F401 - it is a fixture.


def test_a_key_is_created_listed_without_its_secret_and_deleted(cli, gateway, name):
    made = json.loads(cli("keys", "create", name, "--prefix", "photos/", "--read-only", "--json").ok())
    assert "already" in cli("keys", "create", name).failed(1)
    (listed,) = (it for it in json.loads(cli("keys", "list", "--json").ok()) if it["name"] == name)
    assert listed | {"secret_key": made["secret_key"]} == made and "secret_key" not in listed
    assert (listed["prefixes"], listed["read_only"]) == (["photos/"], True)
    assert f"{name}: reads photos/*".encode() in cli("keys", "list").ok()

    url = gateway.client(Key(made["access_key"], made["secret_key"])).generate_presigned_url("list_buckets")
    assert gateway.send("GET", url).status == 200
    cli("keys", "delete", name).ok()
    again = json.loads(cli("keys", "create", name, "--json").ok())
    eventually(lambda: gateway.send("GET", url).status == 403)
    cli("keys", "delete", again["access_key"]).ok()
    assert "no key" in cli("keys", "delete", name).failed(1)


@pytest.mark.parametrize("words", [["a b"], [""], ["x" * 65], ["k", "--prefix", ""], ["k", "--prefix", "b/*"]])
def test_a_bad_name_or_prefix_is_refused(cli, words):
    assert cli("keys", "create", *words).failed(2)


def test_a_key_with_a_prefix_reaches_nothing_else(cluster, gateway, s3, bucket):
    for key in ("mine/a", "mine//odd", "mine-not", "theirs/secret", "theirs//odd"):
        s3.put_object(Bucket=bucket, Key=key, Body=b"x")
    theirs = s3.create_multipart_upload(Bucket=bucket, Key="theirs/upload")["UploadId"]
    team = gateway.client(new_key(cluster, "--prefix", f"{bucket}/mine/"))
    team.put_object(Bucket=bucket, Key="mine/../theirs/secret", Body=b"y")
    assert keys_in(team, bucket) == ["mine/../theirs/secret", "mine//odd", "mine/a"]
    assert team.list_objects_v2(Bucket=bucket, Delimiter="/")["CommonPrefixes"] == [{"Prefix": "mine/"}]
    assert [it["Name"] for it in team.list_buckets()["Buckets"]] == [bucket]
    assert "Uploads" not in team.list_multipart_uploads(Bucket=bucket)
    team.create_bucket(Bucket=bucket)
    mine = {"Key": "mine/b", "UploadId": team.create_multipart_upload(Bucket=bucket, Key="mine/b")["UploadId"]}
    for operation, options in [
        (team.get_object, {"Key": "theirs/secret"}),
        (team.get_object, {"Key": "theirs/missing"}),
        (team.put_object, {"Key": "mine-not"}),
        (team.delete_object, {"Key": "theirs//odd"}),
        (team.list_objects_v2, {"Prefix": "theirs/"}),
        (team.copy_object, {"Key": "mine/b", "CopySource": f"{bucket}/theirs/secret"}),
        (team.upload_part_copy, {"PartNumber": 1, "CopySource": f"{bucket}/theirs/secret", **mine}),
        (team.rename_object, {"Key": "mine/b", "RenameSource": "theirs/secret"}),
        (team.abort_multipart_upload, {"Key": "theirs/upload", "UploadId": theirs}),
        (team.delete_bucket, {}),
        (team.create_bucket, {"Bucket": f"{bucket}-new"}),
    ]:
        with refused(403, "AccessDenied"):
            operation(**{"Bucket": bucket, **options})
    with refused(404, "NoSuchUpload"):
        team.abort_multipart_upload(Bucket=bucket, Key="mine/b", UploadId=theirs)
    batch = team.delete_objects(Bucket=bucket, Delete={"Objects": [{"Key": "theirs/secret"}, {"Key": "mine/a"}]})
    assert (batch["Deleted"], batch["Errors"][0]["Code"]) == ([{"Key": "mine/a"}], "AccessDenied")
    assert contents_of(s3, bucket, "theirs/secret") == b"x"


def test_a_read_only_key_changes_nothing(cluster, gateway, s3, bucket):
    s3.put_object(Bucket=bucket, Key="k", Body=b"x")
    viewer = gateway.client(new_key(cluster, "--read-only"))
    for operation, options in [
        (viewer.put_object, {"Key": "k"}),
        (viewer.delete_object, {"Key": "k"}),
        (viewer.delete_object_tagging, {"Key": "k"}),
        (viewer.create_multipart_upload, {"Key": "k"}),
        (viewer.rename_object, {"Key": "other", "RenameSource": "k"}),
        (viewer.create_bucket, {}),
        (viewer.delete_objects, {"Delete": {"Objects": [{"Key": "k"}]}}),
    ]:
        with refused(403, "AccessDenied"):
            operation(Bucket=bucket, **options)
    assert contents_of(viewer, bucket, "k") == b"x"


def test_no_request_to_the_gateway_reaches_a_reserved_file(gateway, bucket):
    for target in ("/.?prefix=secrets", "/./secrets/", "/%2E/roster", "//./roster"):
        assert gateway.call("GET", target).error == (404, "NoSuchBucket")
    assert gateway.call("PUT", f"/{bucket}/k", b"", {"x-amz-copy-source": "./roster"}).error == (404, "NoSuchBucket")
    assert b"<Bucket>" not in gateway.call("GET", "/?prefix=.%2F").body


async def test_a_listener_to_every_name_hears_of_no_key(new_cluster):
    cluster = new_cluster(coordinators=1, per_file=1)
    new_key(cluster)
    async with cluster.connect() as fs, fs.listen_prefix("", initial=True) as changes:
        new_key(cluster)
        await fs.create("plain")
        assert (await anext(changes)).name == "plain"
        assert await fs.delete_prefix("/") == 1
    assert len(json.loads(cluster.tdfs("keys", "list", "--json").ok())) == 2


def test_under_tls_only_nodes_and_admins_reach_a_secret(tmp_path, certs, new_gateway):  # noqa: F811
    async def answers(role):
        async with cluster.session("admin") as session:
            (name,) = [info.name async for info in list_files(session, "./secrets/", reserved=True)]
        about_file = [Read(0, 0, 1000), Fetch(1), GetSnapshot(0), GetAccepted(), Prepare(Ballot(1, 1, 1))]
        about_node = [List("", "", reserved=True), ListPast("", "", 0, 9, True)]
        async with cluster.session(role) as session:
            peers, until = session.peers, trio.current_time() + PATIENCE
            calls = [(name, it) for it in about_file] + [("", it) for it in about_node]
            return [await ask_one(peers, peers.links[0], *call, until) for call in calls]

    with (
        reserve_ports() as ports,
        closing(SecureCluster(tmp_path, ports, certs, coordinators=1, per_file=1)) as cluster,
    ):
        cluster.restart(*cluster.coordinators, *cluster.twopc)
        key = new_key(cluster, "--tls", certs / "admin.pem")
        s3 = new_gateway(cluster, key, "--tls", certs / "node.pem").client()
        s3.create_bucket(Bucket="shared")
        s3.put_object(Bucket="shared", Key="k", Body=b"hello")
        read = trio.run(answers, "admin")[0]
        assert isinstance(read, ReadReply) and key.secret_key.encode() in read.data
        for role in ("read-write", "read-only", "team-a"):
            assert set(trio.run(answers, role)) == {Denied()}
            assert "admin certificate" in cluster.tdfs("--tls", certs / f"{role}.pem", "keys", "list").failed(1)
            with tdfs.sync.connect(cluster.seeds, tls=certs / f"{role}.pem") as fs:
                assert [info.name for info in fs.list()] == ["shared/k"]
            cluster.tdfs("--tls", certs / f"{role}.pem", "status").ok()
        cluster.tdfs("--tls", certs / "read-only.pem", "check").ok()
