"""The requests that a coordinator serves, each followed by its reply.

Every request goes to a coordinator, in a `Call`, and every reply comes back from it, in an `Answer`. Clients, twopc
nodes and other coordinators all call in the same way. The Paxos messages are in `tdfs.paxos.messages`.

Many requests have a field `at_least`. The coordinator answers them only once it has learned that slot. Tags and the
order of fields are the wire format, so a new field goes at the end and has a default.
"""

from typing import Annotated, get_args

from msgspec import Meta, field

from tdfs import limits
from tdfs.cluster.levels import FIRST_LEVEL
from tdfs.cluster.lineage import Lineage, PeerMark
from tdfs.cluster.rights import Revocation
from tdfs.cluster.view import View
from tdfs.codec import Count, Decoder, Value, encode
from tdfs.contents.attrs import Attrs
from tdfs.contents.edits import Edit, Stat, TxId
from tdfs.contents.extents import ChunkId, Extent
from tdfs.contents.leases import Deadline, SecondsLeft
from tdfs.entries import Acquire, Key, KeyUse, LeaseId, LogRequest, Name, Prefix, Results, Seconds, Term, weight
from tdfs.log import FileState, Lock
from tdfs.paxos import Accept, Accepted, Chosen, FastAccept, FastAccepted, Learned, Prepare, Promise, Proposal, Rejected

TxIds = Annotated[tuple[TxId, ...], Meta(max_length=limits.PAGE_ROWS)]
LATEST = 2**62  # A slot beyond every log's end.

# Requests about one file. `Prepare`, `Accept`, `FastAccept` and `Chosen` belong here too. The last gets no reply.


class AcceptReply(Value, frozen=True, tag=10):
    """An acceptor has accepted and synced a value. `results` is what replay will answer if that value is chosen."""

    accepted: Accepted | FastAccepted
    results: tuple[Results, ...]
    busy: bool  # Others are queueing for the file at this coordinator.


class Read(Value, frozen=True, tag=11):
    """Any node asks for a file's state, and perhaps for its contents.

    The caller has the first `offset` bytes of the contents whose `Stat.origin` is `origin`, and wants up to `limit`
    more.
    """

    origin: Count = 0
    offset: Count = 0
    limit: Annotated[int, Meta(ge=0, le=limits.READ_BYTES)] = 0
    at_least: Count = 0  # The coordinator answers only when this slot is learned, and finishes it if need be.
    commits: TxIds = ()  # The reply says which of these transactions the file remembers as committed.
    key: Key = ""  # The reply gives the live use of this append key.


class ReadReply(Value, frozen=True, tag=12):
    """One coordinator's state of a file. Only a majority of these replies shows which state is the latest."""

    slot: Count  # The fields below describe the file after this slot.
    highest: Count  # The highest slot that the coordinator has accepted or learned.
    stat: Stat
    lock: Lock | None
    commits: dict[TxId, tuple[str, ...]]
    offset: Count  # Where `data` starts. It is 0 if the caller's bytes are out of date.
    data: bytes | None  # As much as could be had without reading a chunk, or None if none was asked for.
    use: KeyUse | None = None
    attrs: Attrs = ()
    counter: Count = 0  # As in `FileState`.


class Forward(Value, frozen=True, tag=13):
    """A writer asks a busy file's lead to propose a log request, once the file is free or `patience` has run out."""

    log_request: LogRequest
    patience: Seconds
    waited: Seconds  # How long the caller has waited on earlier attempts. Whoever has waited longest goes first.
    round_trip: Seconds = 0.0  # The caller's own round trip to the group. A lead that is no slower need not give up.

    def __post_init__(self) -> None:
        if sum(map(weight, self.log_request.entries)) > limits.VALUE_BYTES - limits.BATCH_BYTES:
            raise ValueError("the log request does not fit a slot")


class ForwardReply(Value, frozen=True, tag=14):
    """The lead has had the log request chosen, and returns replay's results for it."""

    results: Results
    chosen: Chosen
    busy: bool  # Others want the file too.
    # The contents of a small file that the log request has locked. They save the owner a read, during which the others
    # would wait.
    contents: bytes | None = None


class Poll(Value, frozen=True, tag=15):
    """A listener asks for the versions above `after`. The coordinator holds the request for a while if it has none."""

    after: Count
    with_deltas: bool


