"""A file as the design describes it: whole contents and one entry at a time, with no slots, parcels or senders."""

import copy
from dataclasses import dataclass, field

from tdfs.entries import Forget, Kind, Phase, Refusal, TryTXAbort, TryTXCommit, TXAbort, TXCommit, TXStart, Write


@dataclass
class File:
    contents: bytes | None = None
    version: int = 0
    holder: str | None = None
    phase: Phase = Phase.ABSENT
    vote: tuple = ()
    committed: set = field(default_factory=set)

    def run(self, entry):
        if isinstance(entry, Forget):
            self.committed -= set(entry.commits)
            return "standing", Phase.ABSENT
        if self.holder and isinstance(entry, Write | TXStart):
            return "busy", self.holder
        if isinstance(entry, Write):
            return self._write(entry)
        if entry.tx == self.holder:
            self._advance(entry)
        elif isinstance(entry, TXStart) and entry.tx not in self.committed:
            self.holder, self.phase = entry.tx, Phase.LOCKED
        if entry.tx == self.holder:
            return "standing", self.phase
        return "standing", Phase.COMMITTED if entry.tx in self.committed else Phase.ABSENT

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
        exists = self.contents is not None
        may_create = write.kind is Kind.CREATE or (write.create and write.kind is not Kind.DELETE)
        if exists and write.kind is Kind.CREATE:
            return "refused", Refusal.EXISTS
        if not exists and not may_create:
            return "refused", Refusal.MISSING
        if write.if_version not in (None, self.version if exists else 0):
            return "refused", Refusal.WRONG_VERSION
        kept = self.contents if exists and write.kind is Kind.APPEND else b""
        self.contents = None if write.kind is Kind.DELETE else kept + write.data
        self.version += 1
        return "written", self.version, len(kept)
