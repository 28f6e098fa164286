"""The latest contents that this client has seen of each file."""

from collections import Counter, OrderedDict

from tdfs import limits
from tdfs.entries import Edit, Kind, Stat

_OVERHEAD = 300  # About what an entry, or a piece of one, costs beyond its bytes.


class Cached:
    __slots__ = ("cost", "exists", "origin", "pieces", "version")

    def __init__(self, exists: bool, version: int, origin: int, data: bytes) -> None:
        self.exists = exists
        self.version = version
        self.origin = origin
        self.pieces = [data]  # Joined when they are read, so that an append costs only its own size.
        self.cost = _OVERHEAD + len(data)

    @property
    def data(self) -> bytes:
        if len(self.pieces) > 1:
            self.pieces = [b"".join(self.pieces)]
        return self.pieces[0]


class Cache:
    def __init__(self) -> None:
        self._files: OrderedDict[str, Cached] = OrderedDict()
        self._cost = 0
        self.listeners: Counter[str] = Counter()  # A file that is listened to is evicted last.

    def get(self, name: str) -> Cached | None:
        if cached := self._files.get(name):
            self._files.move_to_end(name)
        return cached

    def store(self, name: str, stat: Stat, data: bytes) -> None:
        self._replace(name, Cached(stat.exists, stat.version, stat.origin, data))

    def apply(self, name: str, edit: Edit) -> None:
        if edit.offset == 0:
            self._replace(name, Cached(edit.kind is not Kind.DELETE, edit.version, edit.version, edit.data))
        elif (cached := self._files.get(name)) and cached.version == edit.version - 1:
            cached.version = edit.version
            cached.pieces.append(edit.data)
            cached.cost += _OVERHEAD + len(edit.data)
            self._grow(_OVERHEAD + len(edit.data))

    def _replace(self, name: str, new: Cached) -> None:
        old = self._files.get(name)
        if old is None or old.version < new.version:
            self._files[name] = new
            self._files.move_to_end(name)
            self._grow(new.cost - (old.cost if old else 0))

    def _grow(self, cost: int) -> None:
        self._cost += cost
        while self._cost > limits.CLIENT_CACHE_BYTES:
            name = next((name for name in self._files if name not in self.listeners), next(iter(self._files)))
            self._cost -= self._files.pop(name).cost
