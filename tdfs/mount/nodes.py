"""The mount's side of the kernel's inodes."""

import stat
import time
from dataclasses import dataclass, field
from pathlib import Path

import trio

from tdfs import limits
from tdfs.client.executor import Executor
from tdfs.mount.fuse.device import Device
from tdfs.mount.fuse.protocol import NANOSECONDS, Attributes
from tdfs.mount.source import ReadAhead
from tdfs.mount.stored import Stored

_MODES = {stat.S_IFREG: 0o644, stat.S_IFDIR: 0o755, stat.S_IFLNK: 0o777}  # For what another front has made.
_BLOCK_BYTES = 128 * limits.KIB  # Programs size their buffers by it, and each write is a request.


@dataclass(frozen=True)
class Context:
    """What the nodes of one mount share."""

    executor: Executor
    device: Device
    spool_directory: Path
    uid: int  # The owner of every file whose attributes name none.
    gid: int
    started: int = field(default_factory=time.time_ns)  # The time of the directories that are only implied.
    read_ahead: ReadAhead = field(default_factory=ReadAhead)

    def owner(self, uid: int, gid: int) -> tuple[int | None, int | None]:
        """Return the ids to store. Those of whoever has mounted are left out, since they differ by machine."""
        return None if uid == self.uid else uid, None if gid == self.gid else gid


class Node:
    """One inode. It is *attached* while lookups of its name lead to it, and may stay in use after that."""

    __slots__ = ("context", "id", "lookups", "parent", "part", "seen_at", "stored")

    def __init__(self, context: Context, id: int, parent: "Directory | None", part: str, stored: Stored) -> None:
        self.context = context
        self.id = id
        self.parent = parent
        self.part = part
        self.stored = stored
        self.seen_at = 0.0  # At some moment after this, `stored` was the latest version.
        self.lookups = 0  # The kernel's references.

    @property
    def name(self) -> str:
        """The name in the cluster, without a "/" at its end. It changes only while `Gate.moving` holds it."""
        assert self.parent
        return self.parent.prefix + self.part

    @property
    def attached(self) -> bool:
        return self.parent is None or self.parent.children.get(self.part) is self

    def detach(self) -> None:
        if self.parent and self.attached:
            del self.parent.children[self.part]

    def validity(self) -> float:
        """Return for how many more seconds its attributes may be shown."""
        return max(0.0, self.seen_at + limits.MOUNT_STALENESS - trio.current_time())

    @property
    def kind(self) -> int:
        """The type's bits of `st_mode`. They never change."""
        if self.stored.is_directory:
            return stat.S_IFDIR
        return stat.S_IFREG if self.stored.metadata.link is None else stat.S_IFLNK

    def attributes(self) -> Attributes:
        """Return the attributes of the stored version. A subclass adds what only this mount knows."""
        context, kind, (_, stored, _, metadata) = self.context, self.kind, self.stored
        mtime = context.started if metadata.mtime is None else metadata.mtime
        return Attributes(
            self.id,
            kind | (_MODES[kind] if metadata.mode is None or kind == stat.S_IFLNK else metadata.mode),
            stored.size,
            1,  # For a directory, this tells `find` that the count says nothing about subdirectories.
            context.uid if metadata.uid is None else metadata.uid,
            context.gid if metadata.gid is None else metadata.gid,
            mtime if metadata.atime is None else metadata.atime,
            mtime,
            int(stored.modified * NANOSECONDS) or context.started,
            _BLOCK_BYTES,
        )


class Directory(Node):
    """A directory. The root has no parent, and its `part` is the mount's prefix."""

    __slots__ = ("changes", "children", "touched")

    def __init__(self, context: Context, id: int, parent: "Directory | None", part: str, stored: Stored) -> None:
        super().__init__(context, id, parent, part, stored)
        self.children: dict[str, Node] = {}  # Only those that the kernel knows.
        self.changes = 0  # How often this mount has changed its entries.
        # When it last did. Storing that time would make all the writers in a directory contend for its marker.
        self.touched = 0

    @property
    def name(self) -> str:
        return self.prefix.removesuffix("/")

    @property
    def prefix(self) -> str:
        """The start of the names in it, which is also the name of its marker."""
        parts, directory = [""], self
        while directory.parent:
            parts.append(directory.part)
            directory = directory.parent
        return directory.part + "/".join(reversed(parts))

    def touch(self) -> None:
        self.changes += 1
        self.touched = time.time_ns()

    def adopt(self, stored: Stored) -> None:
        if stored.metadata.mtime != self.stored.metadata.mtime:
            self.touched = 0
        self.stored = stored

    def attributes(self) -> Attributes:
        stored = super().attributes()
        return stored._replace(mtime=self.touched, ctime=self.touched) if self.touched else stored
