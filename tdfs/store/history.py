"""Reading a replica's contents and its past, across the folded part and the recent one."""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import TypeVar

from tdfs import limits
from tdfs.entries import Edit
from tdfs.paxos import Learned
from tdfs.store.faults import Damaged
from tdfs.store.replica import Replica, Slot
from tdfs.store.tables import Tables

T = TypeVar("T")


def contents(tables: Tables, replica: Replica, start: int, stop: int) -> bytes:
    if start >= stop:
        return b""
    boundary, recent = replica.recent_contents()
    pieces = tables.contents(replica.name, start, min(stop, boundary)) if start < boundary else []
    if stop > boundary:
        pieces.append(b"".join(recent)[max(start - boundary, 0) : stop - boundary])
    return b"".join(pieces)


def slots_after(tables: Tables, replica: Replica, slot: int) -> list[Learned]:
    """Return one page of the learned slots that follow `slot`."""
    recent = _last(replica.recent, replica.slot - slot, lambda _: 1)
    folded = tables.slots_after(replica.name, slot) if len(recent) < replica.slot - slot else ()
    numbered = ((s.learned.chosen.slot, len(s.learned.value), s.learned) for s in chain(folded, recent))
    return _page(replica.name, numbered, slot, replica.slot)


def edits_after(tables: Tables, replica: Replica, version: int) -> list[Edit]:
    """Return one page of the edits that follow `version`."""
    latest = replica.state.stat.version
    recent = _last(replica.recent, latest - version, lambda slot: len(slot.edits))
    enough = sum(len(slot.edits) for slot in recent) >= latest - version
    folded = () if enough else tables.slots_after_version(replica.name, version)
    numbered = ((edit.version, len(edit.data), edit) for slot in chain(folded, recent) for edit in slot.edits)
    return _page(replica.name, numbered, version, latest)


def _last(slots: list[Slot], wanted: int, count: Callable[[Slot], int]) -> list[Slot]:
    """Return as few of the last slots as hold `wanted` items, or all of them."""
    start = len(slots)
    while start and wanted > 0:
        start -= 1
        wanted -= count(slots[start])
    return slots[start:]


def _page(name: str, numbered: Iterable[tuple[int, int, T]], after: int, latest: int) -> list[T]:
    page: list[T] = []
    size = 0
    for its_size, item in _in_sequence(name, numbered, after, latest):
        size += its_size
        if page and (size > limits.PAGE_BYTES or len(page) >= limits.PAGE_ROWS):
            break
        page.append(item)
    return page


def _in_sequence(name: str, numbered: Iterable[tuple[int, int, T]], after: int, latest: int) -> Iterator[tuple[int, T]]:
    """A gap means that a row was lost, and must not pass for history."""
    for number, size, item in numbered:
        if number > after + 1:
            break
        if number > after:
            after = number
            yield size, item
    if after < latest:
        raise Damaged(f"part of the log of {name!r} is missing")
