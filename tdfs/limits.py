"""Every limit and timeout, each with the reason for its value."""

from dataclasses import dataclass, field, fields, replace

KIB = 1024
MIB = 1024 * KIB

# Limits that a caller can run into.
NAME_BYTES = 1024  # This is longer than any real path, and short enough to send with every request.
KEY_BYTES = 256  # An append's key has room for any id, and a million keys still take little disk.
ATTRS_BYTES = 8 * KIB  # A file's attributes come with every read of it, and a page of a listing has many files.
FILE_BYTES = 2**50  # Offsets stay exact wherever they are taken for floats, as in JSON.
WRITE_EXTENTS = 150_000  # A write travels in one entry. This many full chunks make 146 GiB.
WRITE_BYTES = 10 * MIB  # The size of that entry. A transaction's writes to one file may keep half as much inline.
GET_BYTES = 4 * 1024 * MIB  # The most that a call returns as one value. More should be streamed.
CHANGE_BYTES = 8 * MIB  # A listener is told of a larger change without its bytes.
TRANSACTION_FILES = 10_000  # The first file's vote must list them all.
CONCAT_SOURCES = TRANSACTION_FILES  # A concatenation locks each of its sources.
RENAMED_NAMES = TRANSACTION_FILES // 2  # The rename of a directory locks the old and the new form of each name.
VOTE_FILES = TRANSACTION_FILES + 3  # A concatenation also locks its target, and a directory's rename its two names.
TRANSACTION_WRITES = 10_000  # A transaction's writes to one file must all fit that file's vote.
LONGEST_TTL = 10**9  # Seconds. A file that is wanted for more than these 31 years needs no lease.
LOCK_WAITERS = 1000  # A lock's waiters are part of its file's state, which is rewritten at each checkpoint.
LOCK_VALUE_BYTES = 1 * KIB  # That state holds the value of each waiter.
SCOPE_PREFIXES = 100  # Each message of a certificate is checked against all its prefixes.
SCOPE_BYTES = 16 * KIB  # Even if every byte of those prefixes is escaped, the certificate fits a TLS handshake.
REVOCATIONS = 10_000  # They are kept for ever, and all travel in one message.

# Limits on what a node accepts.
LATEST_TIME = 2**37  # A restricted client's `modified` lies before the year 6325, which any tool can show as a date.
SCOPE_PAUSES = 64  # The prefixes that one team may have paused at once. Every write is checked against each.
# A vote fits the most writes with their keys and inline bytes, or one largest write and the most file names.
VOTE_BYTES = 21 * MIB - 64 * KIB
VALUE_BYTES = 22 * MIB  # A slot's value fits the largest vote and the rest of its batch.
FRAME_BYTES = VALUE_BYTES + 2 * MIB  # Whatever was accepted must fit every message that repeats it.
STATE_BYTES = VALUE_BYTES  # No client with prefixes makes a file's state larger, so that its snapshot fits a frame.
RESULT_BYTES = 300  # No result is larger, apart from a file's attributes.
HANDSHAKE_BYTES = 4 * KIB  # A caller gets no large buffer before it has been welcomed.
FRAME_MESSAGES = 1024  # A frame is handled without a pause, so it must be short work.
CONNECTIONS = 4096  # Each connection costs two tasks and a file descriptor.
HANDSHAKING_CONNECTIONS = 1024  # These come on top. A real caller is quick, so the oldest is dropped first.
HANDSHAKE_GRACE = 0.25  # Seconds before a handshake may be dropped, so that a crowd of real callers is served.
OWN_DESCRIPTORS = 96  # Kept for the store, 40 threads and the metrics port, but at most half of the limit.
SPARE_CONNECTIONS = 8  # Clients leave this many for handshakes, and as many for twopc nodes and `status`.
PARKED_REQUESTS = 20_000  # The most that may wait on one connection, as listeners and queued writers do.
PARKED_REQUEST_BYTES = 4 * KIB  # This is about what the task of a parked request costs.
PARKED_BYTES = 256 * MIB  # The parked requests of all connections may hold this much memory.
SEND_BUFFER_BYTES = 8 * MIB  # A peer that is this far behind is sent only what somebody waits for.
BUFFER_BYTES = 128 * MIB  # All connections together may hold this much in partial frames and unsent replies.
FREE_BUFFER_BYTES = 16 * KIB  # A connection may always hold this much, so small calls pass when large ones cannot.

