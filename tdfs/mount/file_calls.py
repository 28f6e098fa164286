"""The kernel's requests about open files and about attributes."""

import errno
import fcntl
import logging
import os
import stat
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from itertools import count
from typing import Any

import trio

from tdfs import limits
from tdfs.mount.calls import interruptible
from tdfs.mount.changes import change_directory, change_file
from tdfs.mount.descriptors import will_close_again
from tdfs.mount.failures import Failure
from tdfs.mount.file import File, Handle
from tdfs.mount.fuse import protocol
from tdfs.mount.fuse.protocol import NANOSECONDS, Request
from tdfs.mount.locks import Locks
from tdfs.mount.nodes import Directory, Node
from tdfs.mount.saving import save
from tdfs.mount.stored import read_latest
from tdfs.mount.tree import Tree

logger = logging.getLogger(__name__)


class FileCalls:
    """Each public method that takes a request returns the body of its reply."""

    def __init__(
        self, tree: Tree, locks: Locks, nursery: trio.Nursery, make: Callable[[Request, bytes, int], Awaitable[Node]]
    ) -> None:
        self._tree = tree
        self._device = tree.context.device
        self._locks = locks
        self._nursery = nursery
        self._make = make
        self._handles: dict[int, Handle] = {}
        self._numbers = count(1)

    async def open(self, request: Request) -> bytes:
        """Open the latest version, although the kernel may have found the node in its cache of names."""
        file, (flags,) = self._tree.file(request.node), protocol.OPEN_IN.unpack_from(request.body)
        if flags & (os.O_ACCMODE | os.O_TRUNC):
            self._tree.context.executor.session.peers.require_writing(file.name)  # Or only the save would fail.
        if self._tree.reopening.take(request.pid) == file.name or file.unlinked:
            return await self._open(request, file, flags)
        wanted = flags & (os.O_ACCMODE | os.O_TRUNC) in (os.O_RDONLY, os.O_RDWR) and not file.handles
        small = file.size <= limits.MOUNT_HEAD_BYTES
        async with self._tree.gate.using(lambda: file.name) as name:
            reader = await self._tree.context.executor.latest(name, contents=wanted and small)
        await file.drop_stale_pages()  # Until then, the kernel does not hear of the whole size.
        if not file.attached or name != file.stored.name or reader.version > file.stored.stat.version:
            self._tree.reopening.expect(request.pid, file.name)
            raise Failure(errno.ESTALE)
        if wanted:
            file.source.offer(reader)
        return await self._open(request, file, flags)

    async def create(self, request: Request) -> bytes:
        (flags, mode), (raw,) = protocol.CREATE_IN.unpack_from(request.body), request.names(protocol.CREATE_IN.size)
        node = None
        while not node:
            try:
                node, flags = await self._make(request, raw, mode), flags & ~os.O_TRUNC
            except Failure as failure:
                if failure.code != errno.EEXIST or flags & os.O_EXCL:
                    raise
                # Another machine has created the file since the kernel looked, and may have removed it again.
                node = await self._tree.look_up(self._tree.directory(request.node), raw.decode())
                if node and not _may_open_unchecked(node, request.uid):
                    raise Failure(errno.ESTALE) from None
        assert isinstance(node, File)
        opened = await self._open(request, node, flags)
        return self._tree.entry(node) + opened

    async def _open(self, request: Request, file: File, flags: int) -> bytes:
        if flags & os.O_TRUNC:
            async with file.lock:
                file.truncate([handle := file.open(flags, request.pid)], 0)
        else:
            handle = file.open(flags, request.pid)
        self._tree.open_files[file] = None
        self._handles[number := next(self._numbers)] = handle
        keep = protocol.KEEP_CACHE if file.cached_contents == file.contents else 0
        return protocol.OPEN_OUT.pack(number, keep | (0 if handle.writes or handle.reach == 0 else protocol.NO_FLUSH))

    async def read(self, request: Request) -> bytes:
        number, offset, size = protocol.READ_IN.unpack_from(request.body)
        handle = self._handles[number]
        return await handle.file.read(offset, offset + size, handle.streak)

    async def write(self, request: Request) -> bytes:
        number, offset, write_flags, flags = protocol.WRITE_IN.unpack_from(request.body)
        handle, data = self._handles[number], memoryview(request.body)[protocol.WRITE_IN.size :]
        async with (file := handle.file).lock:
            if write_flags & protocol.WRITE_CACHE:
                file.write([it for it in file.handles if it.reads and it.writes], offset, data)
            elif flags & os.O_APPEND:
                file.append(handle, offset, data)
            else:
                file.write([handle], offset, data)
            if not write_flags & protocol.WRITE_CACHE:
                handle.writer, handle.pieces = request.pid, handle.pieces + 1
        if file.has_stale_pages:  # That waits for this write's pages.
            self._nursery.start_soon(file.drop_stale_pages)
        return protocol.WRITE_OUT.pack(len(data))

    async def fallocate(self, request: Request) -> bytes:
        """Only the size can be set ahead. The cluster reserves no space."""
        number, offset, length, mode = protocol.FALLOCATE_IN.unpack_from(request.body)
        if mode:
            raise Failure(errno.EOPNOTSUPP)
        handle = self._handles[number]
        async with handle.file.lock:
            if offset + length > handle.file.size:
                handle.file.truncate([handle], offset + length)
        return b""

    async def flush(self, request: Request) -> bytes:
        """The last writer has finished its `write` if it has no descriptor left, or is the one that closes.

        Another may begin while that is being found out, and then it has to be found out again.
        """
        handle = self._handles[request.number()]
        while handle.reach is not None and not handle.file.unlinked:
            pieces = handle.pieces
            if await will_close_again(handle, request.pid):
                break
            handle.failed = True
            saved = await self._save_own(handle, pieces)
            handle.failed = False
            if saved:
                break
        return b""

    async def fsync(self, request: Request) -> bytes:
        """The kernel holds the inode's lock, so no `write` is half done."""
        handle = self._handles[request.number()]
        async with self._changing(handle.file):
            if handle.file.draft:
                self._locks.check(handle)
                await save(handle.file)
        return b""

    async def release(self, request: Request) -> bytes:
        """The last descriptor or mapping has gone. Nobody waits for this reply."""
        handle = self._handles.pop(request.number())
        with self._locks.closing(handle):
            try:
                if handle.reach is not None and not handle.failed:  # A mapping may be written after the `close`.
                    await self._save_own(handle)
            finally:
                await self._close(handle)
        return b""

    async def _close(self, handle: Handle) -> None:
        file = handle.file
        with trio.CancelScope(shield=True):
            async with file.lock:
                file.close(handle)
            if not file.handles:
                del self._tree.open_files[file]
        await self._locks.release(handle)

    async def flock(self, request: Request) -> bytes:
        """As on NFS, a lock brings the file up to date, and an unlock saves it. So each holder sees the last one's."""
        number, kind = protocol.LOCK_IN.unpack_from(request.body)
        handle, exclusive = self._handles[number], kind == fcntl.F_WRLCK
        if kind != fcntl.F_UNLCK and self._locks.holds(handle, exclusive=exclusive):
            return b""
        if self._locks.holds(handle):
            try:
                await self._collect_mapped(handle.file)
                await self._save_own(handle)
            finally:
                await self._locks.release(handle)
        if kind == fcntl.F_UNLCK:
            return b""
        try:
            await self._lock(handle, exclusive, wait=False)
        except Failure as failure:
            if failure.code != errno.EAGAIN or request.opcode != protocol.Opcode.SETLKW:
                raise
            with interruptible():
                await self._lock(handle, exclusive, wait=True)
        return b""

    async def _lock(self, handle: Handle, exclusive: bool, *, wait: bool) -> None:
        async with self._locks.taking(handle, exclusive=exclusive, wait=wait):
            await self._collect_mapped(handle.file)
            await self._catch_up(handle.file)
            handle.outdated = False

    async def _collect_mapped(self, file: File) -> None:
        """Get what has been written to mappings into the draft. The kernel sends those pages before it drops them."""
        if any(handle.reads and handle.writes for handle in file.handles):
            await self._device.drop_pages(file.id)

    async def _catch_up(self, file: File) -> None:
        async with self._changing(file):
            latest = await read_latest(self._tree.context.executor, file.name)
            if file.unlinked or not latest.is_regular or file.shows(latest):
                return
            if file.draft and file.draft.appends_only and file.draft.appended == file.size:
                file.replace_draft(None)  # All of it has been saved.
            # A file that was only emptied by its `open` rests on no version, and lock files are often opened so.
            if not (file.draft and file.size):
                file.follow(latest)

    async def getattr(self, request: Request) -> bytes:
        node = self._tree.node(request.node)
        if node.attached and not node.validity():
            await self._tree.refresh(node)
        if isinstance(node, File):
            await node.drop_stale_pages()
        return _attributes_reply(node)

    async def setattr(self, request: Request) -> bytes:
        node = self._tree.node(request.node)
        valid, number, size, *_ = protocol.SETATTR_IN.unpack_from(request.body)
        fields = _fields_to_set(request, node)
        if isinstance(node, Directory):
            async with self._tree.gate.using(lambda: node.name):
                await change_directory(node, lambda metadata: metadata._replace(**fields))
            return _attributes_reply(node)
        assert isinstance(node, File)
        if valid & protocol.SET_SIZE:
            fields.pop("mtime", None)
            await self._truncate(node, self._handles[number] if valid & protocol.SET_HANDLE else None, size)
        async with self._changing(node):
            if node.draft and fields.keys() & {"atime", "mtime"}:
                if node.draft.appends_only and not node.unlinked:
                    await save(node)  # An append stores no time.
                else:  # The times belong to the unsaved contents, so they are stored with those.
                    node.draft.set_times(fields.pop("atime", None), fields.pop("mtime", None))
            if fields:
                await change_file(node, lambda metadata: metadata._replace(**fields))
        return _attributes_reply(node)

    async def _truncate(self, file: File, handle: Handle | None, size: int) -> None:
        if handle:
            async with file.lock:
                file.truncate([handle], size)
            return
        # No `close` will follow, so this is a save of its own.
        await self._tree.refresh(file)
        async with self._changing(file):
            if not file.attached and not file.unlinked:
                raise Failure(errno.ESTALE)  # The kernel looks the name up again.
            handle = file.open(os.O_WRONLY, 0)
            try:
                file.truncate([handle], size)
                await save(file)
            finally:
                file.close(handle)

    async def _save_own(self, handle: Handle, pieces: int | None = None) -> bool:
        """Save the file if this handle has changed it. Another's `close` must not show what this one is writing.

        With `pieces`, return False instead if more than so many have been written by now.
        """
        async with self._changing(handle.file):
            if (unchanged := pieces in (None, handle.pieces)) and handle.reach is not None:
                self._locks.check(handle)
                await save(handle.file, handle.reach)
        return unchanged

    @asynccontextmanager
    async def _changing(self, file: File) -> AsyncIterator[None]:
        """Hold a file and its name. If the block brings other contents, the kernel's pages are dropped after it."""
        async with self._tree.gate.using(lambda: file.name), file.lock:
            yield
        await file.drop_stale_pages()

    async def abandon(self) -> None:
        """Give up the files that are still open when the mount ends."""
        for file in self._tree.open_files:
            if not file.unlinked and any(it.reach is not None for it in file.handles):
                logger.warning("%s is still open, and loses what was written since its last save", file.name)
        for handle in list(self._handles.values()):
            await self._locks.release(handle)


