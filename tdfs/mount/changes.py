"""Changing the mode, the owner or the times of a node. Such a change is stored at once, and needs no `close`."""

import errno
from collections.abc import Awaitable, Callable
from contextlib import suppress

import trio

from tdfs.client.executor import Executor
from tdfs.client.transactions.retrying import transact
from tdfs.contents.edits import Kind
from tdfs.entries import Write
from tdfs.errors import NotFound, VersionMismatch
from tdfs.mount.failures import Failure
from tdfs.mount.file import File
from tdfs.mount.metadata import Metadata, attrs_with, fits
from tdfs.mount.nodes import Directory, Node
from tdfs.mount.stored import Stored, first_under, read_latest, stat_after

Change = Callable[[Metadata], Metadata]


async def change_file(file: File, change: Change) -> None:
    """The caller holds the file's lock, and keeps its name from changing."""

    async def is_same_file(latest: Stored) -> bool:
        return file.can_follow(latest) or (latest.is_regular and latest.extends(file.stored))

    if not file.unlinked:
        base, began = file.stored, trio.current_time()
        stored = await _store(file, file.name, change, is_same_file)
        if file.can_follow(stored):
            (file.adopt if stored.has_contents_of(base) else file.follow)(stored)
            file.seen_at = began
            return
        file.detach()
    _change_locally(file, change)


async def change_directory(directory: Directory, change: Change) -> None:
    async def still_exists(latest: Stored) -> bool:
        session = directory.context.executor.session
        return latest.stat.exists or not directory.parent or await first_under(session, latest.name) is not None

    def change_shown(metadata: Metadata) -> Metadata:
        return change(metadata._replace(mtime=directory.touched or metadata.mtime))

    began = trio.current_time()
    if directory.prefix:
        directory.stored = await _store(directory, directory.prefix, change_shown, still_exists)
    else:  # The top of the cluster has no marker.
        _change_locally(directory, change_shown)
    directory.touched, directory.seen_at = 0, began


def _change_locally(node: Node, change: Change) -> None:
    node.stored = node.stored._replace(metadata=change(node.stored.metadata))


async def _store(node: Node, name: str, change: Change, fits_node: Callable[[Stored], Awaitable[bool]]) -> Stored:
    """Try the version that the node shows. If that is out of date, lock the file, so that a busy one is changed too."""

    async def write(executor: Executor, base: Stored) -> Stored:
        stat = stat_after(base.stat, Write(Kind.APPEND, create=True, attrs=()))
        if not fits(attrs := attrs_with(change(base.metadata), base.attrs, name, stat)):
            raise Failure(errno.ENOSPC, f"the attributes of {name} have no room for its mode, owner and times")
        version = base.stat.version if base.stat.exists else 0
        await executor.apply(name, Write(Kind.APPEND, create=not version, if_version=version, attrs=attrs))
        return Stored.of(name, stat, attrs)

    async def write_locked(tx: Executor) -> Stored:
        with tx.guard():
            if not await fits_node(latest := await read_latest(tx, name)):
                node.detach()
                raise Failure(errno.ESTALE)  # If the caller has given a path, the kernel now looks that up again.
            return await write(tx, latest)

    executor = node.context.executor
    if node.stored.stat.exists and node.stored.name == name:
        with suppress(VersionMismatch, NotFound):
            return await write(executor, node.stored)
    return await transact(executor.session, write_locked, [name])
