"""What the API returns."""

from dataclasses import dataclass

from tdfs.entries import Kind, Stat, Written


@dataclass(frozen=True, slots=True)
class Receipt:
    """A write that is done."""

    version: int
    size: int  # Of the whole file, after the write.
    offset: int  # Where an append's bytes start. Otherwise 0.


@dataclass(frozen=True, slots=True)
class Info:
    """A file at one version."""

    name: str
    size: int
    version: int
    modified: float  # Seconds since the epoch, by the writer's clock.


@dataclass(frozen=True, slots=True)
class Change:
    """A committed write, as a listener hears it."""

    name: str
    version: int
    kind: Kind
    offset: int
    data: bytes  # The new contents, or only the appended bytes.


def receipt_of(written: Written) -> Receipt:
    return Receipt(written.stat.version, written.stat.size, written.offset)


def info_of(name: str, stat: Stat) -> Info:
    return Info(name, stat.size, stat.version, stat.modified)
