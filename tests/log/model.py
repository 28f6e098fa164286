"""A file as the design describes it: whole contents and one entry at a time, with no slots, log requests or senders."""

import copy
from dataclasses import dataclass, field

from tdfs.contents.edits import Kind
from tdfs.contents.extents import inline
from tdfs.entries import (
    Acquire,
    Forget,
    Phase,
    Refusal,
    Release,
    TryTXAbort,
    TryTXCommit,
    TXAbort,
    TXCommit,
    TXStart,
    Write,
)
from tests.contents import Shelf, resize


@dataclass
class File:
    shelf: Shelf
    contents: bytes | None = None
    version: int = 0
    origin: int = 0
    keys: dict = field(default_factory=dict)  # Each with the digest, version, offset and size of its append.
    holder: str | None = None
    phase: Phase = Phase.ABSENT
    vote: tuple = ()
    committed: set = field(default_factory=set)
    lease: str = ""
    token: int = 0
    queue: tuple = ()  # The `Acquire` of each waiter.

    def run(self, entry):
        """A lock that an entry leaves free goes to its first waiter at once."""
        result = self._run(entry)
        if self.contents is None and self.queue:
            self._take(self.queue[0])
            self.queue = self.queue[1:]
        return result

    def _run(self, entry):
        if isinstance(entry, Acquire):
            return self._acquire(entry)
        if isinstance(entry, Release):
            return self._release(entry.lease)
        if isinstance(entry, Forget):
            self.committed -= set(entry.commits)
            self.keys = {key: use for key, use in self.keys.items() if use[1] > entry.keys}
            return "status", Phase.ABSENT
        if self.holder and isinstance(entry, Write | TXStart):
            return "busy", self.holder
        if isinstance(entry, Write):
            return self._write(entry)
        if entry.tx == self.holder:
            self._advance(entry)
        elif isinstance(entry, TXStart) and entry.tx not in self.committed:
            self.holder, self.phase = entry.tx, Phase.LOCKED
        if entry.tx == self.holder:
            return "status", self.phase
        return "status", Phase.COMMITTED if entry.tx in self.committed else Phase.ABSENT

    def _voted_writes(self):
        return self.vote if self.holder and self.phase is Phase.VOTED else ()

    def _acquire(self, entry):
        if self._voted_writes() or (self.holder and self.contents is None):
            return "busy", self.holder
        if self.contents is None:
            return self._take(entry)
        if self.lease and entry.wait and entry.term.lease not in [self.lease, *(it.term.lease for it in self.queue)]:
            self.queue += (entry,)
        return "refused", Refusal.EXISTS

    def _take(self, entry):
        result = self._write(Write(Kind.CREATE, len(entry.value), inline(0, entry.value), term=entry.term))
        self.token = self.version
        return result

    def _release(self, lease):
        self.queue = tuple(it for it in self.queue if it.term.lease != lease)
        if lease not in [self.lease, *(it.term.lease for it in self._voted_writes() if it.term)]:
            return "refused", Refusal.MISSING
        return ("busy", self.holder) if self.holder else self._write(Write(Kind.DELETE))

    def _advance(self, entry):
        if isinstance(entry, TXAbort):
            self.holder = None
        elif isinstance(entry, TXCommit) and self.phase is Phase.VOTED:
            for write in self.vote:
                self._write(write)
            self.committed.add(self.holder)
            self.holder = None
        elif isinstance(entry, TryTXAbort) and self.phase is Phase.LOCKED:
            self.phase = Phase.ABORTING
        elif isinstance(entry, TryTXCommit) and self.phase is Phase.LOCKED:
            trial = copy.copy(self)
            if all(trial._write(write)[0] == "written" for write in entry.writes):
                self.phase, self.vote = Phase.VOTED, entry.writes

    def _write(self, write):
        if use := self.keys.get(write.key):
            return ("repeated", *use[1:]) if use[0] == write.digest else ("refused", Refusal.KEY_REUSED)
        exists = self.contents is not None
        may_create = write.kind is Kind.CREATE or (write.create and write.kind is not Kind.DELETE)
        if exists and write.kind is Kind.CREATE:
            return "refused", Refusal.EXISTS
        if not exists and not may_create:
            return "refused", Refusal.MISSING
        if write.if_version not in (None, self.version if exists or write.exact else 0):
            return "refused", Refusal.WRONG_VERSION
        self.version += 1
        if not (write.kind is Kind.APPEND and self.contents):
            self.origin = self.version
        self.contents, offset = self._changed(write)
        if self.contents is None:
            self.lease, self.token = "", 0
        elif write.term:
            self.lease, self.token = write.term.lease, 0
        receipt = self.version, offset, len(self.contents or b"")
        if write.key:
            self.keys = self.keys | {write.key: (write.digest, *receipt)}
        return "written", *receipt

    def _changed(self, write):
        """The new contents, and the offset that the writer is told."""
        old = bytearray(self.contents or b"")
        if write.kind is Kind.DELETE:
            return None, 0
        if write.kind is Kind.TRUNCATE:
            return bytes(resize(old, write.size)), write.size
        if write.kind is Kind.WRITE:
            offset = write.extents[0].offset if write.extents else 0
            return bytes(self.shelf.paint(old.ljust(write.size, b"\0"), write.extents)), offset
        kept = old if write.kind is Kind.APPEND else b""
        return bytes(kept + self.shelf.paint(bytearray(write.size), write.extents)), len(kept)
