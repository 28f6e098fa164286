"""The journal: the messages that have changed a replica, in the order of their arrival. Each sync writes one row.

A message that a replica gets twice does no harm in Paxos. So a restart delivers all of the journal's messages again,
and need not know which of them an unfinished checkpoint had already written to the tables.
"""

from collections.abc import Iterator

from tdfs.codec import Decoder, Value, encode
from tdfs.contents.leases import Deadline
from tdfs.paxos import Accept, Chosen, FastAccept, Inherited, Learned, Prepare
from tdfs.runtime.tasks import Signal
from tdfs.store.database import Database
from tdfs.store.faults import Damaged, add_checksum, verify_checksum


class Renewed(Value, frozen=True, tag=100):
    """Renewals of leases. They concern no one file, so their record has an empty name."""

    deadlines: list[Deadline]


Message = Prepare | Accept | FastAccept | Chosen | Learned | Inherited | Renewed


class Record(Value, frozen=True):
    name: str
    message: Message


_decode_records = Decoder[list[Record]](list[Record])


class Journal:
    """The store's write-ahead record of every promise, accept and learned slot.

    Records gather in memory, and `sync` writes all of them as one row in one commit. That commit is what makes a
    promise or an accept durable. Rows are numbered without gaps, so a lost one is noticed at the next start.
    """

    def __init__(self, database: Database) -> None:
        self._database = database
        self._pacing = database.pacing
        self._held: list[Record] = []
        # The log sequence number of the last record that must be synced before a reply. It starts anew at each start.
        self.lsn = 0
        self._synced_lsn = 0
        # The number of the last row. "folded" is that of the last row which a checkpoint has covered and deleted.
        self._sequence = database.get("folded", Decoder[int](int)) or 0
        self._names: set[str] = set()  # The files with records since the last checkpoint began.
        self._names_in_checkpoint: set[str] = set()
        self.size = 0  # The bytes added since the last checkpoint began.
        self.size_in_checkpoint = 0  # The bytes that the running checkpoint has to move.
        self.synced = Signal()

    @property
    def commits(self) -> int:
        """How many commits the journal has made in the life of the store."""
        return self._sequence

    def recover(self) -> Iterator[Record]:
        """Yield the records since the last checkpoint. Raise `Damaged` if a commit is missing."""
        for sequence, blob in self._database.query("SELECT sequence, records FROM journal ORDER BY sequence"):
            if sequence != self._sequence + 1:
                raise Damaged(f"commit {self._sequence + 1} is missing from the journal")
            self._sequence = sequence
            records = _decode_records(verify_checksum((sequence,), blob))
            self._names.update(record.name for record in records)
            yield from records
        if (synced := self._database.high_water_mark.read()) > self._sequence:
            raise Damaged(f"{synced} commits were synced, and only {self._sequence} are left")

    def add(self, name: str, message: Message, size: int, *, must_sync: bool) -> int:
        """Hold a record for the next commit, and return the new `size`.

        A promise or an accept `must_sync` before any later reply. A learned slot can be learned again, so it can wait.
        """
        self._held.append(Record(name, message))
        self._names.add(name)
        if must_sync and self.lsn == self._synced_lsn:
            self._pacing.open_group()
        self.lsn += must_sync
        self.size += size
        return self.size

    def mentions(self, name: str) -> bool:
        return name in self._names or name in self._names_in_checkpoint

    def commit_delay(self, lsn: int) -> float:
        """How long to wait before `sync_to`, so that more records share a slow commit."""
        return self._pacing.group_delay() if lsn > self._synced_lsn else 0.0

    def sync_to(self, lsn: int) -> int:
        """Make the journal durable up to `lsn`. Return how many records shared the commit, if one was needed."""
        self._database.check()  # After a failure, memory may hold what the disk does not, so nothing may be sent.
        if lsn <= self._synced_lsn:
            return 0
        records = len(self._held)
        self.sync()
        self._pacing.close_group()
        return records

    def sync(self) -> None:
        """Write the records that are held, and return when they are on disk."""
        if self._held:
            sequence = self._sequence + 1
            row = (sequence, add_checksum((sequence,), encode(self._held)))
            self._database.commit("INSERT INTO journal VALUES (?, ?)", row, background=False)
            self._database.high_water_mark.write(sequence)
            self._sequence = sequence
            self._held.clear()
            self._synced_lsn = self.lsn
            self.synced.notify()

    def begin_checkpoint(self) -> int:
        """Sync, and return the number of the last commit. A checkpoint that starts now covers all commits up to it."""
        self.sync()
        self.size_in_checkpoint, self.size = self.size, 0
        self._names_in_checkpoint, self._names = self._names, set()
        return self._sequence

    def finish_checkpoint(self, mark: int) -> None:
        """Delete the commits that a finished checkpoint covers. Call it inside a transaction."""
        self._database.query("DELETE FROM journal WHERE sequence <= ?", [mark])
        self._database.set("folded", mark)
        self._names_in_checkpoint, self.size_in_checkpoint = set(), 0
