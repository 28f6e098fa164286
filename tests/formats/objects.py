"""What the S3 gateway keeps in a cluster: writing a bit of each kind, and describing it through S3."""

from contextlib import closing, contextmanager

from tdfs.limits import LONGEST_TTL
from tests.formats.reading import shown
from tests.real.harness import reserve_ports
from tests.real.s3.gateways import Gateway, Key, keys_in, new_key

BUCKET = {"Bucket": "bucket"}
_DESCRIBED = ("ETag", "ContentType", "Metadata", "TagCount", "ChecksumCRC32", "PartsCount")


@contextmanager
def _client(cluster, key):
    with (
        reserve_ports() as ports,
        closing(Gateway(cluster, ports[0], Key(*key), "--upload-expiry", LONGEST_TTL)) as gateway,
    ):
        yield gateway.client()


def write_objects(cluster):
    """Return the key with which they can be read."""
    with _client(cluster, key := new_key(cluster, "--prefix", "bucket/")) as s3:
        s3.create_bucket(**BUCKET)
        for name in ("plain", "es//caped", "cut//" + "é" * 300):
            s3.put_object(Key=name, Body=b"hello", ContentType="a/b", Metadata={"a": "1"}, Tagging="t=1", **BUCKET)
        for name in ("unfinished", "multipart"):
            upload = {"Key": name, **BUCKET}
            upload["UploadId"] = s3.create_multipart_upload(ChecksumAlgorithm="CRC32", **upload)["UploadId"]
            etag = s3.upload_part(PartNumber=3, Body=b"part", **upload)["ETag"]
        s3.complete_multipart_upload(MultipartUpload={"Parts": [{"PartNumber": 3, "ETag": etag}]}, **upload)
    return key


def describe_objects(cluster, key):
    with _client(cluster, key) as s3:
        objects, uploads = {}, {}
        for name in keys_in(s3, "bucket"):
            got = s3.get_object(Key=name, PartNumber=1, **BUCKET)
            objects[name] = [shown(got["Body"].read()), *map(got.get, _DESCRIBED)]
        for it in s3.list_multipart_uploads(**BUCKET).get("Uploads", []):
            parts = s3.list_parts(Key=it["Key"], UploadId=it["UploadId"], **BUCKET)["Parts"]
            uploads[it["Key"]] = [[part["PartNumber"], part["ETag"], part["ChecksumCRC32"]] for part in parts]
    return {"key": list(key), "objects": objects, "uploads": uploads}
