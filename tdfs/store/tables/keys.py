"""The table `keys`: the checkpointed uses of append keys.

A row states a fact of the chosen log, so it may be stored before its slot is learned here, and may stay
after it has expired. Replay looks only at the rows between the file's key horizon and its version.

A lost row would look like a key that was never used, and this replica alone would append again. So each row
names the one that follows it, `meta` names the first, and a key is absent only if a link passes over its place.
"""

from collections.abc import Collection, Iterable

from msgspec.structs import replace

from tdfs import limits
from tdfs.codec import Decoder, Value, encode
from tdfs.entries import KeyUse
from tdfs.store.database import Database
from tdfs.store.faults import Damaged, add_checksum, check_age, verify_checksum

Place = tuple[str, str, int]  # A name, a key and a version.


class _AgedUse(KeyUse, frozen=True, tag=KeyUse.__struct_config__.tag):
    """The first release reads this as a `KeyUse`."""

    checkpointed_at: float | None = None  # The column of that name, under the checksum.


class Row(Value, frozen=True):
    place: Place
    use: _AgedUse | None  # None in the link to the first row.
    successor: Place | None

    @property
    def checkpointed_at(self) -> float | None:
        return self.use.checkpointed_at if self.use else None

    def plain_use(self) -> KeyUse:
        assert self.use
        return KeyUse(self.use.digest, self.use.version, self.use.offset, self.use.size)


_START: Place = ("", "", 0)
_decode_place = Decoder[Place | None](Place | None)
_decode = Decoder[tuple[_AgedUse, Place | None]](tuple[_AgedUse, Place | None])

_SELECT = "SELECT name, key, version, use FROM keys WHERE (name, key, version)"
_LAST_UP_TO = f"{_SELECT} <= (?, ?, ?) ORDER BY 1 DESC, 2 DESC, 3 DESC LIMIT 1"
_AT = "WHERE name = ? AND key = ? AND version = ?"


class Keys:
    """Reads and writes the rows of `keys`, and keeps the links between them whole."""

    def __init__(self, database: Database) -> None:
        self._database = database
        # By name and key: the row whose link passed over a key that was looked for. That key is about to be added, and
        # this saves a second search. Both ends of the link are of that name, so only a change to its keys outdates it.
        self._gaps: dict[str, dict[str, Row]] = {}
        self._gaps_noted = 0

    def last_use(self, name: str, key: str, version: int) -> KeyUse | None:
        row = self._last_up_to((name, key, version))
        if row.place[0] != name:
            return None
        if row.place[1] == key:
            return row.plain_use()
        if row.successor and row.successor[0] == name and row.successor[1] != key:
            self._note_gap(name, key, row)
        return None

    def _note_gap(self, name: str, key: str, row: Row) -> None:
        if self._gaps_noted >= limits.KEPT_KEY_GAPS:
            self._gaps, self._gaps_noted = {}, 0
        self._gaps.setdefault(name, {})[key] = row
        self._gaps_noted += 1

    def _take_gaps(self, name: str) -> dict[str, Row]:
        gaps = self._gaps.pop(name, {})
        self._gaps_noted -= len(gaps)
        return gaps

    def page(self, name: str, after: tuple[str, int], limit: int) -> list[tuple[str, KeyUse]]:
        uses: list[tuple[str, KeyUse]] = []
        row = self._last_up_to((name, *after))
        while len(uses) < limit and row.successor and row.successor[0] == name:
            row = self._last_up_to(row.successor)
            uses.append((row.place[1], row.plain_use()))
        return uses

    def add(self, name: str, uses: Iterable[tuple[str, KeyUse]], now: float) -> None:
        """Add the rows that are not there yet. Call it inside a transaction."""
        old: dict[Place, Row] = {}  # The rows that get a new link.
        new: dict[Place, Row] = {}
        before, gaps = None, self._take_gaps(name)
        for place, use in sorted({(name, key, use.version): use for key, use in uses}.items()):
            if before is None or (before.successor and before.successor <= place):
                before = gaps.get(place[1]) or self._last_up_to(place)
            if before.place != place:
                (new if before.place in new else old)[before.place] = replace(before, successor=place)
                aged = _AgedUse(use.digest, use.version, use.offset, use.size, now)
                before = new[place] = Row(place, aged, before.successor)
        self._link(old.values())
        rows = [(*row.place, now, _blob(row)) for row in new.values()]
        self._database.execute_many("INSERT INTO keys VALUES (?, ?, ?, ?, ?)", rows)

    def oldest(self, after: tuple[float, str, str, int], limit: int) -> list[tuple[float, str, str, int]]:
        """Return rows in the order of their age: the time, name, key and version of each."""
        sql = "SELECT folded_at, name, key, version, use FROM keys"
        where = "WHERE (folded_at, name, key, version) > (?, ?, ?, ?) ORDER BY 1, 2, 3, 4 LIMIT ?"
        found = []
        for checkpointed_at, name, key, version, blob in self._database.scan(f"{sql} {where}", [*after, limit]):
            check_age((name, key, version), checkpointed_at, _row(name, key, version, blob).checkpointed_at)
            found.append((checkpointed_at, name, key, version))
        return found

    def drop(self, places: Iterable[Place]) -> None:
        """Delete rows, and link their neighbours. Call it inside a transaction."""
        for name, key, version in places:
            self._take_gaps(name)
            row = self._last_up_to((name, key, version))
            if row.place == (name, key, version):
                self._link([replace(self._last_up_to((name, key, version - 1)), successor=row.successor)])
                self._database.query(f"DELETE FROM keys {_AT}", row.place)

    def clear(self) -> None:
        self._gaps, self._gaps_noted = {}, 0
        self._database.query("DELETE FROM keys")
        self._database.set("first key", None)

    def name_after(self, name: str) -> str | None:
        rows = self._database.query("SELECT name FROM keys WHERE name > ? ORDER BY name LIMIT 1", [name])
        return rows[0][0] if rows else None

    def check(self) -> None:
        """Raise `Damaged` unless the links lead through all the rows and no others, and each age is true."""
        row = self._last_up_to(_START)
        for checkpointed_at, *stored in self._database.scan("SELECT folded_at, name, key, version, use FROM keys"):
            due, row = row.successor, _row(*stored)
            check_age(row.place, checkpointed_at, row.checkpointed_at)
            if row.place != due:
                raise Damaged(f"an append key next to those of {row.place[0]!r} is missing")
        if row.successor:
            raise Damaged(f"an append key of {row.successor[0]!r} is missing")

    def _last_up_to(self, place: Place) -> Row:
        rows = self._database.query(_LAST_UP_TO, place)
        row = _row(*rows[0]) if rows else Row(_START, None, self._database.get("first key", _decode_place))
        if row.place > place or (row.successor and row.successor <= place):
            raise Damaged(f"an append key next to those of {place[0]!r} is missing")
        return row

    def _link(self, rows: Collection[Row]) -> None:
        """Store what these rows now name as following them."""
        changes = [(_blob(row), *row.place) for row in rows if row.use]
        self._database.execute_many(f"UPDATE keys SET use = ? {_AT}", changes)
        for row in rows:
            if not row.use:
                self._database.set("first key", row.successor)


def _blob(row: Row) -> bytes:
    assert row.use
    return add_checksum(row.place, encode((row.use, row.successor)))


def _row(name: str, key: str, version: int, blob: object) -> Row:
    place = (name, key, version)
    return Row(place, *_decode(verify_checksum(place, blob)))