# The sizes into which work is cut.
BUCKETS = 1024  # They spread evenly over a hundred coordinators, and the whole table takes a few KiB.
BATCH_BYTES = 1 * MIB  # Beyond this, a larger batch saves nothing and delays what is behind it.
BATCH_ENTRIES = 1024  # The results of a batch are remembered, and so are rewritten with the file's row.
# A repeat gets all the results of its original, however few entries it has itself. Those may take 260 KiB, and the
# results of a whole batch must fit a frame.
BATCH_REQUESTS = 64
FAST_BYTES = 68 * KIB  # A fast round may have to be repeated, so it carries no more than the largest inline write.
PAGE_BYTES = 1 * MIB  # One reply or stored row holds this much history. A single item of any size always fits.
CHUNK_BYTES = 1 * MIB  # A chunk's sync costs little beside its bytes, and a request behind it does not wait long.
INLINE_BYTES = 64 * KIB  # Up to this size, bytes in the entry cost less than a chunk's round trip and syncs.
TRANSACTION_INLINE_BYTES = 32 * MIB  # Votes stay in memory, so beyond this even small writes go as chunks.
READ_BYTES = CHUNK_BYTES  # One reply carries at most this much of a file's contents.
BLOCK_BYTES = 16 * KIB  # A read of up to this size from a chunk checks only the one or two blocks that it touches.
LOCKED_BYTES = 4 * KIB  # A lead sends contents up to this size along with a lock, to save the owner a read.
ROW_BYTES = 1 * KIB  # Contents up to this size lie in the file's own row. Every cached replica may hold as much.
PIECE_BYTES = 16 * KIB  # Appends join a file's last row until it is this large. Each checkpoint rewrites it.
SLICE_BYTES = 260 * KIB  # A large frame moves in slices, which show that a slow link is alive. A chunk takes four.
PAGE_ROWS = 1000  # One reply lists at most this many names, changes or slots.
FIRST_PAGE_ROWS = 100  # A listing starts with a short page, since many callers want only its first few names.
FEW_DELETED = 32  # A listener or a backup reads fewer deleted names than this sooner than it could ask about one.
SLOW_SYNC = 0.005  # Seconds. A commit that is expected to take longer first waits for more records to join it.
COMMIT_DELAY = 1 / 16  # It waits for this fraction of its expected time. `tdfs.store.pacing` explains why.
CHECKPOINT_WORK = 400  # One commit of a checkpoint moves this many slots. No request is served meanwhile.
HURRIED_WORK = 5000  # It moves up to this many more to outrun writers to many files, which takes about 50 ms.
CHECKPOINT_BYTES = 8 * MIB  # The journal that a restart replays stays about this small.
MANY_COMMITS = 16  # A file that remembers more commits than this has several transactions a second.
ROUNDS_AT_ONCE = 256  # One node's rounds with one group. This many fill a commit, and delay others little.
FILES_IN_FLIGHT = 512  # A transaction or a listing works on this many at once. Each gets the whole timeout.
FEW_FILES = 64  # The owner of a transaction with more files writes the outcome itself before it returns.
BACKGROUND_TASKS_AT_ONCE = 64  # This applies to each kind, such as resolving, so that callers are still served.
OPTIMISTIC_ATTEMPTS = 3  # After losing this many conflicts, `transact` takes locks, so that it cannot starve.
SNAPSHOT_ATTEMPTS = 3  # A snapshot whose files have changed this many times holds up their writers, if it may.
START_OVERS = 2  # After starting over this often, a transaction waits for each of its files in turn.
CATCH_UP_FILES = 64  # A coordinator copies, or garbage-collects, this many files at once.
STEP_ROWS = 200  # One step of background work handles this many rows. No request is served meanwhile.
ANSWERS_AT_ONCE = 32  # After this many replies a link yields, so that the next requests go out and both ends stay busy.
GATHERED_MESSAGES = 16  # A link holds back no frame that has this many calls. They share a sync well enough.
BULK_FAILURES = 64  # A call on many files gives up after so many have timed out. The cluster is then likely down.
FILES_AT_ONCE = 16  # A directory is transferred this many files at a time. Each may hold a few chunks in memory.
SMALL_FILES_AT_ONCE = 128  # Files without chunks take little memory, and this many of them share each sync.
CHUNKS_AT_ONCE = 3  # This many chunks of one transfer keep the network and the disks busy together.
CLIENT_CHUNKS = 6  # All of a client's transfers share this many chunks in flight, which fit SEND_BUFFER_BYTES.
NODE_CHUNKS = 24  # A coordinator holds this many chunks in memory for requests, and declines more.

