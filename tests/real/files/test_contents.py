"""Files of many chunks: streams, ranges, writes at offsets, and stages."""

from random import Random

import pytest
import trio

import tdfs
from tdfs.limits import CHUNK_BYTES, CHUNKS_AT_ONCE, INLINE_BYTES, KIB, MIB
from tests.real.files.tools import Meter, noise
from tests.real.harness import PATIENCE


@pytest.mark.parametrize("size", [0, INLINE_BYTES, INLINE_BYTES + 1, CHUNK_BYTES, 2 * CHUNK_BYTES + 1])
async def test_contents_stream_in_and_out_at_any_size(scope, other, name, size):
    data = noise(name, size)

    async def pieces():
        for start in range(0, size, 300_001):
            yield data[start : start + 300_001]

    async with scope() as files:
        assert (await files.create(name, pieces())).size == size
        assert await files.get(name) == data
    async with other.stream(name) as stream:
        assert (stream.info.size, stream.info.version) == (size, 1)
        assert b"".join([piece async for piece in stream]) == data


async def test_edits_and_ranged_reads_agree_with_a_local_file(scope, fs, other, name):
    random, model = Random(0), bytearray(noise(name, 2 * MIB))
    await fs.create(name, bytes(model))
    async with scope() as files:
        for _ in range(30):
            at, data = random.randrange(3 * MIB), random.randbytes(random.choice([1, 5000, INLINE_BYTES + 1]))
            match random.choice(["write", "write", "append", "truncate"]):
                case "write":
                    receipt = await files.write(name, at, data)
                    model = model.ljust(at, b"\0")
                    model[at : at + len(data)] = data
                case "append":
                    receipt = await files.append(name, data)
                    assert receipt.offset == len(model)
                    model += data
                case "truncate":
                    receipt = await files.truncate(name, at)
                    model = model[:at].ljust(at, b"\0")
            assert receipt.size == len(model)
            start = max(0, at - random.randrange(100_000))
            assert await files.get(name, offset=start, length=200_000) == model[start : start + 200_000]
    assert await other.get(name) == model
    assert await other.get(name, offset=len(model) + 1) == await other.get(name, length=0) == b""


async def test_a_call_moves_about_the_bytes_that_it_touches(cluster, fs, name):
    data, meter = noise(name, 3 * MIB), Meter()
    await fs.create(name, data)
    async with cluster.connect(network=meter) as metered:
        assert await metered.get(name, offset=MIB - 50, length=100) == data[MIB - 50 : MIB + 50]
        await metered.write(name, 2 * MIB, "middle")
        await metered.append(name, "end")
        await metered.truncate(name, 2**40)
        await metered.rename(name, f"{name}.new")
        assert await metered.get(f"{name}.new", offset=3 * MIB, length=5) == b"end\0\0"
    assert 0 < meter.moved < 128 * KIB


async def test_small_calls_go_on_in_the_middle_of_an_upload_and_of_a_download(fs, name):
    pieces = [noise(f"{name}{number}", CHUNK_BYTES) for number in range(CHUNKS_AT_ONCE + 2)]

    async def interrupted():
        for piece in pieces:
            yield piece
            await fs.append(f"{name}.small", "u", create=True)

    with trio.fail_after(PATIENCE):
        await fs.create(name, interrupted())
        async with fs.stream(name) as stream:
            async for _ in stream:
                await fs.append(f"{name}.small", "d")
    assert await fs.get(f"{name}.small") == b"u" * len(pieces) + b"d" * len(pieces)


async def test_a_source_that_fails_leaves_the_file_as_it_was(fs, name):
    def pieces():
        yield noise(name, 2 * MIB)
        raise KeyError("the source failed")

    await fs.create(name, "old")
    with pytest.raises(KeyError):
        await fs.put(name, pieces())
    assert (await fs.stat(name)).version == 1


async def test_staged_writes_show_as_one_version_on_commit(scope, fs, other, name):
    data = noise(name, MIB + 5)
    await fs.create(name, "0123456789")
    async with scope() as files, files.stage(name) as staged:
        await staged.write(20, data)
        await staged.write(2, "early")
        await staged.write(4, "LATE")
        assert await other.get(name) == await files.get(name) == b"0123456789"
        assert (await staged.commit()).version == 2
    assert await other.get(name) == b"01eaLATE89" + bytes(10) + data


async def test_staged_writes_never_show_after_an_abort_or_an_exception(scope, fs, name):
    await fs.create(name, "old")
    async with scope() as files:
        async with files.stage(name) as staged:
            await staged.write(0, noise(name, MIB))
            await staged.abort()
        with pytest.raises(KeyError):
            async with files.stage(name) as staged:
                await staged.write(0, "new")
                raise KeyError
    assert [version.version async for version in fs.history(name)] == [1]


async def test_a_stage_holds_no_lock_and_its_condition_is_checked_on_commit(fs, other, name):
    await fs.create(name, "old")
    with pytest.raises(tdfs.VersionMismatch):
        async with fs.stage(name, if_version=1) as staged:
            await staged.write(0, "staged")
            await other.put(name, "theirs")
    assert await fs.get(name) == b"theirs"


def test_the_command_line_and_the_shell_write_at_offsets_and_read_ranges(cli, script, name):
    cli("write", name, 2, "abcd", "--create").ok()
    cli("truncate", name, 5).ok()
    assert cli("get", name, "--offset", 1, "--length", 3).ok() == b"\0ab"
    lines = f"write {name} 0 x y\ntxstart\nwrite {name} 6 z\ntruncate {name} 8\nget --offset 4 {name}\ntxcommit\n"
    assert script(f"{lines}get {name}").ok() == b"c\0z\0\nx ybc\0z\0\n"
