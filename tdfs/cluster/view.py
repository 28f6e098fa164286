"""A view: the members, and the group of each bucket. Views form one sequence, so the higher number is the later."""

import zlib
from collections.abc import Iterable
from enum import StrEnum

from msgspec import field

from tdfs import limits
from tdfs.cluster.address import Address
from tdfs.cluster.config import Settings
from tdfs.cluster.levels import FIRST_LEVEL
from tdfs.cluster.reserved import RESERVED
from tdfs.codec import Count, Decoder, Value

# The configuration log is the file whose log decides each view.
CONFIG_LOG = f"{RESERVED}roster"


class MemberState(StrEnum):
    ACTIVE = "active"
    AWAY = "away"  # It has been silent for long, and holds only what nobody else can.
    LEAVING = "leaving"  # It is dropped from the view once it holds nothing.


class Member(Value, frozen=True):
    """A store. One that replaces a lost store has the same name, and is listed beside it until that has left."""

    name: str
    address: Address
    zone: str
    store_id: str
    state: MemberState = MemberState.ACTIVE


class Bucket(Value, frozen=True):
    """The coordinators that hold the files of one bucket, and since when."""

    epoch: Count  # The number of the view that gave it this group.
    group: tuple[Count, ...]  # Positions in `View.members`. The first is the preferred lead.


class ClientAccess(StrEnum):
    OPEN = "open"
    CLOSED = "closed"  # A restore is making sure that the cluster is empty.
    LOADING = "loading"  # A restore has begun to write, and another may start over.


class Generation(Value, frozen=True):
    """The life of a cluster's logs. A restore begins a new generation, in which every log starts afresh."""

    since: Count = 1  # The number of its first view.
    base: Count = 0  # The version of a file that has never been written.


class View(Value, frozen=True):
    """The members of a cluster, and the group of each bucket.

    Every request names the epoch of a bucket, or the number of a view.
    """

    cluster_id: str
    per_file: Count
    members: tuple[Member, ...]
    buckets: tuple[Bucket, ...]
    settings: Settings = Settings()
    number: Count = 1
    version: Count = 0  # The version of the configuration log that holds this view, or the sealed view before it.
    moving: dict[Count, Bucket] = field(default_factory=dict)  # The sealed buckets, as the next view will have them.
    generation: Generation = Generation()
    client_access: ClientAccess = ClientAccess.OPEN
    level: Count = FIRST_LEVEL  # See `tdfs.cluster.levels`.

    def __post_init__(self) -> None:
        if len(self.buckets) != limits.BUCKETS or max(self.moving, default=0) >= limits.BUCKETS:
            raise ValueError("wrong number of buckets")
        for group in {bucket.group for bucket in (*self.buckets, *self.moving.values())}:
            if not group or len(set(group)) != self.per_file or max(group) >= len(self.members):
                raise ValueError("a group does not fit the membership")

    def bucket(self, name: str) -> Bucket:
        return self.buckets[bucket_of(name)]

    def follows(self, other: "View") -> bool:
        """Whether this view is later. A node of the first release passes a view on without its level."""
        return (self.number, self.level) > (other.number, other.level)

    def group(self, name: str) -> list[Member]:
        return [self.members[position] for position in self.bucket(name).group]

    def member(self, name: str) -> Member | None:
        """Return the latest store of that name."""
        return next((member for member in reversed(self.members) if member.name == name), None)

    def position(self, store_id: str) -> int | None:
        return next((place for place, member in enumerate(self.members) if member.store_id == store_id), None)

    def stores(self, group: Iterable[int]) -> set[str]:
        return {self.members[position].store_id for position in group}


decode_view = Decoder[View](View)


def bucket_of(name: str) -> int:
    return zlib.crc32(name.encode()) % limits.BUCKETS
