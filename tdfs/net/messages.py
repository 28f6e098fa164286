"""The requests that a coordinator serves, each followed by its reply."""

from typing import Annotated

from msgspec import Meta

from tdfs import limits
from tdfs.cluster.view import View
from tdfs.codec import Count, Decoder, Value
from tdfs.entries import Edit, Name, Parcel, Prefix, Results, Stat, TxId, weight
from tdfs.log import Lock
from tdfs.paxos import Accept, Accepted, Chosen, Learned, Prepare, Promise, Rejected

TxIds = Annotated[tuple[TxId, ...], Meta(max_length=limits.PAGE_ROWS)]
Seconds = Annotated[float, Meta(ge=0, le=1e9)]

# About one file. `Prepare`, `Accept` and `Chosen` belong here too; `Chosen` gets no reply.


class Voted(Value, frozen=True, tag=10):
    """An `Accepted`, with what replay will answer if the value is chosen."""

    accepted: Accepted
    results: tuple[Results, ...]
    busy: bool  # Others are queueing for the file at this coordinator.


class Read(Value, frozen=True, tag=11):
    """The caller has the first `offset` bytes of the contents of `origin`, and wants up to `limit` more."""

    origin: Count = 0
    offset: Count = 0
    limit: Annotated[int, Meta(ge=0, le=limits.READ_BYTES)] = 0
    at_least: Count = 0  # Answer only when this slot is learned, and finish it if need be.
    commits: TxIds = ()  # Say which of these the file remembers.


class Snapshot(Value, frozen=True, tag=12):
    slot: Count  # The state below is that after this slot.
    highest: Count  # The highest slot accepted or learned.
    stat: Stat
    lock: Lock | None
    commits: dict[TxId, tuple[str, ...]]
    offset: Count  # Where `data` starts: 0 if the caller's bytes are out of date.
    data: bytes


class HandOver(Value, frozen=True, tag=13):
    """Asks the lead to propose a parcel, once the file is free or `patience` has run out."""

    parcel: Parcel
    patience: Seconds
    waited: Seconds  # On earlier attempts. Who has waited longest goes first.

    def __post_init__(self) -> None:
        if sum(map(weight, self.parcel.entries)) > limits.VALUE_BYTES - limits.BATCH_BYTES:
            raise ValueError("the parcel does not fit a slot")


class Handled(Value, frozen=True, tag=14):
    results: Results
    chosen: Chosen
    busy: bool  # Others want the file too.


class Poll(Value, frozen=True, tag=15):
    """Waits a while for a version above `after`."""

    after: Count
    with_edits: bool


class News(Value, frozen=True, tag=16):
    version: Count
    edits: list[Edit]


class Fetch(Value, frozen=True, tag=17):
    after: Count


class Slots(Value, frozen=True, tag=18):
    """One page of the learned slots that follow `after`."""

    slots: list[Learned]
    highest_learned: Count


class Lease(Value, frozen=True, tag=19):
    tx: TxId


class Leased(Value, frozen=True, tag=20):
    expired: bool


# About the whole coordinator.


class List(Value, frozen=True, tag=40):
    prefix: Prefix
    after: Prefix


class Row(Value, frozen=True):
    name: str
    slot: Count
    highest: Count
    voted: bool
    stat: Stat


class Listed(Value, frozen=True, tag=41):
    rows: list[Row]  # In name order, deleted files included.
    more: bool


class Survey(Value, frozen=True, tag=42):
    """Asks which of the files that we both hold have changed after `stamp`. Waits a while for one."""

    stamp: Count


class Surveyed(Value, frozen=True, tag=43):
    stamp: Count
    slots: dict[Name, Count]


class Heartbeat(Value, frozen=True, tag=44):
    """It gets no reply."""

    txs: TxIds


class Watch(Value, frozen=True, tag=45):
    """A twopc node waits a while for files whose transaction needs a resolver."""


class Unresolved(Value, frozen=True, tag=46):
    names: list[str]


class Status(Value, frozen=True, tag=47):
    pass


class Report(Value, frozen=True, tag=48):
    twopc: list[str]
    files: Count  # That have a log here, deleted ones too.
    locks: Count


class Ping(Value, frozen=True, tag=49):
    pass


class Pong(Value, frozen=True, tag=50):
    pass


# In reply to anything.


class Redirect(Value, frozen=True, tag=60):
    """The request named another epoch, or a bucket that is not held here."""

    view: View


class Declined(Value, frozen=True, tag=61):
    """The coordinator is overloaded, or gave up waiting. A parcel that it was handed may still apply."""


FileRequest = Prepare | Accept | Chosen | Read | HandOver | Poll | Fetch | Lease
NodeRequest = List | Survey | Heartbeat | Watch | Status | Ping
Request = FileRequest | NodeRequest
FileReply = Promise | Voted | Rejected | Snapshot | Handled | News | Slots | Leased
Reply = FileReply | Listed | Surveyed | Unresolved | Report | Pong | Redirect | Declined


def has_slots(reply: Reply) -> bool:
    return isinstance(reply, Slots) and bool(reply.slots)


class Call(Value, frozen=True):
    id: Count
    name: Prefix  # Empty in a `NodeRequest`, whose epoch is the whole view's.
    epoch: Count
    request: Request

    def __post_init__(self) -> None:
        if bool(self.name) == isinstance(self.request, NodeRequest):
            raise ValueError("a request names a file exactly when it is about one")


class Answer(Value, frozen=True):
    id: Count
    reply: Reply


decode_calls = Decoder[list[Call]](Annotated[list[Call], Meta(max_length=limits.FRAME_MESSAGES)])
decode_answers = Decoder[list[Answer]](Annotated[list[Answer], Meta(max_length=limits.FRAME_MESSAGES)])
