"""The programs that people already use each do a real job, and the tdfs client finds the same files."""

import re
import sys
from contextlib import closing
from hashlib import md5
from io import BytesIO
from random import Random

import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest
from pyarrow.fs import FileSelector, S3FileSystem

import tdfs.sync
from tdfs.limits import MIB
from tests.real.harness import PATIENCE, ROOT, run

PART_BYTES = 8 * MIB  # Both boto3 and the AWS CLI send a larger file in parts of this size.
LARGE = Random(0).randbytes(2 * PART_BYTES + 12345)


@pytest.fixture
def files(cluster):
    with tdfs.sync.connect(cluster.seeds, timeout=PATIENCE) as fs:
        yield fs


@pytest.fixture
def aws(gateway):
    """Runs `aws s3`, and returns its output."""
    env = gateway.key.environment() | {"AWS_DEFAULT_REGION": "us-east-1", "AWS_MAX_ATTEMPTS": "1", "no_proxy": "*"}
    command = [sys.executable, "-m", "awscli", "--endpoint-url", gateway.url, "s3"]
    return lambda *arguments: run(*command, *arguments, env=env).ok().decode()


def multipart_etag(data):
    parts = [md5(data[start : start + PART_BYTES]).digest() for start in range(0, len(data), PART_BYTES)]
    return f'"{md5(b"".join(parts)).hexdigest()}-{len(parts)}"'


def stored_under(files, prefix):
    return {info.name.removeprefix(prefix): files.get(info.name) for info in files.list(prefix)}


def tree_at(root):
    return {str(path.relative_to(root)): path.read_bytes() for path in root.rglob("*") if path.is_file()}


def test_boto3_uploads_copies_and_downloads_in_parts(gateways, s3, bucket, files, tmp_path):
    (tmp_path / "up").write_bytes(LARGE)
    s3.upload_file(tmp_path / "up", bucket, "video", {"ContentType": "video/mp4", "Metadata": {"camera": "north"}})
    with closing(gateways[1].client()) as other:
        head = other.head_object(Bucket=bucket, Key="video")
        other.copy({"Bucket": bucket, "Key": "video"}, bucket, "copies/video")
    s3.download_file(bucket, "copies/video", tmp_path / "down")

    assert (head["ContentType"], head["Metadata"]) == ("video/mp4", {"camera": "north"})
    assert head["ETag"] == s3.head_object(Bucket=bucket, Key="copies/video")["ETag"] == multipart_etag(LARGE)
    assert (tmp_path / "down").read_bytes() == LARGE
    assert stored_under(files, f"{bucket}/") == {"video": LARGE, "copies/video": LARGE}
    assert "Uploads" not in s3.list_multipart_uploads(Bucket=bucket)


def test_boto3_downloads_in_parts_what_the_tdfs_client_has_written(s3, bucket, files):
    files.create(f"{bucket}/log", LARGE[:-1000])
    files.append(f"{bucket}/log", LARGE[-1000:])
    s3.download_fileobj(bucket, "log", received := BytesIO())
    assert received.getvalue() == LARGE


def test_pyarrow_writes_reads_and_replaces_a_partitioned_dataset(gateway, bucket, files):
    access_key, secret_key = gateway.key
    s3 = S3FileSystem(access_key=access_key, secret_key=secret_key, region="us-east-1", endpoint_override=gateway.url)
    cities, root = ["Oslo", "São Paulo", "a/b"], f"{bucket}/sales"
    rows = [{"id": id, "amount": id * 0.25, "year": 2020 + id % 2, "city": cities[id % 3]} for id in range(6000)]

    def write(rows):
        table, how = pa.Table.from_pylist(rows), {"existing_data_behavior": "delete_matching"}
        pq.write_to_dataset(table, root, ["year", "city"], filesystem=s3, **how)

    def read(condition=None):
        return ds.dataset(root, filesystem=s3, partitioning="hive").to_table(filter=condition).sort_by("id").to_pylist()

    write(rows)
    assert read() == rows
    assert read(ds.field("city") == "São Paulo") == rows[1::3]

    write([rows[0]])  # This replaces one of the six partitions.
    kept = [row for row in rows if row["id"] == 0 or row["id"] % 6]
    assert read() == kept
    stored = stored_under(files, f"{root}/")
    assert len(stored) == 6
    ids = [id for data in stored.values() for id in pq.read_table(BytesIO(data))["id"].to_pylist()]
    assert sorted(ids) == [row["id"] for row in kept]

    s3.delete_dir(root)
    assert s3.get_file_info(FileSelector(bucket, recursive=True)) == []
    assert stored_under(files, f"{bucket}/") == {}


def test_the_aws_cli_keeps_a_tree_in_step(aws, bucket, files, tmp_path):
    source, copy = tmp_path / "source", tmp_path / "copy"
    (source / "a b/é").mkdir(parents=True)
    # The CLI merges two sorted listings, and these names sort differently as keys and as paths.
    for name in ("a b.txt", "a b/1+1=2", "a b/é/100%", "a b0", "changed", "removed"):
        (source / name).write_text(name)
    (source / "empty").touch()
    aws("sync", source, f"s3://{bucket}/tree")
    assert stored_under(files, f"{bucket}/tree/") == tree_at(source)

    (source / "changed").write_text("to something longer")
    (source / "removed").unlink()
    actions = aws("sync", "--delete", "--size-only", "--no-progress", source, f"s3://{bucket}/tree").splitlines()
    assert sorted((line.split()[0], line.rpartition("/")[2]) for line in actions) == [
        ("delete:", "removed"),
        ("upload:", "changed"),
    ]

    files.create(f"{bucket}/tree/from/tdfs", b"native")
    aws("sync", f"s3://{bucket}/tree", copy)
    assert tree_at(copy) == tree_at(source) | {"from/tdfs": b"native"}


def test_the_aws_cli_takes_a_large_file_through_the_life_of_a_bucket(aws, gateway, s3, name, files, tmp_path):
    (tmp_path / "up").write_bytes(LARGE)
    url = f"s3://{name}/backups/large"
    aws("mb", f"s3://{name}")
    aws("cp", tmp_path / "up", url)
    assert files.get(f"{name}/backups/large") == LARGE
    assert aws("ls", f"s3://{name}/backups/").split()[2:] == [str(len(LARGE)), "large"]

    aws("cp", url, tmp_path / "down")
    assert (tmp_path / "down").read_bytes() == LARGE
    answer = gateway.send("GET", aws("presign", url).strip())
    assert (answer.status, answer.headers["etag"], answer.body) == (200, multipart_etag(LARGE), LARGE)

    aws("rm", url)
    assert not files.exists(f"{name}/backups/large")
    aws("rb", f"s3://{name}")
    assert name not in [bucket["Name"] for bucket in s3.list_buckets()["Buckets"]]


def test_the_python_in_the_manual_runs_as_it_is_printed(gateway, name, files):
    snippets = re.findall(r"^```python\n(.*?)^```", (ROOT / "docs/s3.md").read_text(), re.MULTILINE | re.DOTALL)
    program = "".join(it for it in snippets if "deltalake" not in it).replace("http://127.0.0.1:7480", gateway.url)
    run(sys.executable, "-c", program.replace("photos", name), env=gateway.key.environment() | {"no_proxy": "*"}).ok()
    assert [info.name for info in files.list(f"{name}/")] == [
        f"{name}/{it}" for it in ("cats/tom.txt", "final", "index.parquet")
    ]
    assert files.get(f"{name}/final") == b"two three"
