"""Turning a draft into a stored version."""

import errno
from collections.abc import Iterable

import trio
from msgspec.structs import replace

from tdfs import limits
from tdfs.client.executor import Executor
from tdfs.client.transactions.retrying import transact
from tdfs.client.writing.upload import Upload
from tdfs.contents.edits import Kind
from tdfs.contents.extents import Extent
from tdfs.entries import Write
from tdfs.errors import NotFound, Unavailable, VersionMismatch
from tdfs.mount.draft import Draft, KeyedAppend
from tdfs.mount.failures import Failure
from tdfs.mount.file import File
from tdfs.mount.metadata import attrs_with, fits, is_stamped
from tdfs.mount.stored import Stored, read_latest, stat_after


async def save(file: File, reach: int | None = None) -> None:
    """Save a file's draft, if it has one. The caller holds the file's lock, and keeps its name from changing.

    The kernel cuts a large `write` into pieces, so the end of the draft may be half of one. Of appends, only those up
    to `reach` are saved. After a failure the draft stays, and saving it again never applies anything twice.
    """
    if not (draft := file.draft) or file.unlinked:
        return
    if not draft.appends_only:
        await _overwrite(file, draft)
        return
    unwanted = 0 if reach is None else draft.size - reach
    while (draft := file.draft) and draft.size - unwanted > draft.appended:
        await _append(file, draft, draft.size - unwanted)


async def _overwrite(file: File, draft: Draft) -> None:
    """Write the draft on the condition that the file still has the contents of its base."""
    executor = file.context.executor
    if draft.diverged:
        raise _conflict(file, "changed")
    # A large upload would be wasted on a version that has changed.
    if file.stored.name != file.name or draft.append_in_doubt or draft.written.total > limits.CHUNK_BYTES:
        await _rebase(file, draft)
    deadline = executor.session.deadline()
    while True:
        with Upload(executor.session, file.name) as upload:
            writes, began = await _upload_draft(upload, file, draft), trio.current_time()
            saved = _version_after(file.stored, draft, writes)
            writes[0] = replace(writes[0], if_version=file.stored.stat.version)
            writes[-1] = replace(writes[-1], attrs=saved.attrs)
            draft.saves_in_doubt.append(saved.attrs)
            try:
                await _apply(executor, file.name, writes)
                break
            except (VersionMismatch, NotFound):
                draft.saves_in_doubt.pop()
        await _rebase(file, draft)
        if began > deadline:
            raise Unavailable(f"{file.name} was not saved: its attributes keep changing")
    file.replace_draft(None)
    file.adopt(saved)
    file.seen_at = began


async def _rebase(file: File, draft: Draft) -> None:
    """Put the draft on the latest version, or raise `ESTALE` if that would overwrite somebody else's contents.

    An earlier save of this draft may have applied after all. The draft still covers every byte that it has changed.
    """
    latest = await read_latest(file.context.executor, file.name)
    ours = latest.attrs in draft.saves_in_doubt and is_stamped(latest.name, latest.stat, latest.attrs)
    if not (ours or latest.has_contents_of(file.stored)):
        raise _conflict(file, "changed" if latest.stat.exists else "removed or renamed")
    file.adopt(latest)


async def _upload_draft(upload: Upload, file: File, draft: Draft) -> list[Write]:
    """Send the bytes that have changed, and return the writes that make the draft of its base."""
    base, size, kept = file.stored.stat.size, draft.size, draft.kept
    if (ranges := draft.written.joined(limits.SAVED_RANGES)).total > limits.UNSAVED_BYTES:
        raise Failure(errno.EFBIG, f"{file.name} was not saved: its {len(draft.written)} changes lie too far apart")
    spans = list(ranges)
    if not kept:
        return [Write(Kind.PUT, size, await _upload(upload, file, spans, size))]
    if kept == base and (not spans or spans[0].start >= base):
        # Readers on other machines can follow an append.
        return [Write(Kind.APPEND, size - base, await _upload(upload, file, spans, base, shift=base))]
    if kept == size and not spans:
        return [Write(Kind.TRUNCATE, size)]
    # No single write both changes bytes and cuts off others, unless it brings all that remain.
    if size < base and size <= limits.CHUNK_BYTES:
        return [Write(Kind.PUT, size, await _upload(upload, file, [range(size)], size))]
    extents = await _upload(upload, file, spans, kept)
    return [Write(Kind.WRITE, extents[-1].stop, extents), *[Write(Kind.TRUNCATE, size)] * (size < base)]