class Delta(Value, frozen=True):
    """An `Edit` as a listener gets it. If `data` is None, the listener must read the bytes from that version."""

    stat: Stat
    offset: Count
    length: Count
    data: bytes | None


def delta_of(edit: Edit) -> Delta:
    data = b"".join([extent.data for extent in edit.extents])
    return Delta(edit.stat, edit.offset, edit.length, data if len(data) == edit.length else None)


class PollReply(Value, frozen=True, tag=16):
    """The file's version at this coordinator and, if the listener asked for them, the next changes in order."""

    version: Count
    deltas: list[Delta]


class Fetch(Value, frozen=True, tag=17):
    """A coordinator that is catching up, or an operator's tool, asks for the learned slots that follow `after`."""

    after: Count
    at_least: Count = 0


class Slots(Value, frozen=True, tag=18):
    """One page of the learned slots that follow `after`. Those that are no longer kept are left out."""

    slots: list[Learned]
    highest_learned: Count


class ReadAt(Value, frozen=True, tag=21):
    """A reader asks for bytes of one version, which exists by the slot `at_least`. The reply may be `Gone`."""

    at_least: Count
    version: Count
    offset: Count
    limit: Annotated[int, Meta(ge=0, le=limits.READ_BYTES)]


class ReadAtReply(Value, frozen=True, tag=22):
    """The bytes that were asked for, and the `Stat` of their version."""

    stat: Stat
    data: bytes
    attrs: Attrs = ()  # Only a reply that starts at offset 0 has the version's attributes.


class GetExtents(Value, frozen=True, tag=23):
    """A client, or a coordinator that copies a file, asks for one version's extents between two offsets."""

    at_least: Count
    version: Count
    start: Count
    stop: Count


class ExtentPage(Value, frozen=True, tag=24):
    """The first of the extents that were asked for. The caller asks again from where they stop."""

    extents: list[Extent]


class History(Value, frozen=True, tag=25):
    """A client asks which versions after the version `after` can still be read."""

    at_least: Count
    after: Count


class Versions(Value, frozen=True, tag=26):
    """One page of the versions that follow `after` and can still be read."""

    stats: list[Stat]
    txs: dict[Count, TxId]  # The transaction that made each version, for those that a transaction made.
    bare: bool  # The edit that made the first version is no longer kept, so `txs` says nothing about that version.
    # The attributes of the first version, and of each later one that has changed them.
    attrs: dict[Count, Attrs] = field(default_factory=dict)


class GetSnapshot(Value, frozen=True, tag=27):
    """A coordinator that has missed trimmed slots, or an operator's tool, asks for a snapshot of the log.

    It gets the oldest snapshot that is kept from the slot `at_least` on, or else the latest.
    """

    at_least: Count


class Snapshot(Value, frozen=True, tag=28):
    """A file's replayed state after one slot. Its contents and its append keys are fetched separately."""

    chosen: Chosen
    state: FileState


class GetKeys(Value, frozen=True, tag=29):
    """A coordinator that installs a snapshot, or a backup, asks for a page of the file's append keys."""

    after: tuple[Key, Count]  # The page starts after this key and version of its use.
    at_least: Count


class KeyPage(Value, frozen=True, tag=30):
    """One page of a file's append keys, each with its use."""

    uses: list[tuple[Key, KeyUse]]  # They are sorted. The last page is empty.
    key_horizon: Count


class GetAccepted(Value, frozen=True, tag=37):
    """A member of a bucket's new group, or a recovery, asks for an acceptor's state. This promises nothing."""


class LastAccepted(Value, frozen=True, tag=38):
    """The acceptor's last learned slot, and the proposal that it has accepted for the next one."""

    learned: Chosen
    accepted: Proposal | None


class Settle(Value, frozen=True, tag=39):
    """A reader without the right to write asks a coordinator to write the outcome of the file's transaction.

    This never aborts a live transaction. The reply is `Pong`, or with a `tx`, `Settled`.
    """

    tx: TxId = ""  # The transaction that the caller has met, if it may not look at that transaction's other files.


class Settled(Value, frozen=True, tag=90):
    """If not `done`, the transaction had no outcome at some moment after the request was sent."""

    done: bool


class PutChunk(Value, frozen=True, tag=31):
    """A client uploads a chunk, before it proposes the entry that refers to it. The reply is `Stored`."""

    chunk: ChunkId
    data: Annotated[bytes, Meta(max_length=limits.CHUNK_BYTES)]


