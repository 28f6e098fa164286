"""Chunks go when nothing needs them, and stay, or come back, while something does."""

import signal
from functools import partial

import pytest

import tdfs
from tdfs.limits import CHUNK_BYTES, CHUNKS_AT_ONCE, MIB
from tdfs.net.messages import ReadAt, ReadAtReply
from tests.real import clients
from tests.real.files.tools import chunks_on_disk, compacted, names, noise
from tests.real.harness import TDFS, eventually_async, hurry
from tests.real.inspection import inspect

BEYOND_READ_AHEAD = (CHUNKS_AT_ONCE + 2) * CHUNK_BYTES


async def collected(cluster, data):
    await eventually_async(lambda: not chunks_on_disk(cluster, data))


async def test_a_slow_reader_stage_and_transaction_keep_their_chunks_while_others_are_collected(forgetful, name):
    read, staged_data, buffered, decoy = (
        noise(f"{name}{n}", size) for n, size in enumerate([BEYOND_READ_AHEAD, 2 * MIB, MIB, MIB])
    )
    async with forgetful.connect() as fs, forgetful.connect() as other:
        await other.create(name, read)
        async with fs.stream(name) as stream, fs.stage(f"{name}.s", create=True) as staged, fs.transaction() as tx:
            first = await anext(stream)
            await staged.write(0, staged_data)
            await tx.create(f"{name}.t", buffered)
            await other.put(name, "replaced")
            await other.create(f"{name}.decoy", decoy)
            assert chunks_on_disk(forgetful, decoy)
            await other.delete(f"{name}.decoy")
            await collected(forgetful, decoy)
            assert first + b"".join([piece async for piece in stream]) == read
        assert [await other.get(f"{name}.s"), await other.get(f"{name}.t")] == [staged_data, buffered]
        await collected(forgetful, read)


async def test_a_chunk_stays_while_another_file_has_it(forgetful, name):
    shared, own = noise(name, MIB), noise(f"{name}.own", MIB)
    async with forgetful.connect() as fs:
        await fs.create(f"{name}/a", shared + own)
        await fs.rename(f"{name}/a", f"{name}/b")
        await fs.truncate(f"{name}/b", MIB)
        await collected(forgetful, own)
    async with forgetful.connect() as fs:
        assert await fs.get(f"{name}/b") == shared


async def test_a_stage_whose_client_is_killed_shows_nothing_and_leaves_no_chunk(forgetful, spawn, tmp_path, name):
    data = noise(name, 2 * MIB)
    (tmp_path / "data").write_bytes(data)
    client = spawn(*clients.command(clients.stage, forgetful, name, tmp_path / "data"))
    await eventually_async(lambda: chunks_on_disk(forgetful, data))
    client.finish(signal.SIGKILL)
    await collected(forgetful, data)
    async with forgetful.connect() as fs:
        assert await names(fs, name) == []


async def test_transfers_whose_heartbeats_stop_fail_cleanly(forgetful, name):
    read, written = noise(name, BEYOND_READ_AHEAD), noise(f"{name}.new", 2 * MIB)
    async with forgetful.connect() as fs, forgetful.connect() as other:
        await other.create(name, read)
        async with fs.stream(name) as stream, fs.stage(name) as staged:
            await staged.write(0, written)
            await eventually_async(lambda: chunks_on_disk(forgetful, written))
            fs._session.pins.open.clear()
            await other.put(name, "replaced")
            await collected(forgetful, read)
            await collected(forgetful, written)
            got = b""
            with pytest.raises(tdfs.Compacted):
                async for piece in stream:
                    got += piece
            assert read.startswith(got)
            hurry(fs, 1)
            with pytest.raises(tdfs.Unavailable):
                await staged.commit()
        assert await other.get(name) == b"replaced"


async def test_a_coordinator_that_was_away_catches_up_from_a_snapshot_and_revives_nothing(forgetful, name):
    kept, deleted, data = f"{name}/kept", f"{name}/deleted", noise(name, 2 * MIB)
    async with forgetful.connect() as fs, inspect(forgetful) as inspector:
        await fs.create(deleted, "x")
        await eventually_async(lambda: inspector.has_learned("c3", deleted, 1))
        forgetful.kill("c3")
        await fs.delete(deleted)
        first = await fs.append(kept, "x", key="k", create=True)
        await fs.put(kept, data)
        await compacted_on_the_others(inspector, kept, deleted)
        forgetful.start("c3")
        await eventually_async(lambda: inspector.has_learned("c3", kept, 2))
        await eventually_async(lambda: inspector.has_learned("c3", deleted, 2))
        assert len(chunks_on_disk(forgetful, data, ["c3"])) == 2
    forgetful.kill("c1")
    async with forgetful.connect() as fs:
        assert await names(fs, f"{name}/") == ["kept"]
        assert await fs.append(kept, "x", key="k") == first
        assert await fs.get(kept) == data
        assert (await fs.create(deleted)).version == 3


async def compacted_on_the_others(inspector, *files):
    async def trimmed():
        return [await inspector.learned(node, file) for node in ("c1", "c2") for file in files] == [[]] * 2 * len(files)

    await eventually_async(trimmed)


async def test_a_prefix_listener_that_fell_behind_hears_the_delete_or_is_told_that_it_cannot(forgetful, spawn, name):
    async with forgetful.connect() as fs:
        await fs.create(f"{name}/f", "x")
        listener = spawn(TDFS, "--connect", forgetful.seeds, "listen", "--prefix", f"{name}/", "--initial")
        await eventually_async(lambda: listener.out)
        listener.send_signal(signal.SIGSTOP)
        await fs.delete(f"{name}/f")
        await fs.create(f"{name}/f", "y")
        await fs.put(f"{name}/f", "z")
        await compacted(fs, f"{name}/f", 3)
    listener.send_signal(signal.SIGCONT)
    await eventually_async(lambda: listener.poll() is not None or b'"z"' in listener.out)
    versions = [int(line.split()[1]) for line in listener.out.splitlines()]
    assert versions == list(range(1, len(versions) + 1))
    assert len(versions) == 4 or (listener.returncode == 1 and "no longer kept" in listener.err)


async def test_acknowledged_chunks_survive_the_loss_of_a_minority(wide, name):
    data = noise(name, 2 * MIB)
    async with wide.connect() as fs, inspect(wide) as inspector:
        absent, lost, _ = inspector.group(name)
        wide.kill(absent)
        await fs.create(name, data)
    wide.kill(lost)
    wide.start(absent)
    async with wide.connect() as fs:
        assert await fs.get(name) == data


async def test_a_damaged_chunk_is_never_served_and_is_replaced_from_a_peer(wide, name):
    data = noise(name, CHUNK_BYTES)
    async with wide.connect() as fs, wide.connect() as other, inspect(wide) as inspector:
        await fs.create(name, data)
        await eventually_async(lambda: len(chunks_on_disk(wide, data)) == 3)
        damaged = inspector.group(name)[:2]
        for path in chunks_on_disk(wide, data, damaged):
            path.write_bytes(data[::-1])
        assert await other.get(name) == data

        async def served_by(node):
            reply = await inspector.ask(node, name, ReadAt(1, 1, 0, len(data)))
            return isinstance(reply, ReadAtReply) and reply.data

        for node in damaged:
            assert await eventually_async(partial(served_by, node)) == data
    assert [path.read_bytes() == data for path in chunks_on_disk(wide, data)] == [True] * 3
