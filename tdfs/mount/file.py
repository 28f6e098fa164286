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
    pieces: int = 0  # Counts the kernel's requests to write through it.
    reach: int | None = None  # While it has unsaved changes, this is the size that the last of them gave the draft.
    failed: bool = False  # Its last `close` has reported that they were not saved.
    # Its inode has moved on to contents that it may not have read, so it may only append until it takes a lock.
    outdated: bool = False
    lock_lost: bool = False  # It has unsaved changes that it made under a lock which it has lost.
    streak: Streak = field(default_factory=Streak)

    @property
    def reads(self) -> bool:
        return self.flags & os.O_ACCMODE != os.O_WRONLY

    @property
    def writes(self) -> bool:
        return self.flags & os.O_ACCMODE != os.O_RDONLY

    @property
    def only_reads(self) -> bool:
        return not self.writes

    @property
    def overwrites(self) -> bool:
        return self.writes and not self.flags & os.O_APPEND


class File(Node):
    """Owns the stored version that an inode shows, its unsaved draft, and its open handles.

    The kernel must never mix cached pages of two versions. So whenever the contents change behind its back, it hears of
    no larger size until `drop_stale_pages` has run.
    """

    __slots__ = ("_lock", "_safe_size", "_source", "cached_contents", "contents", "draft", "handles", "unlinked")

    def __init__(self, context: Context, id: int, parent: Directory, part: str, stored: Stored) -> None:
        super().__init__(context, id, parent, part, stored)
        self.handles: tuple[Handle, ...] = ()
        self.draft: Draft | None = None
        self.unlinked = False  # This mount has removed its name, so its draft is never saved.
        self.contents = 0  # This grows whenever the contents change behind the kernel's back.
        self.cached_contents = 0  # The kernel holds no page from before `contents` had this value.
        self._safe_size: int | None = None  # While the kernel may hold stale pages, it is told of no larger size.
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
        elif self._safe_size is not None:
            shown = shown._replace(size=min(shown.size, self._safe_size))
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
            if not self.draft.appends_only and any(it.flags & os.O_APPEND and it.writes for it in self.handles):
                self.replace_draft(None)  # Later appends would share its fate.
                self._distrust_pages()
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

    def write(self, handles: list[Handle], offset: int, data: memoryview) -> None:
        """The `close` of any of `handles` will save it."""
        draft = self.draft or self.new_draft()
        draft.write(offset, data)
        self._note_overwrite(draft, handles)

    def append(self, handle: Handle, offset: int, data: memoryview) -> None:
        """The kernel has cached the bytes at `offset`, which it takes for the end. The file may have grown since."""
        draft = self.draft or self.new_draft()
        if offset < draft.size and not self.draft and any(it.only_reads for it in self.handles):
            draft = Draft(offset, self.context.spool_directory)  # The readers may see the bytes there at any moment.
            draft.diverged = True
            self.detach()
        elif offset != draft.size:
            self._distrust_pages()
        draft.write(draft.size, data, appending=True)
        self._note(draft, [handle])

    def truncate(self, handles: list[Handle], size: int) -> None:
        draft = self.draft or self.new_draft()
        draft.truncate(size)
        self._note_overwrite(draft, handles)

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
        return newer.extends(self.stored) and not self.draft and self.may_grow_unseen()

    def may_grow_unseen(self) -> bool:
        """Whether another machine's appends may come in ahead of what the handles write.

        A positional write must fail if it rests on the older version. And a reader would see an append in two places.
        """
        handles = self.handles
        mixed = any(it.only_reads for it in handles) and any(it.writes for it in handles)
        return not mixed and not any(it.overwrites for it in handles)

    def follow(self, stored: Stored) -> None:
        """Show a version that the kernel has not seen being written. `drop_stale_pages` must follow."""
        if not stored.has_contents_of(self.stored):
            self._distrust_pages()
            for handle in self.handles:
                handle.outdated = True
        self.adopt(stored)
        self.context.device.drop_attributes(self.id)

    @property
    def has_stale_pages(self) -> bool:
        return self._safe_size is not None

    async def drop_stale_pages(self) -> None:
        """Drop what the kernel has cached of other contents. The caller must not hold the lock.

        The last page has zeros beyond the old end. A reader would get those if the kernel heard of the new size first.
        """
        while self._safe_size is not None:
            contents = self.contents
            await self.context.device.drop_pages(self.id)
            if contents == self.contents:
                self._safe_size = None
                self.context.device.drop_attributes(self.id)

    def adopt(self, stored: Stored) -> None:
        """Show a version whose contents are those that the kernel knows."""
        self.stored = stored
        self._drop_source()
        if any(handle.reads for handle in self.handles):
            self.source.pin()

    def _distrust_pages(self) -> None:
        self.contents += 1
        if self.handles and self._safe_size is None:  # Without a handle, the next `open` drops them.
            self._safe_size = self.stored.stat.size

    def _note_overwrite(self, draft: Draft, handles: list[Handle]) -> None:
        draft.diverged |= bool(handles) and all(handle.outdated for handle in handles)
        self._note(draft, handles)

    def _note(self, draft: Draft, handles: list[Handle]) -> None:
        self.draft = draft
        for handle in handles:
            handle.reach, handle.failed = draft.size, False

    def _drop_source(self) -> None:
        if self._source:
            self.context.read_ahead.drop(self._source)
            self._source.close()
            self._source = None
