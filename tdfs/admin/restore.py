"""Loading a backup into an empty cluster, which shows nothing to clients until all of it is there."""

from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import AbstractAsyncContextManager, suppress
from functools import partial
from typing import BinaryIO

import trio

from tdfs import limits
from tdfs.admin.archive import BadBackup, Data, File, Keys, Record, Summary, unpack
from tdfs.admin.revocation import revoke
from tdfs.client.arguments import write_options
from tdfs.client.reading.listing import list_files
from tdfs.client.session import Session
from tdfs.client.writing.upload import Upload
from tdfs.cluster.changes import Impossible, amended, with_new_generation
from tdfs.cluster.levels import FIRST_LEVEL, Feature
from tdfs.cluster.view import ClientAccess, View
from tdfs.contents.attrs import DESCRIBED_VERSION, attrs_size
from tdfs.contents.edits import Kind
from tdfs.entries import Write, Written
from tdfs.errors import Error, OutcomeUnknown, Replaced, Unavailable
from tdfs.net.asking import refresh_view
from tdfs.quorum.config_log import amend
from tdfs.runtime.tasks import first_of, for_each

Connect = Callable[[], AbstractAsyncContextManager[Session]]  # It must connect in the role `RESTORE`.


async def restore(connect: Connect, file: BinaryIO, summary: Summary) -> int:
    """Load a backup that has been verified. Return the version above which all files now start."""
    async with connect() as session:
        base = await _begin_generation(session, summary)
    deadline = session.deadline()
    while True:
        with suppress(Replaced):
            async with connect() as session:
                await refresh_view(session.peers)
                if session.peers.view.generation.base == base:
                    file.seek(0)
                    await for_each(partial(_load_file, session), _files(unpack(file)), limits.FILES_AT_ONCE)
                    await amend(session.quorum, partial(amended, client_access=ClientAccess.OPEN), session.timeout)
                    return base
        if trio.current_time() >= deadline:
            raise Unavailable("the restore could not begin, or another has taken over: run it again")
        await trio.sleep(session.host.timing.redial)


async def _begin_generation(session: Session, summary: Summary) -> int:
    await refresh_view(session.peers)
    if summary.level > FIRST_LEVEL:
        await session.require(Feature.NEWER_BACKUP)
    if session.peers.view.client_access is not ClientAccess.LOADING:
        # Clients are shut out first, or one could write between the check and the new generation.
        if session.peers.view.client_access is ClientAccess.OPEN and (name := await _any_file(session)):
            raise _not_empty(name)
        await _restore_revocations(session, summary)
        await amend(session.quorum, partial(amended, client_access=ClientAccess.CLOSED), session.timeout)
        if name := await _any_file(session):
            await amend(session.quorum, partial(amended, client_access=ClientAccess.OPEN), session.timeout)
            raise _not_empty(name)
    else:
        await _restore_revocations(session, summary)
    base = base_version(summary, session.peers.view.generation.base, session.host.wall_clock())

    def begin(view: View) -> View:
        if view.client_access is ClientAccess.OPEN:
            raise Impossible("another restore has finished meanwhile")
        return with_new_generation(view, base)

    with suppress(Replaced, OutcomeUnknown):  # Success ends this session too. The next one shows the outcome.
        await amend(session.quorum, begin, session.timeout)
    return base


async def _restore_revocations(session: Session, summary: Summary) -> None:
    """They go first, so that a revoked certificate never sees a restored file."""
    if summary.revocations:
        try:
            await revoke(session, summary.revocations)
        except Impossible as error:
            raise Impossible(f"the backup revokes a certificate that is in use here: {error}") from None


def base_version(summary: Summary, earlier_base: int, now: float) -> int:
    """Return the version above which the restored files start, which no client can have seen before.

    The gap above the backup's versions holds whatever the clock says. The clock keeps this restore apart from others
    that it cannot know of: no file gains a version each microsecond, so versions that start at the time never catch up
    with it.
    """
    above = max(summary.highest_version, earlier_base) + limits.RESTORE_GAP
    return max(above + int(abs(now - summary.time) * 1e6), int(now * 1e6))


async def _any_file(session: Session) -> str | None:
    info = await first_of(list_files(session, "", directories=True))
    return info.name if info else None


def _not_empty(name: str) -> Error:
    return Impossible(f"a backup is restored only into an empty cluster, and this one has {name}")


Parts = trio.MemoryReceiveChannel[Data | Keys]


async def _files(records: Iterator[Record]) -> AsyncIterator[tuple[File, Parts]]:
    """Yield each file with a channel of its records.

    A small file fits its channel, so the next can start while it is written.
    """
    sender = None
    for record in records:
        if isinstance(record, Data | Keys):
            if sender is None:
                raise BadBackup("the backup has contents that belong to no file")
            await sender.send(record)
            continue
        if sender:
            sender.close()
        if isinstance(record, File):
            sender, receiver = trio.open_memory_channel[Data | Keys](1)
            yield record, receiver


async def _load_file(session: Session, item: tuple[File, Parts]) -> None:
    file, parts = item
    version = 0

    async def send(write: Write) -> None:
        nonlocal version
        (result,) = await session.quorum.writer.send(file.name, [write], session.deadline(), time=file.modified)
        if not isinstance(result, Written):
            raise BadBackup(f"{file.name} cannot be restored: {result}")
        version = result.stat.version

    part = await anext(parts, None)
    if not file.exists and part is None:
        return
    kind = Kind.CREATE
    while kind is Kind.CREATE or isinstance(part, Data):
        with Upload(session, file.name) as upload:
            # One write holds only so many extents.
            for _ in range(limits.WRITE_EXTENTS // 4):
                if not isinstance(part, Data):
                    break
                await upload.add(part.offset, part.data)
                part = await anext(parts, None)
            extents = await upload.finish(limits.INLINE_BYTES)
            options = write_options(kind)._replace(attrs=(file.attrs or None) if kind is Kind.CREATE else None)
            await send(options.write(file.size if kind is Kind.CREATE else extents[-1].stop, extents))
        kind = Kind.WRITE
    while isinstance(part, Keys):
        for start in range(0, len(part.uses), limits.PAGE_ROWS):
            await send(Write(Kind.APPEND, restored=tuple(part.uses[start : start + limits.PAGE_ROWS])))
        part = await anext(parts, None)
    if not file.exists:
        await send(Write(Kind.DELETE))
    elif (DESCRIBED_VERSION, str(file.version)) in file.attrs:
        attrs = tuple((key, str(version + 1) if key == DESCRIBED_VERSION else value) for key, value in file.attrs)
        if attrs_size(attrs) <= limits.ATTRS_BYTES:
            await send(Write(Kind.APPEND, attrs=attrs))
