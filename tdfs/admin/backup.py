"""Streaming a live cluster into a backup."""

from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Iterable, Sequence
from contextlib import AsyncExitStack
from itertools import islice
from pathlib import Path

import trio
from msgspec.structs import replace

from tdfs import limits
from tdfs.admin.archive import FORMAT_VERSION, Data, File, Keys, Packing, Record, Summary
from tdfs.admin.cut import open_cut
from tdfs.admin.revocation import known_revocations
from tdfs.client.reading.version import VersionReader, open_stream
from tdfs.client.session import Session
from tdfs.cluster.levels import FIRST_LEVEL, Feature
from tdfs.cluster.reserved import is_reserved
from tdfs.cluster.rights import Revocation
from tdfs.contents.edits import Stat
from tdfs.contents.names import is_directory_name
from tdfs.errors import Unavailable
from tdfs.net.asking import gather
from tdfs.net.messages import GetKeys, KeyPage, PinHistory, Pong
from tdfs.runtime.tasks import background, each

Sink = Callable[[bytes], Awaitable[object]]


async def back_up(session: Session, sink: Sink, scratch: Path | None = None) -> Summary:
    """Write a backup to `sink`. `scratch` is a directory for the list of files, which may be too long for memory."""
    session.peers.rights.require_admin()
    pin = PinHistory(session.host.new_id())
    await _pin_history(session, pin)
    async with background() as nursery:
        nursery.start_soon(_keep_pinned, session, pin)
        with open_cut(session, scratch) as cut:
            await cut.choose()
            files = (
                _read_file(VersionReader(session, name, slot, version, Stat()))
                for name, slot, version in cut.versions()
            )
            return await write_backup(session, sink, files, await known_revocations(session), cut.highest_version)


async def _pin_history(session: Session, pin: PinHistory) -> None:
    peers, deadline = session.peers, session.deadline()
    while True:
        pinned = await gather(peers, peers.links, "", pin, Pong)
        short = next((it for it in peers.groups.values() if len(pinned.keys() & it.links) < it.majority), None)
        if short is None:
            return
        if trio.current_time() >= deadline:
            raise Unavailable(
                f"cannot back up: for some files, {short.trouble()}. If they are lost, see `tdfs recover`"
            )
        await trio.sleep(session.host.timing.redial)


async def _keep_pinned(session: Session, pin: PinHistory) -> None:
    while True:
        await session.peers.wait_for_next_view(session.peers.view, session.host.timing.pin_ttl / limits.HEARTBEATS)
        session.peers.tell(session.peers.links, "", pin)


async def write_backup(
    session: Session,
    sink: Sink,
    files: Iterable[AsyncGenerator[Record, None]],
    revocations: Sequence[Revocation],
    highest: int = 0,
) -> Summary:
    """Write the files' records in order, and then the summary.

    Several files are started at once, so small ones are read in parallel. `highest` is the highest version of
    any deleted file that is left out.
    """
    version = 1 if session.peers.view.level == FIRST_LEVEL else FORMAT_VERSION
    packing, pending = Packing(version), iter(files)
    count, size, level = 0, 0, Feature.NEWER_BACKUP.level if revocations else FIRST_LEVEL
    highest = max(highest, session.peers.view.generation.base)
    while batch := list(islice(pending, limits.FILES_AT_ONCE)):
        held = bytearray()
        async with AsyncExitStack() as stack:
            for file in batch:
                stack.push_async_callback(file.aclose)  # One that is left unfinished may have a stream open.
            for begun, rest in zip(await each(_begin, batch), batch, strict=True):
                async for record in _chain(begun, rest):
                    if isinstance(record, File):
                        count += record.exists and not (is_directory_name(record.name) or is_reserved(record.name))
                        size, highest = size + record.size, max(highest, record.version)
                        if record.attrs or (record.exists and is_directory_name(record.name)):
                            level = Feature.NEWER_BACKUP.level
                    held += packing.pack(record)
                    if len(held) >= limits.PAGE_BYTES:
                        await sink(bytes(held))
                        held.clear()
        await sink(bytes(held))
    if level > FIRST_LEVEL and version == 1:
        raise Unavailable("the cluster was upgraded during the backup: run it again")
    summary = Summary(
        session.peers.view.cluster_id, session.host.wall_clock(), count, size, highest, level, tuple(revocations)
    )
    await sink(packing.pack(summary))
    return summary


async def _begin(file: AsyncIterator[Record]) -> list[Record]:
    """Read a file's first few records, which for a small file are all of them."""
    begun = []
    async for record in file:
        begun.append(record)
        if len(begun) > 2:
            break
    return begun


async def _chain(begun: list[Record], rest: AsyncIterator[Record]) -> AsyncIterator[Record]:
    for record in begun:
        yield record
    async for record in rest:
        yield record


async def _read_file(source: VersionReader) -> AsyncGenerator[Record, None]:
    session, name = source.session, source.name
    first = await source.page(0, limits.READ_BYTES)
    stat = first.stat
    if stat.leased:
        stat, first = left_out(stat), replace(first, data=b"", attrs=())
    yield File(name, stat.version, stat.exists, stat.size, stat.modified, first.attrs)
    if data := first.data.strip(b"\0"):  # A page does not say where its holes are.
        yield Data(len(first.data) - len(first.data.lstrip(b"\0")), data)
    source = replace(source, stat=stat)
    async for span in filled_spans(source, len(first.data)):
        offset = span.start
        async with open_stream(source, span) as stream:
            async for piece in stream:
                yield Data(offset, piece)
                offset += len(piece)

    async def ask(request: GetKeys) -> KeyPage:
        page = await session.quorum.reader.from_any(name, source.slot, request, KeyPage, session.deadline())
        assert page
        return page

    async for record in read_keys(ask, source.slot, stat.version):
        yield record


def left_out(stat: Stat) -> Stat:
    """A lease does not outlive its cluster, so a leased file is saved as a deleted one. Its versions and keys go on."""
    return Stat(False, stat.version, modified=stat.modified)


async def filled_spans(source: VersionReader, offset: int = 0) -> AsyncIterator[range]:
    """Yield the stretches from an offset on that are not holes."""
    start = offset
    while offset < source.stat.size:
        for extent in await source.extents(offset):
            if not (extent.data or extent.chunk):
                if start < extent.offset:
                    yield range(start, extent.offset)
                start = extent.stop
            offset = extent.stop
    if start < offset:
        yield range(start, offset)


async def read_keys(ask: Callable[[GetKeys], Awaitable[KeyPage]], slot: int, version: int) -> AsyncIterator[Keys]:
    """Yield the keys that were used up to a version and have not expired."""
    after = ("", 0)
    while (page := await ask(GetKeys(after, slot))).uses:
        if live := [(key, use) for key, use in page.uses if page.key_horizon < use.version <= version]:
            yield Keys(live)
        key, use = page.uses[-1]
        after = (key, use.version)