# Limits on what stays in memory.
CLIENT_CACHE_BYTES = 64 * MIB
CACHED_FILE_BYTES = 8 * MIB  # A larger file would push out too many others.
KEPT_CHANGES = 10_000  # A listener to a prefix that misses more than these lists its files again.
KEPT_BALLOTS = 20_000  # A node keeps its ballot for this many files, and so writes them in one round trip.
KEPT_REPLICAS = 20_000  # A coordinator caches this many idle files, and serves them without a query.
KEPT_CHUNK_CHECKSUMS = 10_000  # A coordinator keeps the block checksums of this many chunks, in about 5 MiB.
KEPT_KEY_GAPS = 20_000  # It remembers where this many new append keys belong, which covers one checkpoint.
YOUNG_OBJECTS = 10_000  # The cycle collector runs after this many allocations, more than a frame of requests makes.
KEPT_WORKERS = 256  # A blocking or asyncio client keeps this many idle tasks for its next calls.
UNSAVED_SEQNOS = 2000  # After a restart, anti-entropy and trimming may each look at this many rows again.
KEPT_INCARNATIONS = 16  # A peer that has missed more of a store's starts cannot tell whether it was rolled back.
KEPT_VERDICTS = 10_000  # A resolver remembers what it has found out about this many transactions.
KEPT_BACKUPS = 64  # A coordinator remembers this many backups of the first release. Few run at once.
KEPT_LEASED_NAMES = 10_000  # A lease's holder deletes this many files itself, and leaves any more to the coordinators.
KEPT_SENDERS = 32  # A file that remembers fewer senders is not worth a slot to forget them.

# TLS, and the metrics port.
REFUSAL_SILENCE = 600.0  # Seconds before one cause is logged again. Callers retry ten times a second.
CERTIFICATE_NOTICE = 30 * 24 * 3600.0  # Seconds of warning before one expires: longer than a holiday.
CERTIFICATE_CHECK = 1.0  # Seconds between a node's looks at its file. Whoever renews it is waiting to see the effect.
HTTP_CALLERS = 64  # A real caller of the metrics port is quick, so the oldest is dropped first.
HTTP_SHARE = 32  # Those callers get at most one in this many file descriptors.
HTTP_REQUEST_BYTES = 16 * KIB  # This is room for any scraper's headers.
HTTP_SECONDS = 10.0  # A whole exchange may take this long. A scraper gives up by then.
STUCK_SECONDS = 3.0  # No step of a healthy node takes this long.

# The S3 gateway. The first group is what S3 itself allows.
S3_KEY_BYTES = 1024
S3_METADATA_BYTES = 2 * KIB  # The names and values of an object's user metadata.
S3_TAGS = 10
S3_TAG_KEY_CHARACTERS = 128
S3_TAG_VALUE_CHARACTERS = 256
S3_PAGE_KEYS = 1000  # One listing returns this many keys or parts, and one batch deletes this many objects.
S3_PARTS = 10_000
S3_SMALLEST_PART = 5 * MIB  # Only an upload's last part may be smaller.
S3_CLOCK_SKEW = 15 * 60.0  # Seconds between the time in a signature and the gateway's clock.
S3_PRESIGNED_SECONDS = 7 * 24 * 3600  # The longest life of a presigned URL with a signature of version 4.

