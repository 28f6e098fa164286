"""The table `pieces`: each file's extents, as they were at each of its retained checkpoints.

A piece is part of the contents from the version at which it was `born` until that at which it `died`.
Those of one version cover it without a gap, zeros included, so a lost row cannot go unnoticed. A version whose
bytes lie in a row of `files` or `runs` has no pieces at all.
"""

from collections.abc import Iterable, Iterator
from itertools import chain

from tdfs import limits
from tdfs.codec import Count, Decoder, Value, encode
from tdfs.contents.extents import Extent
from tdfs.contents.layout import Layout
from tdfs.store.database import Database
from tdfs.store.faults import Damaged, add_checksum, verify_checksum
from tdfs.store.labels import label_of, name_of

ALIVE = 2**62

_INLINE_BEYOND = "WHERE name = ? AND died = ? AND stop > ? AND chunk IS NULL"


class Piece(Value, frozen=True):
    born: Count
    extent: Extent


_decode = Decoder[Piece](Piece)


class Pieces:
    """Reads and writes the rows of `pieces`.

    A row is keyed by its file's label, the version at which it died, and where it stops.
    """

    def __init__(self, database: Database) -> None:
        self._database = database

    def read(self, name: str, version: int, start: int, stop: int) -> Iterator[Extent]:
        """Yield the extents of a range, as of a version that was checkpointed and is still retained."""
        while start < stop:
            before = start
            for died in self._deaths(name, version):
                for piece in self._scan(name, died, start):
                    if piece.born > version or piece.extent.offset > start:
                        break
                    yield piece.extent.clip(start, stop)
                    start = piece.extent.stop
                    if start >= stop:
                        return
            if start == before:
                raise Damaged(f"the contents of {name!r} are missing at offset {start}", name)

    def write(self, name: str, old_size: int, layout: Layout, version: int) -> None:
        """Lay the edits that led to `version` over the living pieces."""
        stretches = _stretches(layout.extents)
        if not layout.size or (stretches and stretches[0][0].offset == 0 and stretches[0][-1].stop == layout.size):
            if old_size:
                sql = "UPDATE pieces SET died = ?1, echo = -?1 WHERE name = ?2 AND died = ?3"
                self._database.query(sql, [version, label_of(name), ALIVE])
            self._add(name, version, layout.extents)
            return
        changed = [range(it[0].offset, it[-1].stop) for it in stretches if it[0].offset < old_size]
        if layout.size < old_size:
            # The new last piece is born anew even if it is not cut, since an append may extend it in place.
            changed.append(range(layout.size - 1, old_size))
        killed = self._kill(name, version, changed)
        self._add(name, version, [part for extent in killed for part in _remains(extent, layout)])
        if stretches and (first := stretches[-1][0]).offset == old_size and first.data and self._extend(name, first):
            del stretches[-1][0]
        self._add(name, version, chain.from_iterable(stretches))

    def drop(self, name: str, version: int) -> list[bytes]:
        """Drop the pieces that were dead by a version. Return their chunks."""
        where, parameters = "WHERE name = ? AND died <= ?", [label_of(name), version]
        rows = self._database.query(f"SELECT chunk FROM pieces {where}", parameters)
        if rows:
            self._database.query(f"DELETE FROM pieces {where}", parameters)
        return [chunk for (chunk,) in rows if chunk]

    def living(self, name: str, start: int) -> Iterator[Piece]:
        return self._scan(name, ALIVE, start)

    def inline_bytes(self, name: str, beyond: int) -> int:
        """The size of the living rows that hold bytes themselves, and stop beyond an offset."""
        sql = f"SELECT total(length(piece)) FROM pieces {_INLINE_BEYOND}"
        return int(self._database.query(sql, [label_of(name), ALIVE, beyond])[0][0])

    def drop_inline(self, name: str, beyond: int) -> None:
        """Delete the living inline pieces beyond an offset.

        Call it only for a file that is being cut short, and drop that file's history in the same transaction, since
        those pieces are part of it.
        """
        self._database.query(f"DELETE FROM pieces {_INLINE_BEYOND}", [label_of(name), ALIVE, beyond])

    def refers_to(self, chunk: bytes) -> bool:
        return bool(self._database.query("SELECT 1 FROM pieces WHERE chunk = ? LIMIT 1", [chunk]))

    def made_of(self, chunk: bytes) -> list[tuple[str, int, Piece]]:
        """Return the name and the death of each piece that refers to a chunk."""
        rows = self._database.query("SELECT name, died, stop, piece FROM pieces WHERE chunk = ?", [chunk])
        return [
            (name_of(self._database, label), died, _decode(verify_checksum((label, stop), blob)))
            for label, died, stop, blob in rows
        ]

    def swap(self, name: str, died: int, old: Piece, chunk: bytes) -> None:
        """Give a piece, if it is still as it was, a chunk that has just its bytes."""
        stop, new = old.extent.stop, Piece(old.born, Extent(old.extent.offset, old.extent.length, b"", chunk))
        sql = "UPDATE pieces SET chunk = ?, piece = ? WHERE name = ? AND died = ? AND stop = ? AND piece = ?"
        blobs = [add_checksum((label_of(name), stop), encode(piece)) for piece in (new, old)]
        self._database.query(sql, [chunk, blobs[0], label_of(name), died, stop, blobs[1]])

    def check_deaths(self, name: str) -> None:
        for died, echo in self._database.scan("SELECT died, echo FROM pieces WHERE name = ?", [label_of(name)]):
            _check_death(name, died, echo)

    def _deaths(self, name: str, version: int) -> Iterator[int]:
        yield ALIVE
        sql = "SELECT min(died) FROM pieces WHERE name = ? AND died > ?"
        while (version := self._database.query(sql, [label_of(name), version])[0][0] or ALIVE) < ALIVE:
            yield version

    def _scan(self, name: str, died: int, start: int) -> Iterator[Piece]:
        sql = "SELECT stop, echo, piece FROM pieces WHERE name = ? AND died = ? AND stop > ? ORDER BY stop"
        label = label_of(name)
        for stop, echo, blob in self._database.scan(sql, [label, died, start]):
            _check_death(name, died, echo)
            yield _decode(verify_checksum((label, stop), blob))

    def _kill(self, name: str, version: int, ranges: list[range]) -> list[Extent]:
        """Kill the living pieces that overlap any of the ranges, which are in order. Return their extents."""
        killed: list[Extent] = []
        for wanted in ranges:
            if (start := max(wanted.start, killed[-1].stop if killed else 0)) < wanted.stop:
                for piece in self._scan(name, ALIVE, start):
                    if piece.extent.offset >= wanted.stop:
                        break
                    killed.append(piece.extent)
        label = label_of(name)
        sql = "UPDATE pieces SET died = ?1, echo = -?1 WHERE name = ?2 AND died = ?3 AND stop = ?4"
        self._database.execute_many(sql, [(version, label, ALIVE, extent.stop) for extent in killed])
        return killed

    def _extend(self, name: str, extent: Extent) -> bool:
        """Add bytes to the last piece, if it is small. Older versions end before them, and so do not see them."""
        last = next(self._scan(name, ALIVE, extent.offset - 1), None)
        if not (last and last.extent.data and last.extent.length < limits.PIECE_BYTES):
            return False
        self._database.query(
            "DELETE FROM pieces WHERE name = ? AND died = ? AND stop = ?", [label_of(name), ALIVE, extent.offset]
        )
        self._add(name, last.born, [_joined([last.extent, extent])])
        return True

    def _add(self, name: str, born: int, extents: Iterable[Extent]) -> None:
        label = label_of(name)
        rows = (
            (label, ALIVE, it.stop, it.chunk, add_checksum((label, it.stop), encode(Piece(born, it)))) for it in extents
        )
        self._database.execute_many("INSERT INTO pieces VALUES (?, ?, ?, 0, ?, ?)", rows)


