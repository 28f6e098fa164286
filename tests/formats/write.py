"""Write a data directory, a backup, and what both hold: `python -m tests.formats.write`.

It replaces the set for the current format versions. Once those are released, never run it for them again.
"""

import json
import shutil
import sys
import tempfile
from pathlib import Path

import trio

from tdfs.admin import archive
from tdfs.contents.leases import lease_id
from tdfs.entries import Acquire, Forget, Term
from tdfs.limits import INLINE_BYTES, LONGEST_TTL
from tdfs.net.messages import ListChanges, Renewal, RenewLeases
from tdfs.quorum.reader import STAT
from tdfs.store import database
from tests.formats.objects import describe_objects, write_objects
from tests.formats.reading import HERE, SETTINGS, SINGLE, everything, start_on_copy
from tests.real.backup.tools import IDLE, save, session_of, vote
from tests.real.harness import eventually_async, open_cluster
from tests.real.inspection import inspect

CURRENT = HERE / f"store{database.FORMAT_VERSION}-backup{archive.FORMAT_VERSION}"
LONG_NAME = "long/" + "n" * 200
RELEASED = ("store1-backup1",)


async def leave_lock(cluster, session, name):
    """Leave a lock with a waiter. The holder's term is over, so only its renewal keeps the lock."""
    secret = name.encode()
    async with inspect(cluster) as inspector:
        await inspector.ask("c1", "", RenewLeases(1, (Renewal(secret, float(LONGEST_TTL)),)))
    terms = Term(lease_id(secret), 0.0, "holder"), Term(lease_id(b"waiter"), float(LONGEST_TTL), "waiter")
    await session.quorum.writer.send(name, [Acquire(it, it.owner.encode(), True) for it in terms], session.deadline())


async def write_checkpointed(cluster):
    async with cluster.connect() as fs, session_of(cluster) as session, inspect(cluster) as inspector:
        await fs.create("empty")
        await fs.create("é/a b", "one")
        await fs.put("é/a b", "two")
        await fs.create("chunked", b"chunk " * (INLINE_BYTES // 6 + 1))
        await fs.write("chunked", 10, "patch")
        await fs.write("sparse", 5000, "past a hole", create=True)
        await fs.truncate("sparse", 9000)
        for key in ("first", "second"):
            await fs.append("ledger", key, key=key, create=True)
        await fs.append("deleted", "last", key="last", create=True)
        await fs.delete("deleted")
        for name in ("voted/a", "voted/b", "undecided/a", "undecided/b", "tombstone"):
            await fs.create(name, "old")
        await fs.create(LONG_NAME, b"long " * (INLINE_BYTES // 5 + 1), attrs={"first": "é"})
        await fs.set_attrs(LONG_NAME, {"second": ""})
        await fs.mkdir("hollow", attrs={"mode": "700"})
        await fs.concat(["chunked", "sparse"], "joined")
        await fs.create("expiring", "in 31 years", ttl=LONGEST_TTL)
        await leave_lock(cluster, session, "locks/checkpointed")
        await fs.delete("tombstone")
        slot = (await session.quorum.reader.latest("tombstone", STAT, session.deadline())).slot
        await session.quorum.writer.send("tombstone", [Forget(horizon=slot)], session.deadline())

        async def checkpointed():
            """`ListChanges` lists only what is checkpointed."""
            request = ListChanges(session.peers.view.members[0].store_id, 0, False)
            return (await inspector.ask("c1", "", request)).slots.get("tombstone") == slot + 1

        await eventually_async(checkpointed)


async def write_to_journal(cluster):
    async with cluster.connect() as fs, session_of(cluster) as session:
        await fs.append("ledger", "third", key="third")
        await fs.create("unfolded", "only in the journal")
        await fs.mkdir("hollow/inner")
        await fs.set_attrs("unfolded", {"where": "journal"})
        await leave_lock(cluster, session, "locks/journalled")
        await vote(session, "committed", ["voted/a", "voted/b"], ["voted/a", "voted/b"])
        await vote(session, "undecided", ["undecided/a", "undecided/b"], ["undecided/a"])


async def describe(cluster, target, key):
    await save(cluster, target / "backup")
    (target / "objects.json").write_text(json.dumps(describe_objects(cluster, key), indent=1) + "\n")
    async with cluster.connect() as fs:
        (target / "expected.json").write_text(json.dumps(await everything(fs), indent=1) + "\n")


def main():
    if CURRENT.name in RELEASED:
        sys.exit(f"{CURRENT} belongs to a release, and must never be written again: raise a format's version first")
    with tempfile.TemporaryDirectory() as scratch:
        draft = Path(scratch, "draft")
        with open_cluster(Path(scratch, "writer"), **SINGLE, **SETTINGS) as cluster:
            key = write_objects(cluster)
            trio.run(write_checkpointed, cluster)
            cluster.stop("c1")
            cluster.timing = IDLE | {"checkpoint": 1e6}
            cluster.restart("c1")
            trio.run(write_to_journal, cluster)
            cluster.kill("c1")
            shutil.copytree(cluster.path / "c1", draft / "store")
        with open_cluster(Path(scratch, "reader"), start=False, **SINGLE, **SETTINGS) as cluster:
            start_on_copy(cluster, draft / "store")
            trio.run(describe, cluster, draft, key)
        shutil.rmtree(CURRENT, ignore_errors=True)
        shutil.copytree(draft, CURRENT)
    print(f"wrote {CURRENT}")


if __name__ == "__main__":
    main()