S3_OBJECT_BYTES = 128 * 1024 * MIB  # One write makes an object, even of 10,000 parts that each end in a short chunk.
S3_BUCKET_BYTES = 255  # A longer directory is no bucket. Its name must leave room for an escaped key.
S3_HEAD_BYTES = 32 * KIB  # A request's line and headers. This fits the longest key and its source, both escaped.
S3_HEADERS = 512  # The limit on user metadata leaves room for a few hundred.
S3_XML_BYTES = 8 * MIB  # This fits a batch of the longest keys with every byte escaped, or the most parts.
S3_XML_DEPTH = 8  # No request that is served goes deeper than four.
S3_XML_ELEMENTS = 8 * S3_PARTS  # A part has at most four, and each takes memory however short it is.
S3_CONNECTIONS = 1024  # Each costs a task and a file descriptor, and may hold a request's head and a small body.
S3_TRANSFERS = 64  # The bodies above `INLINE_BYTES` that move at once. Each holds up to about 6 MiB of chunks.
S3_HEAD_SECONDS = 10.0  # From a request's first byte, or from the connection, until its last header.
S3_IDLE_SECONDS = 75.0  # Between two requests. A load balancer's default is 60, and it should be the one to close.
S3_STALL_SECONDS = 20.0  # A sender may fall this far behind the slowest rate.
S3_SLOWEST_RATE = 1 * KIB  # Bytes a second. Any real link is faster.
S3_SEND_BYTES = 256 * KIB  # A response leaves in slices of this size,
S3_SEND_SECONDS = 60.0  # and its reader has this long to take each.
S3_LINGER_SECONDS = (
    2.0  # After an early refusal, the rest of the body is read for this long, so that the answer arrives.
)
S3_KEY_CACHE_SECONDS = 1.0  # A deleted access key works for at most this long.
S3_UPLOAD_SECONDS = 7 * 24 * 3600.0  # An unfinished multipart upload is kept this long, unless the operator says.
S3_SWEEP_SECONDS = 24 * 3600.0  # The time between two searches for the part lists of objects that are gone.
S3_SLOW_COPY_BYTES = 256 * MIB  # A copy of this size may outlast a client's patience, which is often a minute.
S3_SLOW_COPY_SECONDS = 20.0  # After this long, such a copy sends a space now and then.

# The store.
OLDEST_SQLITE = (3, 34, 0)  # RHEL 9 ships it, and CI runs on it. No statement may need a later one.
MIGRATION_BYTES = 128 * KIB  # One commit of a migration writes about this much, which fits a small disk's reserve.
MIGRATION_REPORT = 1.0  # Seconds between two lines of the log about a migration's progress.

# The disk.
# This share of a volume takes no new data. Even of 100 MiB, it holds the largest batch and its checkpoint.
RESERVE_SHARE = 1 / 6
RESERVE_BYTES = 128 * MIB  # The reserve is never larger than this, which holds two full journals and their checkpoints.
LOW_SHARE = 0.1  # The operator is warned when this share of a volume is left,
LOW_BYTES = 10 * 1024 * MIB  # but not while more than this is left.
AMPLE_BYTES = 2048 * MIB  # With more free space there is no ballast. A disk seldom fills this much between two checks.
VALUE_COPIES = 7  # An entry's bytes are written once to the journal, and thrice each to the tables and the WAL.
SMALL_VALUE_BYTES = 1 * KIB  # A value up to this size costs about as much as a delete, so a proposer can insist on it.
SLOW_DISK = 0.25  # Seconds for a sync. A healthy disk takes a tenth of that, even if it spins.
# This many slow syncs in a row show that a disk is slow, and as many fast ones that it has recovered.
CONSECUTIVE_SYNCS = 4
STALLED_DISK = 1.5  # A single sync that takes this many seconds also shows that the disk is slow.
STALLING_PEER = 1.0  # Seconds for a round trip. Such a coordinator may be alive and still give `status` no report.

