"""The membership, and the placement of files on it."""

import zlib
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import lru_cache
from hashlib import blake2b

from msgspec.structs import replace

from tdfs import limits
from tdfs.cluster.address import Address
from tdfs.cluster.config import ClusterConfig
from tdfs.codec import Count, Value, encode
from tdfs.errors import ConfigError


class Member(Value, frozen=True):
    name: str
    address: Address
    zone: str
    store_id: str


class Bucket(Value, frozen=True):
    epoch: Count
    group: tuple[Count, ...]  # Positions in `View.members`. The first is the preferred lead.


class View(Value, frozen=True):
    cluster_id: str
    per_file: Count
    members: tuple[Member, ...]
    buckets: tuple[Bucket, ...]

    def __post_init__(self) -> None:
        if len(self.buckets) != limits.BUCKETS:
            raise ValueError("wrong number of buckets")
        for group in {bucket.group for bucket in self.buckets}:
            if not group or len(set(group)) != self.per_file or max(group) >= len(self.members):
                raise ValueError("a group does not fit the membership")

    def bucket(self, name: str) -> Bucket:
        return self.buckets[bucket_of(name)]

    def group(self, name: str) -> list[Member]:
        return [self.members[position] for position in self.bucket(name).group]

    def member(self, name: str) -> Member | None:
        return next((member for member in self.members if member.name == name), None)

    @property
    def epoch(self) -> int:
        """Stands for all the buckets' epochs in a request that spans them. Each only grows."""
        return sum(bucket.epoch for bucket in self.buckets)


def bucket_of(name: str) -> int:
    return zlib.crc32(name.encode()) % limits.BUCKETS


def found(config: ClusterConfig, store_ids: Mapping[str, str]) -> View:
    """Build the first view. Every founder builds the same one."""
    members = tuple(Member(f.name, f.address, f.zone, store_ids[f.name]) for f in config.founders)
    # Addresses stay out of the id, because they may change.
    identity = encode([config.per_file, limits.BUCKETS, [(m.name, m.zone, m.store_id) for m in members]])
    buckets = _first_buckets(tuple(replace(member, store_id="") for member in members), config.per_file)
    return View(blake2b(identity, digest_size=8).hexdigest(), config.per_file, members, buckets)


@lru_cache
def _first_buckets(members: tuple[Member, ...], per_file: int) -> tuple[Bucket, ...]:
    return tuple(Bucket(1, place(bucket, members, per_file)) for bucket in range(limits.BUCKETS))


def place(bucket: int, members: Sequence[Member], per_file: int) -> tuple[int, ...]:
    """Rendezvous hashing, where every zone gets one copy before any zone gets another."""
    ranked = sorted(range(len(members)), key=lambda i: rendezvous(str(bucket), members[i].name))
    seen: Counter[str] = Counter()
    turn = {}
    for position in ranked:
        zone = members[position].zone
        turn[position] = seen[zone] if zone else 0
        seen[zone] += 1
    return tuple(sorted(ranked, key=turn.__getitem__)[:per_file])


def rendezvous(key: str, candidate: str) -> bytes:
    """Sorting candidates by this gives each key its own order, the same on every node."""
    return blake2b(f"{key}/{candidate}".encode(), digest_size=8).digest()


def readdress(view: View, config: ClusterConfig) -> View:
    """Take the addresses from the cluster file, which may change nothing else."""
    if view.per_file != config.per_file:
        raise ConfigError(f"the cluster formed with per_file = {view.per_file}, which cannot become {config.per_file}")
    stored = [f"{m.name} (zone {m.zone})" if m.zone else m.name for m in view.members]
    if [(m.name, m.zone) for m in view.members] != [(f.name, f.zone) for f in config.founders]:
        raise ConfigError(f"the cluster formed with the coordinators {', '.join(stored)}, which cannot change")
    members = tuple(replace(m, address=config.founder(m.name).address) for m in view.members)
    return replace(view, members=members)