class RenewPins(Value, frozen=True, tag=32):
    """A client or a copying coordinator keeps some chunks, and a version, from being collected for a while.

    With a `source`, the coordinator fetches the chunks that it lacks from the group of that file. The reply is `Stored`
    or `Gone`.
    """

    chunks: Annotated[tuple[ChunkId, ...], Meta(max_length=limits.PAGE_ROWS)]
    version: Count | None = None
    source: Name | None = None


class Stored(Value, frozen=True, tag=33):
    """The chunks are synced to this coordinator's disk, and pinned."""


class GetChunk(Value, frozen=True, tag=34):
    """A reader, or a coordinator that lacks a chunk, asks for it. The reply is `Chunk` or `Gone`."""

    chunk: ChunkId


class Chunk(Value, frozen=True, tag=35):
    """The bytes of a chunk, which the caller can check against its id."""

    data: bytes


class Gone(Value, frozen=True, tag=36):
    """This coordinator does not keep the version, the changes or the chunk. Another one may."""


class CheckOwner(Value, frozen=True, tag=19):
    """A resolver asks whether the owner of a transaction has stopped sending heartbeats."""

    tx: TxId


class OwnerStatus(Value, frozen=True, tag=20):
    """Whether the transaction's lock has expired, in this coordinator's opinion."""

    expired: bool


class AwaitLock(Value, frozen=True, tag=70):
    """A waiter asks whether a lock is its own yet. The coordinator holds the request for a while if it is not."""

    lease: LeaseId
    at_least: Count  # A slot by which the lease had joined the queue.


class LockStatus(Value, frozen=True, tag=71):
    """A waiter that has no token and is not `waiting` has lost its place."""

    token: Count
    waiting: bool


class GetQueue(Value, frozen=True, tag=72):
    """`tdfs locks` asks who holds a lock, and who waits for it."""

    at_least: Count


class Queue(Value, frozen=True, tag=73):
    """The holder of a lock with its value, if that is short, and the waiters in order."""

    stat: Stat
    holder: Term | None
    value: bytes
    waiters: tuple[Acquire, ...]


# Requests about the whole coordinator.


class Position(Value, frozen=True):
    """A moment in one coordinator's history."""

    life: TxId  # This and `count` name a point in its feed of changes, as in `PollPrefix`.
    count: Count
    runs: Count  # The number of the last run of slots that it had checkpointed.
    highest_version: Count  # The highest version of any file that it had checkpointed, including deleted files.


class List(Value, frozen=True, tag=40):
    """A client, or a recovery, asks for a page of the files here whose names start with `prefix` and follow `after`."""

    prefix: Prefix
    after: Prefix
    as_is: bool = False  # The reply will count toward no majority, so it need not wait for a sealed epoch's successor.
    # The first release ignores the rest, and sends every row. It never has the marker of a directory.
    live: bool = False  # Leave out the names that are deleted and have no write under way.
    directories: bool = False  # Include the markers of directories.
    one_level: bool = False  # Send only the first name of each subdirectory.
    limit: Annotated[int, Meta(ge=1)] = 2**31  # The most rows to send, if that is less than a page.
    # With `live`, send the deleted names too if they are few, and otherwise those that are not checkpointed yet.
    recent: bool = False
    # With `recent`, send the deleted names that have changed since then, or have append keys. The reply may be `Gone`.
    since: Position | None = None
    reserved: bool = False  # Include the files that tdfs keeps for itself. Only nodes and admins may ask for them.


class ListedFile(Value, frozen=True):
    """One file in a `ListReply`. `slot` and `highest` are as in `ReadReply`."""

    name: str
    slot: Count
    highest: Count
    voted: bool  # A transaction has voted in the file, so `stat` may be out of date.
    stat: Stat
    attrs: Attrs = ()

    @property
    def live(self) -> bool:
        """Whether the file exists here, or a write that is under way may make it exist."""
        return self.stat.exists or self.voted or self.highest > self.slot


class ListReply(Value, frozen=True, tag=41):
    """One page of files, in reply to `List` or `ListMoving`."""

    rows: list[ListedFile]  # They are in name order.
    more: bool
    partial: bool = False  # Deleted names may have been left out.
    position: Position | None = None  # The moment that the rows describe, if the request was `recent`.


class ListPast(Value, frozen=True, tag=63):
    """A listener or a backup asks which versions files had when the run `runs` was the last.

    It is sent only to a coordinator that has given a `Position`.
    """

    prefix: Prefix
    after: Prefix
    runs: Count
    limit: Annotated[int, Meta(ge=1)]
    reserved: bool = False  # As in `List`.


