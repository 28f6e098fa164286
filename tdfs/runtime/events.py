"""The events that a node counts: each is a run of some path other than the fast one."""

from enum import StrEnum


class Event(StrEnum):
    """A value is the `event` label of the metric `tdfs_events_total`. Monitors match on it, so it never changes.

    The simulator reads the same counts, to check that its faults reach these paths.
    """

    # Paxos.
    BALLOT_REJECTED = "rejected a ballot"
    PROPOSERS_COLLIDED = "collided"
    VALUE_ADOPTED = "adopted a value"
    FAST_ROUND_WON = "had a value chosen in a fast round"
    FAST_ROUND_MISSED = "fell back from a fast round"
    PREPARED_AGAIN = "prepared again"
    SLOT_FINISHED = "finished a slot"
    SLOT_FINISHED_FOR_READ = "finished a slot for a read"
    ACCEPT_AHEAD_OF_LOG = "lagged behind an accept"
    ACCEPT_LACKED_CHUNKS = "lacked the chunks of an accept"
    REQUEST_BELOW_HORIZON = "fell below the horizon"

    # Busy files.
    FORWARDED_TO_LEAD = "handed over"
    QUEUED_AT_LEAD = "queued at the lead"
    LEAD_ABANDONED = "left a lead"
    FORWARDED_TO_EARLIER_LEAD = "deferred to another lead"

    # Reads and listeners.
    FILE_READ_AGAIN = "read a file again"
    VOTED_FILE_READ = "read a voted file"
    LISTENER_CHANGED_SOURCE = "a listener changed its source"
    LISTENER_LISTED_PREFIX = "a listener listed its prefix"
    DELETED_NAMES_SKIPPED = "left deleted names out of a listing"
    PAST_VERSION_ASKED = "asked for the past version of a file"
    PAST_VERSIONS_LISTED = "listed the past versions of deleted files"

    # Transactions.
    LOCKING_RESTARTED = "started over"
    TRANSACTION_RETRIED = "ran a transaction again"
    OPTIMISTIC_VOTE_REFUSED = "an optimistic vote was refused"
    FELL_BACK_TO_LOCKS = "fell back to locks"
    TRANSACTION_ABORTED = "a file's transaction aborted"
    COORDINATOR_ASKED_TO_SETTLE = "asked a coordinator to settle"
    RESOLVER_AWAITED_VOTE = "resolver waited for a vote"
    RESOLVER_EXPIRED_FILE = "resolver expired a file in doubt"
    RESOLVER_WROTE_COMMIT = "resolver wrote TXCommit"
    RESOLVER_WROTE_ABORT = "resolver wrote TXAbort"

    # The phase in which a resolver's `TryTXAbort` has left the lock of a dead owner.
    EXPIRED_LOCK_ABSENT = "resolver found an expired lock absent"
    EXPIRED_LOCK_LOCKED = "resolver found an expired lock locked"
    EXPIRED_LOCK_VOTED = "resolver found an expired lock voted"
    EXPIRED_LOCK_ABORTING = "resolver found an expired lock aborting"
    EXPIRED_LOCK_COMMITTED = "resolver found an expired lock committed"

    # Leases, locks and snapshots.
    LEASE_EXPIRED = "ended a lease that had run out"
    LEASE_FOUND_RENEWED = "found a lease renewed at its peers"
    LEASE_PREEMPTED_TRANSACTION = "ended a transaction for a lease"
    LEASE_LOST = "lost a lease"
    LOCK_AWAITED = "waited for a lock"
    WRITE_FENCED = "refused a fenced write"
    SNAPSHOT_REPEATED = "read a snapshot again"
    SNAPSHOT_LOCKED = "locked the files of a snapshot"
    SNAPSHOT_PAUSED_WRITES = "paused writes for a snapshot"
    WRITE_PAUSED = "held a write for a snapshot"

    # Repair.
    SLOTS_FETCHED = "fetched slots"
    SNAPSHOT_INSTALLED = "installed a snapshot"
    CHUNK_FETCHED = "fetched a chunk"
    CHUNK_UNREADABLE = "failed to read a chunk"
    DAMAGED_CHUNK_DROPPED = "dropped a damaged chunk"
    CHUNK_REBUILT_FROM_CONTENTS = "repaired a chunk by its place"
    SCRUB_FINISHED = "finished a scrub"
    DAMAGE_CONFIRMED = "confirmed damage"
    SUSPECTED_STORE_SOUND = "found a suspected store sound"

    # Membership.
    JOINED = "joined"
    MOVE_FOLLOWED = "followed a move"
    HELD_FOR_NEXT_VIEW = "held a request for the next view"
    HANDOFF_DONE = "merged a group"
    ACCEPTED_VALUE_INHERITED = "inherited a vote"
    FAST_VALUE_INHERITED = "inherited a fast proposal"
    DEAD_MEMBER_REMOVED = "gave up on a member"
    DUPLICATE_STORE_FOUND = "met a twin"
    ROLLBACK_NOTICED = "noticed a rollback"

    # Garbage collection.
    SENDERS_FORGOTTEN = "forgot senders"
    COMMITS_FORGOTTEN = "forgot commits"
    KEYS_EXPIRED = "expired keys"
    DELETED_FILE_SHRUNK = "shrank a deleted file"
    MOVED_FILE_DROPPED = "dropped a file that had moved"
    CHUNK_COLLECTED = "collected a chunk"
    HISTORY_KEPT_FOR_READER = "kept history for a reader"

    # Refusals.
    REQUEST_DENIED = "denied a request"
    CALLER_TURNED_AWAY = "turned a caller away"
    REFUSED_FOR_SPACE = "refused for lack of space"
    WRITE_WITHDRAWN_FOR_SPACE = "withdrew a write for lack of space"
    NO_SPACE_TO_CATCH_UP = "lacked the room to catch up"

    # The S3 gateway.
    S3_REQUEST_REFUSED = "refused an S3 request"
    S3_REQUEST_FAILED = "failed an S3 request"
    S3_SLOW_CALLER_DROPPED = "dropped a slow S3 caller"

    # Backups.
    BACKUP_ADVANCED = "advanced a backup"
    BACKUP_LISTED_AGAIN = "a backup started over with all deleted names"
