"""Keeping the disk bounded: trimming old history, collecting chunks, and giving space back.

Replay consults none of this, so each coordinator decides alone. It works in short steps, between requests.
"""

import math
from dataclasses import dataclass, field
from itertools import islice

import trio

from tdfs import limits
from tdfs.cluster.config import Settings
from tdfs.codec import Decoder
from tdfs.runtime.events import Event
from tdfs.runtime.host import Host
from tdfs.runtime.tasks import yield_between_steps
from tdfs.store.disk.quota import Pressure
from tdfs.store.replicas import Replicas
from tdfs.store.tables.runs import RunHeader

_PLACE = "trimmed"  # In the table `meta`: the `keep` and the `number` of the cursor that trims by count.
_ARRIVALS = ""  # The id of the pin that `expect_readers` makes. No backup has it.
_decode_place = Decoder[tuple[int, int]](tuple[int, int])


@dataclass(slots=True)
class TrimCursor:
    """A position in the runs, which moves along them as they reach some age.

    For each run that it passes, the file's history is trimmed to `keep` versions before that run's end.
    """

    keep: int = 0
    number: int = 0
    deferred: dict[str, RunHeader] = field(default_factory=dict)  # The runs that were passed while a pin kept them.


class Compaction:
    """Trims history by age and by count, deletes the chunks that nothing refers to, and returns free pages to the file
    system.

    It owns the pins of readers and backups, and never trims a version that one of them keeps.
    """

    def __init__(self, host: Host, settings: Settings, replicas: Replicas) -> None:
        self.settings = settings
        self.pressure = Pressure.NONE
        self._host = host
        self._database = replicas.database
        self._tables = replicas.tables
        self._chunks = replicas.chunks
        self._started_at = trio.current_time()
        # Trimming by age leaves no runs behind it. Trimming by count leaves most, so a restart goes on where it was.
        keep, self._saved_number = self._database.get(_PLACE, _decode_place) or (0, 0)
        self._by_age, self._by_count = TrimCursor(), TrimCursor(keep, self._saved_number)
        # For each pin on all history: the store's age when it began, and the time when it expires.
        self._pins: dict[str, tuple[float, float]] = {}
        self._readers: dict[str, dict[int, float]] = {}  # For each file and version: when its pin expires.

    def pin_version(self, name: str, version: int) -> None:
        """Keep a version readable, and all that follow it."""
        self._readers.setdefault(name, {})[version] = trio.current_time() + self._host.timing.pin_ttl

    def pin_history(self, id: str) -> None:
        """Keep every version from now on.

        A pin that comes just after a start may be the renewal of one that was made before. Nobody here knows when
        that was, so it keeps all the history that there is.
        """
        now, timing = trio.current_time(), self._host.timing
        if id in self._pins:
            since = self._pins[id][0]
        else:
            since = -math.inf if now < self._started_at + timing.pin_ttl else self._tables.age() - timing.tick
        self._pins[id] = (since, now + timing.pin_ttl)

    def expect_readers(self) -> None:
        """Keep every version for a while, because files are about to be copied here.

        Their readers send their pins here only once they too have heard of the move.
        """
        self.pin_history(_ARRIVALS)

    def protects(self, name: str) -> bool:
        """Whether a reader or a backup may still need some of the file's history."""
        return bool(self._pins) or name in self._readers

    async def run(self) -> None:
        timing = self._host.timing
        await trio.sleep(timing.pin_ttl / 2)  # Pins are lost in a restart, so give their holders time to renew them.
        on_disk = self._chunks.on_disk()
        while found := list(islice(on_disk, limits.STEP_ROWS)):
            self._chunks.add_gc_candidates(chunk for chunk in found if not self._tables.refers_to(chunk))
            await trio.lowlevel.checkpoint()
        while True:
            self._expire_pins()
            await self._advance(self._by_age, self._retention())
            await self._trim_by_count()
            for chunk in [chunk for chunk, end in self._chunks.gc_candidates.items() if end <= trio.current_time()]:
                self._collect(chunk)
                await trio.lowlevel.checkpoint()
            while self._database.shrink(pressed=self.pressure >= Pressure.SHORT):
                await yield_between_steps()
            if self._tables.age() > self._tables.totals.age + timing.save_progress:
                self._tables.save_age()
            await trio.sleep(timing.gc_interval)

    async def _trim_by_count(self) -> None:
        cursor = self._by_count
        if self.settings.retained_versions < cursor.keep:  # The runs that it has passed may now be too many.
            cursor.number = self._saved_number = 0
        cursor.keep = self.settings.retained_versions
        await self._advance(cursor, self._host.timing.listener_lag)
        # Pins are lost in a restart, so the runs that they have kept must be passed again.
        done = min([cursor.number, *(header.number - 1 for header in cursor.deferred.values())])
        if done >= self._saved_number + limits.UNSAVED_SEQNOS:
            self._database.set(_PLACE, (cursor.keep, done))
            self._saved_number = done

    def _retention(self) -> float:
        """History gives way to new data. The pins of readers and backups hold all the same."""
        retention, timing, tables = self.settings.retention, self._host.timing, self._tables
        if self.pressure >= Pressure.SHORT:
            tables.extend_relief(timing.relief)
        if self.pressure >= Pressure.FULL:
            return min(retention, timing.last_history)
        return min(retention, timing.listener_lag) if tables.age() < tables.totals.relief_until else retention

    def _expire_pins(self) -> None:
        now = trio.current_time()
        live = {name: {v: end for v, end in ends.items() if end > now} for name, ends in self._readers.items()}
        self._readers = {name: ends for name, ends in live.items() if ends}
        self._pins = {id: (since, end) for id, (since, end) in self._pins.items() if end > now}

    async def _advance(self, cursor: TrimCursor, age: float) -> None:
        await self._database.pacing.wait_for_background_turn()
        headers = list(cursor.deferred.values())
        cutoff = min([self._tables.age() - age, *(since for since, _ in self._pins.values())])
        while True:
            due = [
                it
                for it in self._tables.runs.headers_after(cursor.number, limits.STEP_ROWS)
                if it.checkpointed_at <= cutoff
            ]
            if not (headers := [*headers, *due]):
                return
            cursor.number = due[-1].number if due else cursor.number
            with self._database.transaction():
                for header in {header.name: header for header in headers}.values():
                    self._trim(cursor, header)
            headers = []
            await yield_between_steps()
            await self._database.pacing.wait_for_background_turn()

    def _trim(self, cursor: TrimCursor, header: RunHeader) -> None:
        allowed = wanted = header.version - cursor.keep
        if pinned := self._readers.get(header.name, ()):
            # A new replica can start only where a checkpoint did, and it must get the pinned version too.
            allowed = self._tables.runs.first_of_checkpoint(header.name, min(pinned)) - 1
        if allowed < wanted:
            self._host.counts[Event.HISTORY_KEPT_FOR_READER] += 1
            cursor.deferred[header.name] = header
        else:
            cursor.deferred.pop(header.name, None)
        if min(wanted, allowed) >= 0:
            self._tables.runs.check(header)
            self._tables.trim(header.name, header.slot, min(wanted, allowed))

    def _collect(self, chunk: bytes) -> None:
        if not self._chunks.needed(chunk):
            # A chunk that the tables refer to becomes a candidate again when they drop it.
            del self._chunks.gc_candidates[chunk]
            if not self._tables.refers_to(chunk):
                self._host.counts[Event.CHUNK_COLLECTED] += 1
                self._chunks.remove(chunk)
