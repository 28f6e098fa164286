"""Every release opens the data directories and the backups that earlier ones wrote."""

import json
import shutil

import pytest

from tdfs.contents.attrs import DESCRIBED_VERSION
from tdfs.contents.edits import Stat
from tdfs.entries import Phase
from tdfs.limits import LONGEST_TTL
from tests.formats import reading
from tests.formats.objects import describe_objects
from tests.formats.reading import HERE, SETTINGS, SINGLE, start_on_copy
from tests.formats.write import CURRENT
from tests.real.backup.tools import restored
from tests.real.harness import open_cluster
from tests.store.sample import opened

each_kept = pytest.mark.parametrize("kept", sorted(HERE.glob("store*-backup*")), ids=lambda path: path.name)


def expected(kept):
    return json.loads((kept / "expected.json").read_text())


def expected_objects(kept):
    """The first release had no S3 gateway."""
    return json.loads(path.read_text()) if (path := kept / "objects.json").exists() else None


async def test_the_current_formats_are_kept_with_a_bit_of_everything(tmp_path):
    with opened(shutil.copytree(CURRENT / "store", tmp_path / "store")) as replicas:
        assert {"ledger", "unfolded", "undecided/a"} <= set(replicas.dirty_names())
        assert replicas["ledger"].stored and not replicas["unfolded"].stored
        assert replicas["voted/a"].state.lock.phase is Phase.VOTED
        assert replicas["tombstone"].stored and replicas["tombstone"].state.stat == Stat(False, 2)
        assert list(replicas.chunks.on_disk())
        leases = replicas.tables.leases
        for name in ("locks/checkpointed", "locks/journalled"):
            holder, waiter = replicas[name].state.terms()
            assert leases.renewals[holder.lease].at > leases.age() + LONGEST_TTL / 2
            assert (holder.owner, waiter.owner) == ("holder", "waiter")
        assert leases.due(replicas["expiring"].state.term.lease, "expiring") > leases.age() + LONGEST_TTL / 2
    contents = {name: file["contents"] for name, file in expected(CURRENT)["files"].items()}
    assert (contents["ledger"], contents["unfolded"]) == ("firstsecondthird", "only in the journal")
    assert contents["hollow/inner/"] is None
    assert expected(CURRENT)["files"]["unfolded"]["attrs"] == {"where": "journal"}
    assert [contents[f"{tx}/{it}"] for tx in ("voted", "undecided") for it in "ab"] == ["new", "new", "old", "old"]
    assert [len(expected_objects(CURRENT)[it]) for it in ("objects", "uploads")] == [4, 1]


@each_kept
async def test_a_kept_data_directory_serves_all_that_it_did(kept, tmp_path):
    with open_cluster(tmp_path, start=False, **SINGLE, **SETTINGS) as cluster:
        start_on_copy(cluster, kept / "store")
        async with cluster.connect() as fs:
            assert await reading.everything(fs) == expected(kept)
            files = [it.name async for it in fs.list("")]
        if objects := expected_objects(kept):
            assert describe_objects(cluster, objects["key"]) == objects
        counted = json.loads(cluster.tdfs("status", "--json").ok())["coordinators"][0]["files"]
        assert counted == len(files)


@each_kept
async def test_a_kept_backup_restores_all_that_it_did(kept, tmp_path):
    with open_cluster(tmp_path, **SINGLE) as cluster:
        async with restored(cluster, kept / "backup") as fs:
            assert await reading.keys(fs) == expected(kept)["keys"]
            permanent = {name: file for name, file in expected(kept)["files"].items() if "token" not in file}
            assert without_described_version(await reading.files(fs)) == without_described_version(permanent)
            if objects := expected_objects(kept):
                assert describe_objects(cluster, objects["key"]) == objects | {"uploads": {}}


def without_described_version(files):
    """A restore changes that one attribute, so that the objects keep their ETags."""
    return {name: file | {"attrs": file.get("attrs", {}) | {DESCRIBED_VERSION: None}} for name, file in files.items()}