def _attributes_reply(node: Node) -> bytes:
    return protocol.attributes_reply(node.attributes(), node.validity() if node.attached else limits.MOUNT_STALENESS)


def _may_open_unchecked(node: Node, uid: int) -> bool:
    """The kernel checks no permission on a file that it believes it has created."""
    found, read_write = node.attributes(), stat.S_IRUSR | stat.S_IWUSR
    return stat.S_ISREG(found.mode) and (uid == 0 or (uid == found.uid and found.mode & read_write == read_write))


def _fields_to_set(request: Request, node: Node) -> dict[str, Any]:
    """Return the fields of `Metadata` that a SETATTR changes."""
    valid, _, _, atime, mtime, atime_rest, mtime_rest, mode, uid, gid = protocol.SETATTR_IN.unpack_from(request.body)
    now = time.time_ns()
    uid, gid = node.context.owner(uid, gid)
    fields = {
        protocol.SET_MODE: ("mode", stat.S_IMODE(mode)),
        protocol.SET_UID: ("uid", uid),
        protocol.SET_GID: ("gid", gid),
        protocol.SET_ATIME: ("atime", now if valid & protocol.SET_ATIME_NOW else atime * NANOSECONDS + atime_rest),
        protocol.SET_MTIME: ("mtime", now if valid & protocol.SET_MTIME_NOW else mtime * NANOSECONDS + mtime_rest),
    }
    return dict(field for bit, field in fields.items() if valid & bit)