async def _upload(
    upload: Upload, file: File, spans: Iterable[range], zeros_from: int, shift: int = 0
) -> tuple[Extent, ...]:
    """Return extents for these spans of the file, and for the gaps that lie beyond `zeros_from`."""
    for span in [*spans, range(file.size, file.size)]:
        if zeros_from < span.start:
            await upload.adopt([Extent(zeros_from - shift, span.start - zeros_from)])
        zeros_from = max(zeros_from, span.stop)
        for start in span[:: limits.CHUNK_BYTES]:
            await upload.add(start - shift, await file.read(start, min(start + limits.CHUNK_BYTES, span.stop)))
    return await upload.finish(limits.INLINE_BYTES)


def _version_after(base: Stored, draft: Draft, writes: list[Write]) -> Stored:
    stat = stat_after(base.stat, *writes)
    atime = base.metadata.atime if draft.atime is None else draft.atime
    attrs = attrs_with(base.metadata._replace(atime=atime, mtime=draft.mtime), base.attrs, base.name, stat)
    return Stored.of(base.name, stat, attrs if fits(attrs) else base.attrs)  # The contents matter more than their time.


async def _apply(executor: Executor, name: str, writes: list[Write]) -> None:
    async def apply_all(executor: Executor) -> None:
        with executor.guard():
            for write in writes:
                await executor.apply(name, write)

    await (apply_all(executor) if len(writes) == 1 else transact(executor.session, apply_all, [name]))


async def _append(file: File, draft: Draft, stop: int) -> None:
    """Append the next part of the draft to whatever the file holds by now."""
    executor, base, start = file.context.executor, file.stored, draft.appended
    key, stop = attempt = draft.append_in_doubt or KeyedAppend(executor.session.host.new_id(), stop)
    with Upload(executor.session, file.name) as upload:
        extents = await _upload(upload, file, [range(start, stop)], limits.FILE_BYTES, shift=start)
        write, began = Write(Kind.APPEND, stop - start, extents, key=key), trio.current_time()
        # On a symbolic link, the write may succeed only as the repeat of an append that has applied already.
        is_link = (await read_latest(executor, file.name)).metadata.link is not None
        draft.append_in_doubt = attempt
        try:
            receipt = await executor.apply(file.name, replace(write, if_version=0) if is_link else write)
        except (NotFound, VersionMismatch):
            draft.append_in_doubt = None
            raise _conflict(file, "removed, renamed or replaced") from None
    undisturbed = not draft.diverged and base.name == file.name and receipt.version == base.stat.version + 1
    if undisturbed:
        latest = Stored.of(base.name, stat_after(base.stat, write), base.attrs)
    else:
        latest = await read_latest(executor, file.name)
    grown = latest.extends(base)
    same_place = grown and not draft.diverged and (receipt.offset, receipt.version) == (start, latest.stat.version)
    may_move = file.may_grow_unseen() and (grown or not any(handle.reads for handle in file.handles))
    if not (latest.is_regular and (same_place or may_move)):
        # The handles keep the view that they have, and the name gets a new inode.
        draft.appended, draft.append_in_doubt, draft.diverged = stop, None, True
        _note_saved(file, stop, 0)
        file.detach()
        return
    rest = Draft(latest.stat.size, file.context.spool_directory)
    draft.append_to(rest, stop)
    _note_saved(file, stop, rest.appended - stop)
    file.replace_draft(rest if rest.written else None)
    (file.adopt if same_place else file.follow)(latest)
    file.seen_at = began


def _note_saved(file: File, stop: int, shift: int) -> None:
    """The draft is saved up to `stop`, and what follows has moved by `shift`."""
    for handle in file.handles:
        handle.reach = handle.reach + shift if handle.reach and handle.reach > stop else None


def _conflict(file: File, what: str) -> Failure:
    file.detach()
    return Failure(errno.ESTALE, f"{file.name} was not saved: somebody else has {what} it since it was opened")