# The command line.
MIRROR_RETRY = 2.0  # Seconds. A mirror is not told when an obstacle is gone or its disk has room, so it polls.
SHOWN_TRANSACTIONS = 100  # `status` shows this many of each coordinator's open transactions.
SHOWN_FILES = 8  # `status` shows this many files of each transaction.
HEALTHY_LAG = 30.0  # Seconds of catching up. A busy coordinator is always a moment behind.
PRINT_BYTES = 64 * KIB  # A shell command gathers this much output before it prints, or waits for its turn.
SCRIPT_LINES = 2 * BATCH_ENTRIES  # The shell reads this far ahead, enough to fill a batch while another runs.
SCRIPT_LINE_BYTES = 8 * WRITE_BYTES  # A line must fit the largest write with every byte escaped.
COMPLETION_WAIT = 1.0  # A key press should not hang on the cluster.
LOCAL_START = 60.0  # A busy machine starts many interpreters slowly.
LOCAL_STOP = 5.0  # After this long a node is killed, which loses nothing.
LOCAL_PORT_WAIT = 1.0  # The nodes of a run that was just killed may still be on their way out.

# The mount.
PART_BYTES = 255  # No longer part of a name is created, since programs have buffers of this size.
LINK_BYTES = 4 * KIB  # The kernel takes only a shorter target for a symbolic link.
UNSAVED_BYTES = 64 * 1024 * MIB  # A save is one write. Its chunks and ranges must fit the extents that it may have.
SAVED_RANGES = 5000  # A save joins its closest ranges down to this many. Each adds rows to one checkpoint's commit.
MOUNT_STALENESS = 1.0  # Seconds for which an attribute or a listing may be served again, counted from the request.
MOUNT_REQUEST_BYTES = 1 * MIB  # One read or write from the kernel holds at most this much, which is its own limit.
MOUNT_BACKGROUND_REQUESTS = 64  # The kernel's reads ahead, write-backs and releases that may be under way together.
MOUNT_HEAD_BYTES = 128 * KIB  # A file up to this size is fetched by its `open`, and is in memory until its `close`.
SEQUENTIAL_BYTES = 256 * KIB  # After this much in a row a reader gets whole chunks. The kernel asks for half at a time.
READ_AHEAD_CHUNKS = 32  # All the readers of a mount together hold this many chunks in memory.
READ_AHEAD_IDLE = 1.0  # Seconds after which an unread chunk gives way to those of another reader.
OUTAGE_CHECK = 0.1  # Seconds between two looks at whether the calls under way can still reach a majority.
OUTAGE_GRACE = 1.0  # Seconds without a majority before a signal ends a call. A slow sync is no outage.
KERNEL_RETRY = 0.1  # Seconds. A thread that asks again so soon after a timeout is still in the same system call.
SHARED_LOCK_POLL = 0.05  # Seconds between an exclusive `flock`'s looks at the shared locks that it waits for.
OWN_DESCRIPTORS_CHECKED = 64  # A `close` looks for copies of its descriptor among this many. Shells use the lowest.
DESCRIPTOR_CHECK = 1.0  # Seconds after which it gives that up, and saves.