class PastVersions(Value, frozen=True, tag=64):
    """One page of names, each with the version that was checkpointed then, or None if that is no longer known."""

    versions: dict[str, Count | None]
    more: bool
    lost: frozenset[Count]  # The buckets of which it has dropped files since then. It can say nothing of those.


class PollPrefix(Value, frozen=True, tag=51):
    """A listener to a prefix asks which of its files have changed, and waits a while if none has.

    `life` and `count` come from the previous reply, and name a point in this coordinator's feed of changes.
    """

    prefix: Prefix
    life: TxId
    count: Count


class PollPrefixReply(Value, frozen=True, tag=52):
    """The files that have changed, each with its version, and the point from which to ask next."""

    life: str  # It changes when the coordinator restarts.
    count: Count
    # None means that the caller's point is no longer known, so it must list the files.
    versions: dict[str, Count] | None


class ListUnsettled(Value, frozen=True, tag=74):
    """A snapshot listing asks which names under a prefix have changed since a point in the feed, or may be changing."""

    prefix: Prefix
    life: TxId
    count: Count


class UnsettledNames(Value, frozen=True, tag=75):
    """Those names, and the point from which to ask next. None means that the caller's point is no longer known."""

    life: str
    count: Count
    names: list[str] | None


class PauseWrites(Value, frozen=True, tag=76):
    """A snapshot listing has other clients' writes under a prefix held up for a moment. The reply is `Pong`."""

    prefix: Prefix
    seconds: Seconds  # Zero ends the caller's pause.


class Renewal(Value, frozen=True):
    secret: Annotated[bytes, Meta(max_length=32)]  # See `lease_id`.
    ttl: Seconds  # Zero ends the lease.


class RenewLeases(Value, frozen=True, tag=77):
    """A client renews or ends some of its leases. The reply is `Pong`, and like any reply it waits for the disk."""

    serial: Count
    renewals: Annotated[tuple[Renewal, ...], Meta(max_length=limits.PAGE_ROWS)]


class CheckLeases(Value, frozen=True, tag=78):
    """A coordinator that finds leases run out asks its peers whether they have heard later renewals."""

    leases: Annotated[tuple[LeaseId, ...], Meta(max_length=limits.PAGE_ROWS)]


class LeasesLeft(Value, frozen=True, tag=79):
    """For each of those leases, the time until its last renewal here runs out."""

    seconds: list[SecondsLeft]


class ListDeadlines(Value, frozen=True, tag=80):
    """A coordinator that has restarted, or takes over buckets, asks a peer for a page of its leases' deadlines."""

    after: tuple[LeaseId, Prefix]  # The page starts after this lease and name.


class DeadlinePage(Value, frozen=True, tag=81):
    """One page of deadlines, and the place from which to ask next if there may be more."""

    deadlines: list[Deadline]
    end: tuple[LeaseId, Prefix] | None


class ListChanges(Value, frozen=True, tag=42):
    """For anti-entropy, a coordinator asks a peer which of the files that both hold have changed.

    `store_id` is the caller's, and `seqno` is the peer's sequence number from the previous reply. If `patient` is set,
    the peer waits a while for a change.
    """

    store_id: TxId
    seqno: Count
    patient: bool


class ChangedFiles(Value, frozen=True, tag=43):
    """One page of changed files, each with its learned slot, and the sequence number from which to ask next."""

    seqno: Count
    slots: dict[Name, Count]
    more: bool


class ListMoving(Value, frozen=True, tag=53):
    """During a hand-off, a member of the new group asks a sealed member of the old one for the moving files.

    The `ListReply` has those that hold an accepted value, or have changed after the sequence number `seqno`.
    """

    seqno: Count
    after: Prefix


class AwaitHandoff(Value, frozen=True, tag=54):
    """A coordinator waits a while for a member of the new group to finish its hand-off.

    The reply is `Pong` if that member has finished, and otherwise `Declined`.
    """


class GetProgress(Value, frozen=True, tag=55):
    """The coordinator that plans a move asks how far a peer has caught up.

    Any node may also send it just to be redirected to a later view.
    """


class ProgressReply(Value, frozen=True, tag=56):
    """The reply to `GetProgress`."""

    caught_up: list[str]  # The stores that this one has caught up with, in all the buckets that it holds or will hold.
    level: Count = FIRST_LEVEL  # The level of its view.


