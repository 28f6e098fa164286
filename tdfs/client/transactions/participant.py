"""A file that takes part in a transaction, and the writes that are buffered for it."""

from msgspec.structs import replace

from tdfs import limits
from tdfs.client.arguments import refusal
from tdfs.client.pins import Pin
from tdfs.client.reading.latest import find_version
from tdfs.client.reading.version import VersionReader
from tdfs.client.session import Session
from tdfs.client.values import Receipt, receipt_of
from tdfs.contents.attrs import Attrs
from tdfs.contents.edits import Edit, Kind, Stat, attrs_after
from tdfs.contents.extents import chunks_of
from tdfs.contents.layout import Layout
from tdfs.entries import KeyUse, Refused, Write, Written, weight
from tdfs.errors import Conflict, Error, TooLarge
from tdfs.log import edit_of, try_write, use_of
from tdfs.net.messages import ListedFile, Read, ReadReply


def lost_lock(name: str) -> Conflict:
    return Conflict(f"the transaction is aborted: its lock on {name} expired")


class LockedVersionReader(VersionReader, frozen=True):
    def gone(self) -> Error:
        return lost_lock(self.name)  # Under the lock, the version is the latest.


class Participant:
    """Buffers a transaction's writes to one file, until they go into the file's vote.

    The vote takes effect only on the version `base`, because the file is locked or because the vote checks it. So each
    write's result is worked out here, by the same function that replay will use, and reads see the buffered writes on
    top of that version.
    """

    _reader_class: type[VersionReader] = LockedVersionReader

    def __init__(self, session: Session, name: str, slot: int, base: Stat, attrs: Attrs = ()) -> None:
        self._session = session
        self.name = name
        self._slot = slot  # A slot at or after the one at which the file joined the transaction.
        self.base = base  # The file as it was when it joined.
        self._layout: Layout | None = None
        self._laid = 0  # How many of the edits `_layout` covers.
        self._uses: dict[str, KeyUse] = {}
        self._extents = 0  # This leaves out one extent for each write, which may end in a part of a chunk.
        self.stat = base  # The file as the writes will leave it.
        self.attrs = attrs
        self.writes: list[Write] = []
        self.edits: list[Edit] = []
        self.size = 0
        self.pin: Pin | None = None  # The pin on the chunks of the writes.

    async def add(self, write: Write) -> Receipt:
        """Work out a write's result, and buffer it unless it is refused or repeats a key."""
        if write.kind is Kind.DELETE and self.attrs:
            write = replace(write, attrs=())  # This tells replay that the attributes are not being lost by mistake.
        use = (self._uses.get(write.key) or (await self._read(Read(key=write.key))).use) if write.key else None
        result = try_write(self.stat, write, self._session.host.wall_clock(), use)
        if isinstance(result, Refused):
            raise refusal(self.name, write, result)
        if isinstance(result, Written):
            self._keep(write, result)
        return receipt_of(result)

    async def reader(self, *, contents: bool) -> VersionReader:
        """Return a reader of the file with the buffered writes on top.

        The cache or any one coordinator can supply the rest.
        """
        head = b""
        if contents and self._shows_base():
            cached = self._session.cache.get(self.name)
            if cached and cached.version == self.base.version:
                head = cached.data
            else:
                head = (await find_version(self._session, self.name, self._read, contents=True)).head
        writes = self._laid_out().copy() if self.writes else None
        return self._reader_class(
            self._session, self.name, self._slot, self.base.version, self.stat, head, writes, self.attrs
        )

    def row(self) -> ListedFile:
        """Return the file as a listing in this transaction should show it."""
        return ListedFile(self.name, self._slot, self._slot, False, self.stat, self.attrs)

    def close(self) -> None:
        if self.pin:
            self.pin.__exit__()

    def _shows_base(self) -> bool:
        """Whether the writes leave any bytes of the stored version in sight."""
        if not self.writes:
            return self.stat.size > 0
        return any(isinstance(part, range) for part in self._laid_out().parts(0, self.stat.size))

    def _laid_out(self) -> Layout:
        """Return the writes as a layout. It is worked out only on demand, since most writes are never read back."""
        self._layout = self._layout or Layout(self.base.size)
        if self._laid < len(self.edits):
            self._layout.apply_all(self.edits[self._laid :])
            self._laid = len(self.edits)
        return self._layout

    def _keep(self, write: Write, written: Written) -> None:
        self.size += weight(write)
        self._extents += max(len(write.extents) - 1, 0)
        too_many = len(self.writes) >= limits.TRANSACTION_WRITES or self._extents > limits.WRITE_EXTENTS
        if too_many or self.size > limits.VOTE_BYTES:
            raise TooLarge(
                f"a transaction makes at most {limits.TRANSACTION_WRITES} writes to {self.name}, "
                f"of about {limits.WRITE_EXTENTS} extents in all"
            )
        self.stat = written.stat
        self.writes.append(write)
        self.edits.append(edit_of(write, written))
        if write.attrs is not None or self.attrs:
            self.attrs = attrs_after(self.attrs, self.edits[-1:])
        if write.key:
            self._uses[write.key] = use_of(write, written)
        if chunks := chunks_of(write.extents):
            self.pin = self.pin or Pin(self._session.pins, self.name).__enter__()
            self.pin.chunks |= dict.fromkeys(chunks)

    async def _read(self, request: Read) -> ReadReply:
        reply = await self._session.quorum.reader.at_least(self.name, self._slot, request, self._session.deadline())
        if reply.stat.version != self.base.version:
            raise lost_lock(self.name)
        return reply
