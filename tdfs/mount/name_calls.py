"""The kernel's requests about names and directories."""

import errno
import stat
from itertools import count

import trio

from tdfs import limits
from tdfs.mount import names
from tdfs.mount.failures import Failure
from tdfs.mount.fuse import protocol
from tdfs.mount.fuse.protocol import Request
from tdfs.mount.listing import Listing
from tdfs.mount.metadata import Metadata
from tdfs.mount.namespace import Namespace
from tdfs.mount.nodes import Directory, Node
from tdfs.mount.saving import save
from tdfs.mount.tree import Tree

_DOTS = (b".", b"..")


class NameCalls:
    """Each public method takes one kind of request, and returns the body of its reply.

    The kernel has checked the permissions, and holds the locks of the directories that a request changes.
    """

    def __init__(self, tree: Tree) -> None:
        self._tree = tree
        self._namespace = Namespace(tree.context.executor, tree.root.prefix)
        self._listings: dict[int, Listing] = {}
        self._numbers = count(1)

    async def lookup(self, request: Request) -> bytes:
        """The kernel does not remember a missing name, so a new file is found at once."""
        parent, (raw,) = self._tree.directory(request.node), request.names()
        with self._tree.reopening.looking(request.pid):
            if not (node := await self._tree.look_up(parent, names.part_to_find(parent.prefix, raw))):
                raise names.missing(raw)
        return self._tree.entry(node)

    async def readlink(self, request: Request) -> bytes:
        target = self._tree.file(request.node).stored.metadata.link
        assert target, "a node never changes its kind"
        return target

    async def mknod(self, request: Request) -> bytes:
        (mode,), (raw,) = protocol.MKNOD_IN.unpack_from(request.body), request.names(protocol.MKNOD_IN.size)
        if not stat.S_ISREG(mode):
            raise Failure(errno.EPERM)
        return self._tree.entry(await self.make(request, raw, mode))

    async def mkdir(self, request: Request) -> bytes:
        (mode,), (raw,) = protocol.MKDIR_IN.unpack_from(request.body), request.names(protocol.MKDIR_IN.size)
        return self._tree.entry(await self.make(request, raw, stat.S_IFDIR | mode))

    async def symlink(self, request: Request) -> bytes:
        raw, target = request.names()
        return self._tree.entry(await self.make(request, raw, stat.S_IFLNK, target))

    async def link(self, request: Request) -> bytes:
        raise Failure(errno.EPERM)

    async def make(self, request: Request, raw: bytes, mode: int, target: bytes | None = None) -> Node:
        """Create a name in the request's directory, for the request's caller."""
        tree, context = self._tree, self._tree.context
        parent, gid = tree.directory(request.node), request.gid
        part = names.part_to_make(parent.prefix, raw)
        if (inherited := parent.attributes()).mode & stat.S_ISGID:
            gid, mode = inherited.gid, mode | (stat.S_ISGID if stat.S_ISDIR(mode) else 0)
        metadata = Metadata(None if target else stat.S_IMODE(mode), *context.owner(request.uid, gid), link=target)
        async with tree.gate.using(lambda: parent.prefix + part) as name:
            began = trio.current_time()
            stored = await self._namespace.create(name, metadata, directory=stat.S_ISDIR(mode))
            parent.touch()
            return tree.attach(parent, part, stored, began)

    async def unlink(self, request: Request) -> bytes:
        parent, part = self._tree.directory(request.node), request.names()[0].decode()
        async with self._tree.gate.moving(lambda: [parent.prefix + part]):
            is_implied = not parent.stored.stat.exists
            version = await self._namespace.unlink(parent.prefix + part, parent_is_implied=is_implied)
            self._tree.remove(parent, part, version)
        return b""

    async def rmdir(self, request: Request) -> bytes:
        parent, part = self._tree.directory(request.node), request.names()[0].decode()
        async with self._tree.gate.using(lambda: parent.prefix + part) as name:
            await self._namespace.remove_directory(name)
            self._tree.remove(parent, part)
        return b""

    async def rename(self, request: Request) -> bytes:
        return await self._rename(request, request.number(), 0, protocol.NUMBER_IN.size)

    async def rename2(self, request: Request) -> bytes:
        new_directory, flags = protocol.RENAME2_IN.unpack_from(request.body)
        return await self._rename(request, new_directory, flags, protocol.RENAME2_IN.size)

    async def _rename(self, request: Request, new_directory: int, flags: int, names_start: int) -> bytes:
        if flags & ~protocol.RENAME_NOREPLACE:
            raise Failure(errno.EINVAL)
        tree, (raw, new_raw) = self._tree, request.names(names_start)
        parent, new_parent = tree.directory(request.node), tree.directory(new_directory)
        part, new_part = raw.decode(), names.part_to_make(new_parent.prefix, new_raw)
        async with tree.gate.moving(lambda: [parent.prefix + part, new_parent.prefix + new_part]):
            if not (node := parent.children.get(part)):
                raise Failure(errno.ESTALE)  # The kernel looks the name up again.
            await self._save_before_moving(node)
            began, new_name = trio.current_time(), new_parent.prefix + new_part
            directory = isinstance(node, Directory)
            moves = await self._namespace.rename(node.name, new_name, directory=directory, overwrite=not flags)
            tree.move(node, new_parent, new_part, moves, began)
        return b""

    async def _save_before_moving(self, node: Node) -> None:
        """A program may rename its new file over the old one before it closes it, and others must not find it empty.

        A save whose outcome is unknown can be recognised only under the name to which it was sent.
        """
        under = [it for it in self._tree.open_files if f"{it.name}/".startswith(f"{node.name}/")]
        for file in under:
            if (draft := file.draft) and (file is node or draft.append_in_doubt or draft.saves_in_doubt):
                async with file.lock:
                    await save(file)

    async def opendir(self, request: Request) -> bytes:
        self._listings[number := next(self._numbers)] = Listing(self._tree.directory(request.node))
        return protocol.OPEN_OUT.pack(number, 0)

    async def readdirplus(self, request: Request) -> bytes:
        """Each entry brings its attributes, so a `stat` that follows needs no request."""
        number, offset, room = protocol.READ_IN.unpack_from(request.body)
        tree, listing = self._tree, self._listings[number]
        directory = listing.directory
        dots = [
            protocol.directory_entry(_DOTS[place], node.id, stat.S_IFDIR, place + 1)
            for place, node in enumerate((directory, directory.parent or directory))
            if place >= offset
        ]
        room -= sum(map(len, dots))
        found: list[tuple[bytes, Node, int]] = []
        async with tree.gate.using(lambda: directory.name):
            await listing.seek(position := max(offset - len(_DOTS), 0))
            while (row := await listing.row(position)) and room >= protocol.directory_entry_size(
                raw := row.part.encode()
            ):
                position += 1
                room -= protocol.directory_entry_size(raw)
                if node := await tree.observe(directory, row.part, row.stored, row.asked_at):
                    found.append((raw, node, position + len(_DOTS)))
        entries = [protocol.directory_entry(raw, it.id, it.kind, after, tree.entry(it)) for raw, it, after in found]
        return b"".join(dots + entries)

    async def releasedir(self, request: Request) -> bytes:
        await self._listings.pop(request.number()).close()
        return b""

    async def statfs(self, request: Request) -> bytes:
        """A cluster has no single figure for its free space, and a program would take zero for a full disk."""
        size = protocol.PAGE_BYTES
        blocks = limits.FILE_BYTES // size
        return protocol.STATFS_OUT.pack(blocks, blocks, blocks, blocks, blocks, size, limits.PART_BYTES, size)
