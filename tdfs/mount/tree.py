"""The inodes that the kernel knows, kept in step with what the cluster answers."""

from collections.abc import Iterator, Mapping
from itertools import count

import trio

from tdfs.contents.edits import Stat
from tdfs.mount.file import File
from tdfs.mount.fuse.protocol import ROOT, entry_reply
from tdfs.mount.gate import Gate
from tdfs.mount.namespace import Move
from tdfs.mount.nodes import Context, Directory, Node
from tdfs.mount.reopening import Reopening
from tdfs.mount.stored import Stored, find, read_latest


class Tree:
    """Finds nodes by their id and by their name. A node's id is also its inode number, and is never used again."""

    def __init__(self, context: Context, prefix: str) -> None:
        self.context = context
        self.gate = Gate()
        self.root = Directory(context, ROOT, None, prefix, Stored.of(prefix, Stat(), ()))
        self.open_files: dict[File, None] = {}
        self.reopening = Reopening()
        self._nodes: dict[int, Node] = {ROOT: self.root}
        # `descriptors.py` knows a file by its number alone, so the numbers should differ from those of other mounts.
        self._ids = count(context.executor.session.host.random.randrange(2**30, 2**31))

    def node(self, id: int) -> Node:
        return self._nodes[id]

    def directory(self, id: int) -> Directory:
        node = self._nodes[id]
        assert isinstance(node, Directory)
        return node

    def file(self, id: int) -> File:
        node = self._nodes[id]
        assert isinstance(node, File)
        return node

    def entry(self, node: Node) -> bytes:
        """Return the reply that gives the kernel one more reference to a node. It must then be sent."""
        node.lookups += 1
        self._nodes[node.id] = node
        return entry_reply(node.attributes(), node.validity())

    def forget(self, id: int, lookups: int) -> None:
        node = self._nodes[id]
        node.lookups -= lookups
        if not node.lookups and node is not self.root:
            del self._nodes[id]
            node.detach()

    async def look_up(self, parent: Directory, part: str) -> Node | None:
        """Ask the cluster what has a name now."""
        async with self.gate.using(lambda: parent.prefix + part) as name:
            began = trio.current_time()
            return await self.observe(parent, part, await find(self.context.executor, name), began)

    async def refresh(self, node: Node) -> None:
        """Bring a node up to date, or find that it is no longer what has its name."""
        if node.parent:
            async with self.gate.using(lambda: node.name) as name:
                began = trio.current_time()
                await self.observe(node.parent, node.part, await find(self.context.executor, name), began)
            return
        began = trio.current_time()
        marker = await read_latest(self.context.executor, node.part) if node.part else node.stored
        if began > node.seen_at:
            self.root.adopt(marker)
            node.seen_at = began

    async def observe(self, parent: Directory, part: str, found: Stored | None, began: float) -> Node | None:
        """Return the node for what a read has found under a name. The read was sent at `began`."""
        while isinstance(node := parent.children.get(part), File) and not node.shows(found):
            async with node.lock:  # The news may be of a save that this node has not finished.
                if parent.children.get(part) is node:
                    node = self._settle(parent, part, found, began)
                    break
        else:
            node = self._settle(parent, part, found, began)
        if isinstance(node, File) and node.has_stale_pages:
            await node.drop_stale_pages()
        return node

    def _settle(self, parent: Directory, part: str, found: Stored | None, began: float) -> Node | None:
        node = parent.children.get(part)
        if isinstance(node, File) and node.shows(found):
            node.seen_at = max(node.seen_at, began)
            return node
        if node and began < node.seen_at and not (found and found.name == node.stored.name and isinstance(node, File)):
            return node  # A later read has overtaken this one.
        if not found:
            parent.children.pop(part, None)
            return None
        if isinstance(node, Directory) and found.is_directory:
            node.adopt(found)
        elif isinstance(node, File) and node.can_follow(found):
            node.follow(found)
        else:
            return self.attach(parent, part, found, began)
        node.seen_at = max(node.seen_at, began)
        return node

    def attach(self, parent: Directory, part: str, stored: Stored, seen_at: float) -> Node:
        """Give a name a new node."""
        kind = Directory if stored.is_directory else File
        node = parent.children[part] = kind(self.context, next(self._ids), parent, part, stored)
        node.seen_at = seen_at
        return node

    def files_named(self, parent: Directory, part: str) -> list[File]:
        """Return the file that has a name, and those that are still open on its older versions."""
        files = [it for it in self.open_files if it.parent is parent and it.part == part and not it.unlinked]
        return [*files, node] if isinstance(node := parent.children.get(part), File) and node not in files else files

    def remove(self, parent: Directory, part: str, version: int | None = None) -> None:
        """Note that this mount has removed a name, and perhaps which `version` it had.

        A file that is being edited at another version may live on elsewhere, so its save must still report a conflict.
        """
        for file in self.files_named(parent, part):
            file.unlinked = version in (None, file.stored.stat.version) or not any(it.overwrites for it in file.handles)
        parent.children.pop(part, None)
        parent.touch()

    def move(self, node: Node, parent: Directory, part: str, moves: Mapping[str, Move], began: float) -> None:
        """Note that this mount has renamed a node. `moves` has each version that the rename has moved, by old name."""
        assert node.parent
        moved = {node, *self.files_named(node.parent, node.part)}
        attached = node.attached
        node.detach()
        node.parent.touch()
        self.remove(parent, part)
        for it in moved:
            it.parent, it.part = parent, part
        if attached:
            parent.children[part] = node
        for it in [*_subtree(node)]:
            move = moves.get(it.stored.name)
            if isinstance(it, Directory):
                it.stored = move.new if move else Stored.of(it.prefix, Stat(), ())
            elif isinstance(it, File) and move and move.old.has_contents_of(it.stored):
                it.adopt(move.new._replace(metadata=move.new.metadata._replace(link=it.stored.metadata.link)))
            else:
                it.detach()  # It shows an older version, under which nothing can be saved any more.
            it.seen_at = began


def _subtree(top: Node) -> Iterator[Node]:
    pending = [top]
    while pending:
        yield (node := pending.pop())
        if isinstance(node, Directory):
            pending += node.children.values()
