"""The inode of a file or a symbolic link, and the handles that are open on it.

An inode has one size and one page cache. So all its handles show one stored version, with one draft on top. It moves to
another machine's version only if no handle could be misled by that. Otherwise the name gets a new inode, and the
handles keep what they have, as if the file had been replaced by a rename.
"""

import os
from dataclasses import dataclass, field

import trio

from tdfs.mount.draft import Draft
from tdfs.mount.fuse.protocol import Attributes
from tdfs.mount.nodes import Context, Directory, Node
from tdfs.mount.source import Source, Streak
from tdfs.mount.stored import Stored


@dataclass(eq=False)
class Handle:
    """One open file description. Many descriptors, in many processes, may share it."""

    file: "File"
    flags: int
    opener: int  # The thread that has opened it.
    contents_at_open: int
    writer: int = 0  # The thread that last wrote through it.
    reach: int | None = None  # While it has unsaved changes, this is the size that the last of them gave the draft.
    failed: bool = False  # Its last `close` has reported that they were not saved.
    streak: Streak = field(default_factory=Streak)

    @property
    def reads(self) -> bool:
        return self.flags & os.O_ACCMODE != os.O_WRONLY

    @property
    def writes(self) -> bool:
        return self.flags & os.O_ACCMODE != os.O_RDONLY

    @property
    def overwrites(self) -> bool:
        return self.writes and not self.flags & os.O_APPEND


class File(Node):
    __slots__ = ("_lock", "_source", "cached_contents", "contents", "draft", "handles", "unlinked")

    def __init__(self, context: Context, id: int, parent: Directory, part: str, stored: Stored) -> None:
        super().__init__(context, id, parent, part, stored)
        self.handles: tuple[Handle, ...] = ()
        self.draft: Draft | None = None
        self.unlinked = False  # This mount has removed its name, so its draft is never saved.
        self.contents = 0  # This grows whenever the contents change behind the kernel's back.
        self.cached_contents = 0  # The kernel holds no page from before `contents` had this value.
        self._source: Source | None = None
        self._lock: trio.Lock | None = None

    @property
    def lock(self) -> trio.Lock:
        """Held to change the draft or the stored version. A read needs no lock, so it never waits for a save."""
        if self._lock is None:
            self._lock = trio.Lock()
        return self._lock

    @property
    def size(self) -> int:
        return self.draft.size if self.draft else self.stored.stat.size

    @property
    def source(self) -> Source:
        self._source = self._source or Source(self.context.executor, self.stored)
        return self._source

    def attributes(self) -> Attributes:
        shown = super().attributes()
        if draft := self.draft:
            atime = shown.atime if draft.atime is None else draft.atime
            shown = shown._replace(size=draft.size, atime=atime, mtime=draft.mtime, ctime=max(draft.ctime, shown.ctime))
        return shown._replace(links=0) if self.unlinked else shown

    def open(self, flags: int, opener: int) -> Handle:
        handle = Handle(self, flags, opener, self.contents)
        self.handles += (handle,)
        if handle.reads:
            self.source.pin()
        return handle

    def close(self, handle: Handle) -> None:
        self.handles = tuple(it for it in self.handles if it is not handle)
        self.cached_contents = max(self.cached_contents, handle.contents_at_open)  # That `open` has dropped the pages.
        if self.draft and all(it.reach is None for it in self.handles):
            self.detach()  # Nobody will save the draft, so no later `open` may see it.
        if not self.handles:
            self.replace_draft(None)
            self._drop_source()

    async def read(self, start: int, stop: int, streak: Streak | None = None) -> bytes:
        """Return the bytes as they are at the start of the call."""
        if start >= (stop := min(stop, self.size)):
            return b""
        source, sequential = self.source, bool(streak and streak.extend(start, stop))
        parts = self.draft.parts(start, stop) if self.draft else [range(start, stop)]
        if not (stored := [part for part in parts if isinstance(part, range)]):
            return b"".join(part for part in parts if isinstance(part, bytes))
        first = stored[0].start
        data = await self.context.read_ahead.read(source, first, stored[-1].stop, sequential=sequential)
        return b"".join(it if isinstance(it, bytes) else data[it.start - first : it.stop - first] for it in parts)

    def write(self, handles: list[Handle], offset: int | None, data: memoryview) -> None:
        """Write at an offset, or with None at the end. The `close` of any of `handles` will save it."""
        draft = self.draft or self.new_draft()
        draft.write(draft.size if offset is None else offset, data, appending=offset is None)
        self._note(draft, handles)

    def truncate(self, handles: list[Handle], size: int) -> None:
        draft = self.draft or self.new_draft()
        draft.truncate(size)
        self._note(draft, handles)

    def new_draft(self) -> Draft:
        return Draft(self.stored.stat.size, self.context.spool_directory)

    def replace_draft(self, draft: Draft | None) -> None:
        if self.draft:
            self.draft.close()
        self.draft = draft
        if not draft:
            for handle in self.handles:
                handle.reach = None

    def shows(self, found: Stored | None) -> bool:
        """Whether it shows the version that a read has found, or a later one."""
        return found is not None and found.name == self.stored.name and found.stat.version <= self.stored.stat.version

    def can_follow(self, newer: Stored) -> bool:
        """Whether this inode may show a version that somebody else has written."""
        if newer.is_directory or not newer.stat.exists or newer.metadata.link != self.stored.metadata.link:
            return False
        if not self.handles or newer.has_contents_of(self.stored):
            return True
        # A writer's save must fail if it rests on what it has read of the older version.
        return newer.extends(self.stored) and not self.draft and not any(it.overwrites for it in self.handles)

    def follow(self, stored: Stored) -> None:
        """Show a version that the kernel has not seen being written."""
        if not stored.has_contents_of(self.stored):
            self.contents += 1
        self.adopt(stored)
        self.context.device.drop_attributes(self.id)

    def adopt(self, stored: Stored) -> None:
        """Show a version whose contents are those that the kernel knows."""
        self.stored = stored
        self._drop_source()
        if any(handle.reads for handle in self.handles):
            self.source.pin()

    def _note(self, draft: Draft, handles: list[Handle]) -> None:
        self.draft = draft
        for handle in handles:
            handle.reach, handle.failed = draft.size, False

    def _drop_source(self) -> None:
        if self._source:
            self.context.read_ahead.drop(self._source)
            self._source.close()
            self._source = None