# Defaults that a cluster or a caller can change, and the life of a lock.
RETENTION = 3600.0  # This is time enough to notice a bad write and read what it replaced.
RETAINED_VERSIONS = 1000  # This bounds the history that a busy file keeps.
HEAL_AFTER = 600.0  # This is longer than a reboot or an upgrade, for which moving buckets would be wasted work.
RESTORE_GAP = 10**9  # Versions. No file gains so many between a backup and the loss of its cluster.
DEFAULT_TIMEOUT = 10.0
LOCK_TIMEOUT = 5.0  # This is long enough for a busy owner to be heard, and short enough to wait out.
LOCK_MAX_AGE = 3600.0  # This is long enough for a person who types a transaction at the shell.
HEARTBEATS = 5  # An owner sends this many heartbeats in each lock timeout, so that a few may be lost.
LEASE_TTL = 10.0  # This outlasts a restart of the whole cluster, and is short enough to wait out.
RENEWALS = 3  # A lease is renewed at least this many times in each `ttl`.
CLOCK_DRIFT = 0.01  # A holder counts its lease as lost this much early, in case a coordinator's clock runs fast.
COMMAND_GRACE_SHARE = 0.1  # The command of `tdfs lock` has this share of the `ttl` between SIGTERM and SIGKILL.
LONGEST_COMMAND_GRACE = 10.0  # The grace is never longer, since the waiters wait for it too.


def _wait(least: float, *, round_trips: float) -> float:
    """Declare a wait of `least` seconds, or of so many `round_trips` if that is longer."""
    return field(default=least, metadata={"round_trips": round_trips})