class GetView(Value, frozen=True, tag=57):
    """Any node waits a while for a later view than its own, which comes as a `Redirect`."""


class Announce(Value, frozen=True, tag=58):
    """A node tells a coordinator of a view that is chosen. It gets no reply."""

    view: View


class PinHistory(Value, frozen=True, tag=59):
    """A backup keeps the history that is made from now on from being trimmed. It must renew this pin."""

    id: TxId


class Vouch(Value, frozen=True, tag=91):
    """A coordinator asks a peer which of these chunks a scope may name. The scope may read the file `name`."""

    scope: TxId
    name: Name
    chunks: Annotated[tuple[ChunkId, ...], Meta(max_length=limits.PAGE_ROWS)]


class Vouched(Value, frozen=True, tag=92):
    """The chunks that the scope has uploaded here, or that the file refers to here."""

    chunks: tuple[ChunkId, ...]


class Revoke(Value, frozen=True, tag=93):
    """An operator's tool, or a peer, tells a coordinator of revoked certificates. With none, it only asks."""

    revocations: tuple[Revocation, ...]


class Revoked(Value, frozen=True, tag=94):
    """All the revocations that the coordinator has synced, and the serial of its own certificate."""

    revocations: tuple[Revocation, ...]
    own_serial: str


class Heartbeat(Value, frozen=True, tag=44):
    """A client says that it still owns these transactions, which keeps their locks alive. It gets no reply."""

    txs: TxIds


class GetUnresolved(Value, frozen=True, tag=45):
    """A twopc node waits a while for files whose transaction needs a resolver."""

    warnings: tuple[str, ...] = ()  # The twopc node's warnings. It has no port at which `status` could ask.


class Unresolved(Value, frozen=True, tag=46):
    """The files that the twopc node should resolve."""

    names: list[str]


class Status(Value, frozen=True, tag=47):
    """An operator's tool asks for a coordinator's report."""


class OpenTransaction(Value, frozen=True):
    """A transaction that holds files here."""

    tx: TxId
    owner: str  # It is empty until the owner's first heartbeat.
    age: float
    files: list[str]  # Only the first few are listed.


class StatusReply(Value, frozen=True, tag=48):
    """A coordinator's report on itself, from which `tdfs status` is made."""

    twopc: list[str]  # The names of the twopc nodes that listen to it.
    files: Count  # How many of the files that it holds exist. The first release counted deleted ones too.
    locks: Count
    lag: float  # For how many seconds it has been catching up.
    used_bytes: Count
    free_bytes: Count
    copied: Count  # This grows while it copies from its peers.
    transactions: list[OpenTransaction]  # Only the oldest few are listed.
    warnings: tuple[str, ...] = ()  # What an operator should see to, each as a sentence about this coordinator.
    twopc_warnings: tuple[tuple[str, str], ...] = ()  # The name of a twopc node, and one of its warnings.
    in_touch: tuple[str, ...] = ()  # The stores that still answer it, however slowly.
    stalling: tuple[str, ...] = ()  # Those of `in_touch` whose recent answers took a second or more.
    version: str = ""  # The release that it runs. The first release does not say.
    level: Count = FIRST_LEVEL  # The newest level that it understands.
    cluster_level: Count = FIRST_LEVEL  # The level of the view that it has synced.
    twopc_versions: dict[str, str] = field(default_factory=dict)
    leased: Count = 0  # How many of its files have a lease or a ttl. A lock that is held is one of them.


class Ping(Value, frozen=True, tag=49):
    """Any node measures a round trip. A coordinator also uses it to report how far its store has come."""

    lineage: Lineage | None = None  # A coordinator sends its own, for its peer to keep as a high-water mark.
    # The calling coordinator's stall, as in `Pong`. A coordinator that is too slow to be reached may still call out.
    stall: float = 0.0


class Pong(Value, frozen=True, tag=50):
    """The reply to `Ping`. It also says "done" to a request that has nothing else to return."""

    # The coordinator's longest recent stall. A ping needs no sync, so its own round trip would not show how long an
    # accept takes.
    stall: float = 0.0
    mark: PeerMark | None = None  # Its high-water mark for the store whose lineage came with the ping.
    full: bool = False  # Its disk takes no new data.


# Replies that any request may get.