def _remains(old: Extent, layout: Layout) -> list[Extent]:
    """Return the parts of an old extent that the layout has neither covered nor cut off."""
    parts = layout.parts(old.offset, min(old.stop, layout.size))
    return [old.clip(part.start, part.stop) for part in parts if isinstance(part, range)]


def _check_death(name: str, died: object, echo: object) -> None:
    """Check `died` against the column `echo`.

    It changes after the row's checksum is made, so the checksum cannot cover it.
    """
    if not isinstance(died, int) or echo != (0 if died == ALIVE else -died):
        raise Damaged(f"a piece of {name!r} has a damaged version", name)


def coalesce(extents: list[Extent]) -> list[Extent]:
    """Join small neighbours, so that many appends make few rows."""
    groups: list[list[Extent]] = []
    for extent in extents:
        last = groups[-1] if groups else None
        adjacent = last and extent.data and last[-1].data and last[-1].stop == extent.offset
        if last and adjacent and extent.stop - last[0].offset <= limits.INLINE_BYTES:
            last.append(extent)
        else:
            groups.append([extent])
    return [_joined(group) if len(group) > 1 else group[0] for group in groups]


def _joined(extents: list[Extent]) -> Extent:
    data = b"".join([extent.data for extent in extents])
    return Extent(extents[0].offset, len(data), data)


def _stretches(extents: list[Extent]) -> list[list[Extent]]:
    stretches: list[list[Extent]] = []
    for extent in extents:
        if stretches and stretches[-1][-1].stop == extent.offset:
            stretches[-1].append(extent)
        else:
            stretches.append([extent])
    return stretches