@dataclass(frozen=True, slots=True)
class Timing:
    """When to retry and when to give up, in seconds. No promise depends on these.

    The defaults suit a fast cluster. For a wait that follows the round trips, ask the `Group` or `Link` concerned.
    """

    # Measuring.
    pace_span: float = 2.0  # A slow round trip counts for one or two of these. Checkpoints come more often.
    pace_recheck: float = 0.5  # A long wait is worked out again this often, in case its cause is over.
    slowest: float = 4.0  # A longer round trip is an outage, and says nothing about the next one.

    # Connections.
    dial: float = 2.0  # The time to connect and shake hands. It doubles after an attempt that ran out of time.
    longest_dial: float = 8.0  # The doubling stops here.
    redial: float = 0.1  # The pause between attempts to connect, while somebody needs the node.
    silence: float = _wait(0.1, round_trips=5)  # A node that owes an answer for this long is passed over.
    dead_link: float = _wait(5.0, round_trips=8)  # After this long without an answer, the connection is replaced.

    # Rounds.
    round: float = _wait(1.0, round_trips=6)  # A request that finds no majority is sent again after this long.
    # The longest random pause after a failed round. Repeated losses double it.
    backoff: float = _wait(0.02, round_trips=1)
    hedge: float = _wait(0.02, round_trips=1)  # The wait for the contents once a majority has answered a read.
    poll: float = 2.0  # The longest that a coordinator holds a request for news.

    # Busy files.
    busy: float = _wait(1.0, round_trips=10)  # A file counts as busy for this long after a collision.
    alone: float = _wait(0.1, round_trips=4)  # It stays busy for only this long once its lead has seen no other client.
    # It stays busy for this long if its lead has seen other clients, which outlasts a wait in the lead's queue.
    shared: float = _wait(10.0, round_trips=200)
    # With less time left, a waiter gives up while sure that nothing was done.
    last_try: float = _wait(0.2, round_trips=2)
    # A lead gives up on a waiter once its queue has stood still this long.
    patience: float = _wait(0.5, round_trips=20)
    longest_queueing: float = _wait(2.0, round_trips=100)  # A lead holds no waiter for longer than this.
    head_start: float = 60.0  # A lead's ballot is this far ahead of the clock, so that no newcomer's outbids it.

    # Unfinished work. Each later member of a group waits a multiple, so that they do not collide.
    tick: float = 0.005  # Timers that fall this close together fire together.
    hints: float = 0.02  # What a node has worked out about a group's speed is used for this long.
    watchdog: float = _wait(0.25, round_trips=4)  # The time between two checks of an open transaction.
    read_wait: float = _wait(0.05, round_trips=2)  # A read leaves an unlearned slot to its own proposer for this long.
    # If nobody reads the file, its coordinator leaves the slot for this long.
    stalled_slot: float = _wait(0.5, round_trips=4)
    grace: float = _wait(0.01, round_trips=2)  # An owner may carry its own outcome before a twopc node is told.
    # An owner that runs transactions back to back gets longer, since a resolver would take its ballot.
    long_grace: float = _wait(0.1, round_trips=4)
    # After this long a twopc node has written the outcome, so the owner drops it.
    carry: float = _wait(0.2, round_trips=8)
    # The twopc nodes get this long before a coordinator steps in.
    stalled_transaction: float = _wait(1.0, round_trips=16)
    # One attempt at a job that nobody waits for. If it fails, a later check starts the job again.
    background_attempt: float = _wait(5.0, round_trips=20)
    checkpoint: float = _wait(1.0, round_trips=20)  # The time between checkpoints. Each takes a few syncs.
    turn: float = 0.02  # Most commands of a transaction never wait. After this long, heartbeats get a turn.
    # The longest that a client waits for its locks to be given back.
    unlock_on_close: float = _wait(1.0, round_trips=6)
    reopen: float = 1.0  # The pause after a failed write, before the store is opened again.

    # Leases.
    lease_check: float = 0.1  # The time between two searches for leases that have run out.
    # Each later member of a group waits this much longer to end a lease, and `lease_backlog` more for each that is due.
    stalled_lease: float = _wait(0.5, round_trips=4)
    lease_backlog: float = 0.002
    forget_renewal: float = 60.0  # A renewal is remembered for this long after it has run out.
    pause: float = _wait(1.0, round_trips=10)  # The longest that a snapshot holds up the writers under its prefix.

    # Membership and repair.
    replaced: float = 10.0  # A client waits this long for a silent cluster, if another has a few of its addresses.
    step: float = 0.05  # The pause between two steps of a move, in which waiting callers get their turn.
    # Each later member of the configuration log's group waits this much longer to plan a step.
    stalled_step: float = 1.0
    absent_member: float = 7.0  # A removal waits for a member that is down: enough for a restart, and within a timeout.
    old_address: float = 15.0  # A store that has moved waits this long if its old address neither answers nor refuses.
    duplicate_check: float = 10.0  # A coordinator checks this often that it is the one that answers at its address.
    ask_peers: float = 2.0  # The longest that a starting coordinator waits to hear how far its store had come.
    report: float = 0.05  # It reports its progress this often. A rollback by less than this may go unnoticed.
    busy_report: float = 0.25  # It reports only this often once its commits have gone on for twice as long.
    scrub: float = 24 * 3600.0  # The running time between two checks of all that a store holds.
    scrub_step: float = 0.02  # The pause after each MiB or so, which keeps the scrub to about 50 MiB/s.

    # Garbage collection.
    forget_commits: float = _wait(5.0, round_trips=100)  # This delay lets many commits share one `Forget`.
    fresh_slot: float = 30.0  # An older slot is not used as a log request's `since`, because it may near the horizon.
    forget_senders: float = 120.0  # This is far beyond `fresh_slot` and any sensible timeout together.
    # Keys are promised for 24 hours. The extra hour allows for a timer that runs fast.
    forget_keys: float = 25 * 3600.0
    gc_interval: float = 1.0  # The time between two searches for history and chunks that can go.
    listener_lag: float = 30.0  # Versions this young stay, however many there are, so that a burst drops no listener.
    last_history: float = 2.0  # On a full disk only versions this young stay, for listeners that keep up.
    relief: float = 120.0  # History stays short for this long after a shortage, so that all that was deleted goes.
    pin_ttl: float = 30.0  # How long an upload's chunks, or a reader's version, stay after their last heartbeat.
    save_progress: float = 60.0  # A restart may lose this much of a store's age, and of its progress in anti-entropy.

    def scaled(self, factor: float) -> "Timing":
        """Return these waits multiplied by `factor`."""
        return replace(self, **{it.name: getattr(self, it.name) * factor for it in fields(self)})

    def paced(self, round_trip: float) -> "Timing":
        """Return the waits for a group whose round trip takes `round_trip` seconds."""
        counts = {it.name: it.metadata["round_trips"] for it in fields(self) if it.metadata}
        return replace(self, **{name: max(getattr(self, name), counts[name] * round_trip) for name in counts})
