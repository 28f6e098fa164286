"""The table `keys`: the folded uses of append keys.

A row states a fact of the chosen log, so it may be stored before its slot is learned here, and may stay
after it has expired. Replay looks only at the rows between the file's key horizon and its version.
"""

from collections.abc import Iterable

from tdfs.codec import Decoder, encode
from tdfs.entries import KeyUse
from tdfs.store.database import Database
from tdfs.store.faults import seal, unseal

_decode = Decoder[KeyUse](KeyUse)

_SELECT = "SELECT name, key, version, use FROM keys WHERE (name, key, version)"


class Keys:
    def __init__(self, database: Database) -> None:
        self._database = database

    def last_use(self, name: str, key: str, version: int) -> KeyUse | None:
        # A row whose key was damaged looks absent. It would lie next to its place, and fail its checksum.
        for where in ("<= (?, ?, ?) ORDER BY 1 DESC, 2 DESC, 3 DESC", "> (?, ?, ?) ORDER BY 1, 2, 3"):
            for *found, blob in self._database.query(f"{_SELECT} {where} LIMIT 1", [name, key, version]):
                payload = unseal(tuple(found), blob)
                if found[:2] == [name, key] and found[2] <= version:
                    return _decode(payload)
        return None

    def page(self, name: str, after: tuple[str, int], limit: int) -> list[tuple[str, KeyUse]]:
        rows = self._database.query(f"{_SELECT} > (?, ?, ?) ORDER BY 1, 2, 3 LIMIT ?", [name, *after, limit])
        checked = [(found, unseal(tuple(found), blob)) for *found, blob in rows]
        return [(found[1], _decode(payload)) for found, payload in checked if found[0] == name]

    def add(self, name: str, uses: Iterable[tuple[str, KeyUse]], now: float) -> None:
        rows = [(name, key, use.version, now, seal((name, key, use.version), encode(use))) for key, use in uses]
        self._database.execute_many("INSERT OR IGNORE INTO keys VALUES (?, ?, ?, ?, ?)", rows)

    def oldest(self, after: tuple[float, str, str, int], limit: int) -> list[tuple[float, str, str, int]]:
        """Return rows in the order of their age: the age mark, name, key and version of each."""
        sql = "SELECT folded_at, name, key, version FROM keys WHERE (folded_at, name, key, version) > (?, ?, ?, ?)"
        return self._database.query(f"{sql} ORDER BY 1, 2, 3, 4 LIMIT ?", [*after, limit])

    def drop(self, rows: Iterable[tuple[str, str, int]]) -> None:
        self._database.execute_many("DELETE FROM keys WHERE name = ? AND key = ? AND version = ?", rows)
