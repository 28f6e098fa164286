"""The names to which a certificate with prefixes is restricted."""

from collections.abc import Iterable
from functools import lru_cache
from hashlib import sha256
from typing import Self

from tdfs.cluster.reserved import is_reserved
from tdfs.codec import Value, encode
from tdfs.errors import Forbidden


class Scope(Value, frozen=True):
    """The prefixes that a certificate may write, and those that it may read. Use `Scope.of` to make one.

    Each tuple is sorted, and none of its prefixes starts with another. So the names under them come in order, and once.
    """

    writable: tuple[str, ...]
    readable: tuple[str, ...]  # These cover the writable ones.

    @classmethod
    def of(cls, write: Iterable[str] = (), read: Iterable[str] = ()) -> Self:
        writable = _outermost(write)
        return cls(writable, _outermost([*writable, *read]))

    @property
    def id(self) -> str:
        """A short hash. Certificates with the same prefixes have the same powers, and so count as one caller."""
        return _hash(self)

    @property
    def only_readable(self) -> list[str]:
        return [it for it in self.readable if it not in self.writable]

    def writes(self, name: str) -> bool:
        """Whether it may write the file. Given a prefix, whether it may write every file under that."""
        return name.startswith(self.writable) and not is_reserved(name)

    def reads(self, name: str) -> bool:
        return name.startswith(self.readable) and not is_reserved(name)

    def within(self, prefix: str) -> tuple[str, ...]:
        """Return the prefixes of the names that start with `prefix`, and that it may read."""
        return (prefix,) if self.reads(prefix) else tuple(it for it in self.readable if it.startswith(prefix))

    def lies_below(self, name: str) -> bool:
        """Whether the name is out of reach, but is that of a directory which leads to one of the prefixes."""
        return not self.reads(name) and bool(self.within(name.removesuffix("/") + "/"))

    def mark(self, tx: str) -> str:
        """Return a transaction id that only this scope may use."""
        return f"{tx}-{self.id}"

    def owns(self, tx: str) -> bool:
        return tx.endswith(self.mark(""))

    def require_writing(self, name: str) -> None:
        if not self.writes(name):
            raise Forbidden(f"this client's certificate may not write {name}: it {self.describe()}")

    def require_reading(self, name: str) -> None:
        if not self.reads(name):
            raise Forbidden(f"this client's certificate may not read {name}: it {self.describe()}")

    def require_listing(self, prefix: str) -> None:
        if not self.within(prefix):
            raise Forbidden(f"this client's certificate may read nothing under {prefix}: it {self.describe()}")

    def describe(self) -> str:
        """Say what it allows, in words that follow "it"."""
        parts = [
            f"{verb} {', '.join(f'{prefix}*' for prefix in prefixes)}"
            for verb, prefixes in (("writes", self.writable), ("reads", self.only_readable))
            if prefixes
        ]
        return " and ".join(parts) or "allows no name"


def narrowed(prefix: str, scope: Scope | None) -> tuple[str, ...]:
    """Return the prefixes that a listing of `prefix` covers, for a caller that may have a scope."""
    return scope.within(prefix) if scope else (prefix,)


def _outermost(prefixes: Iterable[str]) -> tuple[str, ...]:
    kept: list[str] = []
    for prefix in sorted(prefixes):
        if not (kept and prefix.startswith(kept[-1])):
            kept.append(prefix)
    return tuple(kept)


@lru_cache
def _hash(scope: Scope) -> str:
    # Only the authority chooses prefixes, so nobody can search for a collision.
    return sha256(encode(scope)).hexdigest()[:12]