class Redirect(Value, frozen=True, tag=60):
    """The request named another epoch, or a bucket that is not held here. This is the coordinator's view."""

    number: Count
    view: bytes  # It stays encoded, because `number` shows most callers that they have it already.


class Denied(Value, frozen=True, tag=62):
    """The caller's certificate does not allow the request, or the caller's release is too old for it."""


class Declined(Value, frozen=True, tag=61):
    """The coordinator is overloaded, or gave up waiting. A log request that was forwarded to it may still apply."""

    full: bool = False  # It has no space for the request.


Proposing = Prepare | Accept | FastAccept | Forward
# The reply to a `Fact` is true whichever coordinator gives it, and whatever the group is now. The replies to other
# requests count only from a member of the group.
Fact = Fetch | GetSnapshot | GetKeys | GetAccepted | ReadAt | GetExtents | History | GetChunk | RenewPins | Chosen
FileRequest = Proposing | Fact | Read | Poll | CheckOwner | PutChunk | Settle | AwaitLock | GetQueue
MoveRequest = ListChanges | ListMoving | AwaitHandoff | GetProgress
LeaseRequest = RenewLeases | CheckLeases | ListDeadlines
NodeRequest = (
    MoveRequest
    | LeaseRequest
    | List
    | ListUnsettled
    | PauseWrites
    | ListPast
    | PollPrefix
    | Heartbeat
    | GetUnresolved
    | Status
    | Ping
    | GetView
    | Announce
    | PinHistory
    | Vouch
    | Revoke
)
Request = FileRequest | NodeRequest
LogReply = Promise | AcceptReply | Rejected | ForwardReply | Slots | Snapshot | KeyPage | LastAccepted | OwnerStatus
ReadingReply = ReadReply | ReadAtReply | ExtentPage | Versions | PollReply | UnsettledNames
LeaseReply = LockStatus | Queue | LeasesLeft | DeadlinePage
NodeReply = ListReply | PastVersions | PollPrefixReply | ChangedFiles | ProgressReply | Unresolved | StatusReply | Pong
RightsReply = Settled | Vouched | Revoked
Reply = (
    LogReply
    | ReadingReply
    | LeaseReply
    | RightsReply
    | Stored
    | Chunk
    | Gone
    | NodeReply
    | Redirect
    | Denied
    | Declined
)

# The `kind` label of a request in the metrics is the name of its class, or the name that it had when first released.
_RELEASED_NAMES: dict[type, str] = {
    AwaitHandoff: "Merge",
    CheckOwner: "Lease",
    Forward: "HandOver",
    GetAccepted: "Recall",
    GetExtents: "MapAt",
    GetProgress: "Progress",
    GetSnapshot: "GetImage",
    GetUnresolved: "Watch",
    ListChanges: "Survey",
    ListMoving: "Inventory",
    PinHistory: "Pin",
    PollPrefix: "Scan",
    RenewPins: "Hold",
}
METRIC_LABELS: dict[type, str] = {kind: _RELEASED_NAMES.get(kind, kind.__name__) for kind in get_args(Request)}

_ABOUT_A_NODE = frozenset(get_args(NodeRequest))


class Call(Value, frozen=True):
    """The envelope of a request. A frame from a caller is an array of these."""

    id: Count
    name: Prefix  # It is empty in a `NodeRequest`, whose `epoch` is the number of the caller's view.
    epoch: Count
    request: Request

    def __post_init__(self) -> None:
        request = self.request
        if bool(self.name) == (type(request) in _ABOUT_A_NODE):
            raise ValueError("a request names a file exactly when it is about one")
        if type(request) is Accept:
            epoch = request.proposal.ballot.epoch
        else:
            epoch = request.ballot.epoch if isinstance(request, (Prepare, FastAccept)) else self.epoch
        if epoch != self.epoch:
            raise ValueError("a ballot belongs to the epoch in which it is used")


def encode_call(id: int, name: str, epoch: int, request: Request) -> bytes:
    """Encode a `Call` without building one. Its checks are for the receiver, and would slow every round."""
    return encode((id, name, epoch, request))


class Answer(Value, frozen=True):
    """The envelope of a reply, with the id of its `Call`. Answers may come in any order."""

    id: Count
    reply: Reply


decode_calls = Decoder[list[Call]](Annotated[list[Call], Meta(max_length=limits.FRAME_MESSAGES)])
decode_answers = Decoder[list[Answer]](Annotated[list[Answer], Meta(max_length=limits.FRAME_MESSAGES)])
