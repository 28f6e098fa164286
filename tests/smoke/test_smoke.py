"""A short tour of the product on real processes, which `make test-newest-python` runs against the installed package.

These tests import nothing from the rest of `tests/`, since the checkout is not on the path in that run.
"""

import asyncio
import hmac
import json
import pkgutil
import subprocess
import sys
from base64 import b64encode
from contextlib import closing
from http.client import HTTPConnection
from importlib import import_module
from pathlib import Path
from urllib.parse import urlencode

import fsspec
import pytest

import tdfs

TIMEOUT = 60  # Seconds after which a call counts as hung.
LARGE = bytes(range(256)) * 10_000  # These contents travel as chunks.

# A deprecation warning on the newest Python announces a failure on the next one.
pytestmark = pytest.mark.filterwarnings("error::DeprecationWarning")


@pytest.fixture(scope="module")
def cluster():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYTHONWARNINGS", "error::DeprecationWarning")
        patch.delenv("TDFS_TLS", raising=False)
        with tdfs.testing.cluster(coordinators=3) as cluster:
            yield cluster
            for log in cluster.path.glob("*.log"):
                assert "Traceback" not in log.read_text()


def run_tdfs(cluster, *arguments, input=""):
    command = [Path(sys.executable).with_name("tdfs"), "--connect", cluster.addresses, "--timeout", str(TIMEOUT)]
    done = subprocess.run([*command, *arguments], input=input, capture_output=True, text=True, check=False)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


def test_every_module_can_be_imported():
    names = [module.name for module in pkgutil.walk_packages(tdfs.__path__, "tdfs.")]
    names.remove("tdfs.__main__")  # Importing it would run the command line.
    assert "tdfs.cli.shell.prompt" in names
    for name in names:
        import_module(name)


async def test_the_trio_client_writes_commits_and_listens(cluster):
    async with tdfs.connect(cluster.addresses, TIMEOUT) as fs:
        await fs.create("trio/large", LARGE)
        async with fs.transaction("trio/a", "trio/b") as tx:
            await tx.create("trio/a", "one")
            await tx.create("trio/b", "two")
        assert [await fs.get(f"trio/{name}") for name in ("large", "a", "b")] == [LARGE, b"one", b"two"]
        async with fs.listen("trio/a", after=0) as changes:
            assert (await anext(changes)).data == b"one"


def test_the_asyncio_client_writes_commits_and_raises(cluster):
    async def main():
        async with tdfs.aio.connect(cluster.addresses, TIMEOUT) as fs:
            await fs.create("aio/a", "one")
            async with fs.transaction("aio/a", "aio/b") as tx:
                await tx.create("aio/b", await tx.get("aio/a"))
            with pytest.raises(tdfs.VersionMismatch):
                await fs.put("aio/b", "two", if_version=7)
            return await fs.get("aio/b")

    assert asyncio.run(main()) == b"one"


def test_the_blocking_client_writes_commits_and_raises(cluster):
    with tdfs.sync.connect(cluster.addresses, TIMEOUT) as fs:
        fs.create("sync/a", "one")
        with fs.transaction("sync/a", "sync/b") as tx:
            tx.create("sync/b", tx.get("sync/a"))
        with pytest.raises(tdfs.VersionMismatch):
            fs.put("sync/b", "two", if_version=7)
        assert fs.get("sync/b") == b"one"


def test_fsspec_finds_the_file_system_by_its_entry_point(cluster):
    with fsspec.open(f"{cluster.url}/fsspec/a", "wb", timeout=TIMEOUT) as file:
        file.write(b"one")
    with fsspec.open(f"{cluster.url}/fsspec/a", "rb", timeout=TIMEOUT) as file:
        assert file.read() == b"one"


def test_the_command_line_runs_commands_and_scripts(cluster):
    run_tdfs(cluster, "create", "cli/a", "one")
    script = "txstart cli/a cli/b\nappend cli/a +two\ncreate cli/b\ntxcommit\nget cli/a\n"
    assert run_tdfs(cluster, "shell", input=script) == "one+two\n"
    assert json.loads(run_tdfs(cluster, "stat", "cli/a", "--json"))["version"] == 2


def test_the_s3_gateway_stores_and_serves_an_object(cluster):
    def request(method, path, body=None):
        signed = hmac.digest(key["secret_key"].encode(), f"{method}\n\n\n9999999999\n{path}".encode(), "sha1")
        query = {"AWSAccessKeyId": key["access_key"], "Expires": 9999999999, "Signature": b64encode(signed)}
        with closing(HTTPConnection(address, timeout=TIMEOUT)) as connection:
            connection.request(method, f"{path}?{urlencode(query)}", body)
            return (response := connection.getresponse()).status, response.read()

    key = json.loads(run_tdfs(cluster, "keys", "create", "smoke", "--json"))
    address = f"127.0.0.1:{int(cluster.addresses.rpartition(':')[2]) + 1}"  # The cluster has claimed this port too.
    command = [Path(sys.executable).with_name("tdfs-node"), "--role", "s3", "--connect", cluster.addresses]
    with subprocess.Popen([*command, "--listen", address], stderr=subprocess.PIPE, text=True) as gateway:
        try:
            assert "is serving" in gateway.stderr.readline()
            assert request("PUT", "/bucket") == request("PUT", "/bucket/k", LARGE) == (200, b"")
            assert request("GET", "/bucket/k") == (200, LARGE)
        finally:
            gateway.terminate()
        assert "Traceback" not in gateway.stderr.read()


def test_a_write_survives_a_restart_of_every_node(cluster):
    with tdfs.sync.connect(cluster.addresses, TIMEOUT) as fs:
        fs.create("durable", LARGE)
        cluster.stop()
        cluster.start()
        assert fs.get("durable") == LARGE
