"""The limits of one file: its name, its keys, its size and its changes."""

import shutil
import tempfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from random import Random

import trio

import tdfs
from benchmarks.parts.limits.rig import Rig
from benchmarks.systems.base import NODES
from benchmarks.workloads import expect
from tdfs import limits
from tdfs.client.arguments import write_options
from tdfs.client.writing.upload import Upload
from tdfs.contents.edits import Kind
from tdfs.contents.extents import Extent, chunk_id
from tdfs.limits import MIB

GIB = 1024 * MIB
WRITE_CHUNKS = 146 * GIB // limits.CHUNK_BYTES
SAMPLES = [*range(0, WRITE_CHUNKS, 1000), WRITE_CHUNKS - 1]

_NOISE = Random(0).randbytes(MIB)


def block(number: int, size: int = MIB) -> bytes:
    """No two are alike, so each is stored."""
    return number.to_bytes(8) + _NOISE[8:size]


def longest_name(start: str) -> str:
    return start.ljust(limits.NAME_BYTES, "x")


async def listing(fs: tdfs.Client, prefix: str) -> list[str]:
    return [info.name async for info in fs.list(prefix)]


async def name(rig: Rig) -> str:
    first, second, wide = longest_name("n/1"), longest_name("n/2"), "n/" + "é" * (limits.NAME_BYTES // 2 - 1)
    await rig.fs.create(first, b"1")
    await rig.fs.create(wide, b"2")
    await rig.fs.rename(first, second)
    await rig.restart()
    expect(await listing(rig.fs, "n/"), [second, wide])
    expect(await listing(rig.fs, wide), [wide])
    expect([await rig.fs.get(second), await rig.fs.get(wide)], [b"1", b"2"])
    return "1,024 bytes, of ASCII and of é: create, rename, restart, list"


async def key(rig: Rig) -> str:
    keys = ["k" * limits.KEY_BYTES, "é" * (limits.KEY_BYTES // 2)]
    receipts = [await rig.fs.append("log", b"x", create=True, key=key) for key in keys]
    await rig.restart()
    expect([(await rig.fs.append("log", b"x", key=key)).version for key in keys], [it.version for it in receipts])
    expect(await rig.fs.get("log"), b"xx")
    return "256 bytes, of ASCII and of é: append, restart, append again"


async def sparse(rig: Rig) -> str:
    fs, size, backup = rig.fs, limits.FILE_BYTES, rig.servers.path / "backup"
    await fs.write("old", size - MIB, block(1), create=True)
    await fs.truncate("old", size - 3)
    await fs.append("old", b"end")
    await fs.write("old", size // 2, b"middle")
    await fs.rename("old", "new")
    await rig.tdfs("backup", backup)
    await rig.restart()
    expect((await fs.stat("new")).size, size)
    expect(await fs.get("new", offset=size - MIB - 1), b"\0" + block(1)[:-3] + b"end")
    async with fs.stream("new", offset=size // 2) as stream:
        expect((await anext(stream))[:7], b"middle\0")
    expect(backup.stat().st_size < 2 * MIB, True)
    return "1 PiB, sparse: write at the end, truncate, append, rename, back up, restart, read"


async def one_write(rig: Rig) -> str:
    kinds = 251
    blocks = [block(number) for number in range(kinds)]
    await rig.fs.create("old", (blocks[number % kinds] for number in range(WRITE_CHUNKS)))
    await rig.fs.rename("old", "new")
    await rig.restart()
    expect((await rig.fs.stat("new")).size, WRITE_CHUNKS * MIB)
    for number in SAMPLES:
        expect(await rig.fs.get("new", offset=number * MIB, length=MIB), blocks[number % kinds])
    return f"146 GiB of {kinds} chunks that repeat: create, rename, restart, read samples"


async def many_chunks(rig: Rig) -> str:
    """As many different chunks as 146 GiB has. The nodes find them in a directory in memory, which spares the syncs."""
    size = 64
    blocks = [block(number, size) for number in range(WRITE_CHUNKS)]
    extents = [Extent(number * size, size, chunk=chunk_id(data)) for number, data in enumerate(blocks)]
    with tempfile.TemporaryDirectory(dir="/dev/shm") as shelf:
        for data in blocks:
            Path(shelf, chunk_id(data).hex()).write_bytes(data)
        await trio.sleep(limits.Timing().pin_ttl / 2)  # By then a new coordinator has looked for stray chunks.
        for node in NODES:
            (chunks := rig.servers.directory(node) / "chunks").rmdir()
            chunks.symlink_to(shelf)
        with Upload(rig.fs._session, "file") as upload:
            await upload.adopt(extents)
            await rig.fs._executor.apply(
                "file", write_options(Kind.CREATE).write(WRITE_CHUNKS * size, await upload.finish(0))
            )
        await rig.restart()
        for number in SAMPLES:
            expect(await rig.fs.get("file", offset=number * size, length=size), blocks[number])
    return f"{WRITE_CHUNKS:,} different chunks of {size} bytes that the nodes have: create, restart, read samples"


async def many_ranges(rig: Rig) -> str:
    """The second write cuts every extent that the first has left, which is the most work that a checkpoint can get."""
    step, count = 16, limits.WRITE_EXTENTS - 100
    expected = bytearray(_NOISE[:step] * count)
    await rig.fs.create("file", bytes(expected))
    for shift in (1, 2):
        async with rig.fs.stage("file") as staged:
            for offset in range(shift, len(expected), step):
                expected[offset : offset + 4] = data = offset.to_bytes(4)
                await staged.write(offset, data)
        await rig.restart()
    expect(await rig.fs.get("file", length=1000 * step), expected[: 1000 * step])
    expect(await rig.fs.get("file", offset=len(expected) - 1000 * step), expected[-1000 * step :])
    return f"{count:,} separate ranges in one `stage`, twice over: write, restart, read both ends"


async def long_name(rig: Rig) -> str:
    """Each extent is a row that holds the name. The entry names one chunk again and again, which saves hashing it."""
    name = longest_name("file")
    with Upload(rig.fs._session, name) as upload:
        await upload.add(0, block(1))
        (extent,) = await upload.finish(0)
        extents = tuple(extent.moved(number * MIB) for number in range(WRITE_CHUNKS))
        await rig.fs._executor.apply(name, write_options(Kind.CREATE).write(WRITE_CHUNKS * MIB, extents))
    await trio.sleep(2 * limits.Timing().checkpoint)
    expect(await rig.fs.get(name, offset=(WRITE_CHUNKS - 1) * MIB), block(1))
    return "146 GiB of one chunk to a name of 1,024 bytes: create, read the end"


async def one_get(rig: Rig) -> str:
    """The stream goes one chunk further than a `get` may."""
    count = limits.GET_BYTES // MIB
    room = shutil.disk_usage(rig.servers.path).free // 2 // len(NODES) // MIB
    kinds = min(count + 1, room)

    def blocks(count: int) -> Iterator[bytes]:
        return (block(number % kinds) for number in range(count))

    await rig.fs.create("file", blocks(count))
    data = await rig.fs.get("file")
    expect(len(data), limits.GET_BYTES)
    expect(all(data.startswith(it, number * MIB) for number, it in enumerate(blocks(count))), True)
    checksum, streamed = zlib.crc32(block(count % kinds), zlib.crc32(data)), 0
    del data
    await rig.fs.append("file", block(count % kinds))
    async with rig.fs.stream("file") as stream:
        async for piece in stream:
            streamed = zlib.crc32(piece, streamed)
    expect(streamed, checksum)
    return f"4 GiB of {min(count, kinds):,} different chunks: create, get; then 1 MiB more in a stream"


async def change(rig: Rig) -> str:
    data = b"".join(map(block, range(limits.CHANGE_BYTES // MIB)))
    async with tdfs.connect(rig.servers.seeds) as other, other.listen("f") as one, rig.fs.listen_prefix("f") as every:
        await rig.fs.create("f", data)
        await rig.fs.append("f", data[::-1])
        for listener in (one, every):
            expect([(await anext(listener)).data for _ in range(2)], [data, data[::-1]])
    return "a create and an append of 8 MiB, to listeners on the file and on a prefix"
