"""Giving the contents of locked files to another: copies, concatenations and renames.

The new file gets the extents of the old ones. Their chunks go from coordinator to coordinator, and never through the
client. Only the bytes of small writes, which lie in the extents themselves, pass through it.
"""

from collections.abc import Callable, Sequence
from functools import partial

from tdfs import limits
from tdfs.client.arguments import not_found, too_large, write_options
from tdfs.client.reading.version import VersionReader
from tdfs.client.transactions.participant import Participant
from tdfs.client.values import Receipt
from tdfs.client.writing.upload import Upload
from tdfs.contents.attrs import Attrs
from tdfs.contents.edits import Kind
from tdfs.contents.extents import Extent
from tdfs.entries import PERMANENT
from tdfs.errors import ChunksGone, Exists
from tdfs.runtime.tasks import each

# Returns the attributes that a file gets under its new name. It is given the old and the new file before the move.
MovedAttrs = Callable[[Participant, Participant], Attrs]


async def move_contents(
    old: Participant, new: Participant, overwrite: bool, inline_limit: int, attrs: MovedAttrs | None = None
) -> Receipt:
    """Buffer the two writes of a rename."""
    if old is new and old.stat.exists and overwrite:
        return Receipt(old.stat.version, old.stat.size, 0)
    receipt = await copy_contents([old], new, overwrite, attrs(old, new) if attrs else old.attrs, inline_limit)
    await old.add(write_options(Kind.DELETE).write())
    return receipt


async def copy_contents(
    olds: Sequence[Participant], new: Participant, overwrite: bool, attrs: Attrs | None, inline_limit: int
) -> Receipt:
    """Buffer a write that gives `new` the contents of `olds`, one after another.

    It keeps its attributes if none are given. It loses any lease, which was meant for other contents.
    """
    if missing := next((old for old in olds if not old.stat.exists), None):
        raise not_found(missing.name)
    if new.stat.exists and not overwrite:
        raise Exists(f"{new.name} exists already")
    if (size := sum(old.stat.size for old in olds)) > limits.FILE_BYTES:
        raise too_large()
    sources = [await old.reader(contents=False) for old in olds]
    session = sources[0].session
    # Attributes are named only if they change, so that a rename of a plain file says nothing new to an older
    # coordinator.
    options = write_options(Kind.PUT if new.stat.exists else Kind.CREATE)._replace(
        attrs=None if attrs == new.attrs else attrs, term=PERMANENT if new.stat.leased else None
    )
    # A coordinator may have packed small writes into a chunk that no other has, and then lose that chunk or die.
    # So each attempt takes the extents from another coordinator.
    attempts_left = session.peers.view.per_file
    while True:
        attempts_left -= 1
        with Upload(session, new.name) as upload:
            try:
                await _adopt_extents(upload, sources, turn=attempts_left)
            except ChunksGone:
                if attempts_left:
                    continue
                raise
            return await new.add(options.write(size, await upload.finish(inline_limit)))


async def _adopt_extents(upload: Upload, sources: Sequence[VersionReader], turn: int) -> None:
    """Lay the sources end to end. The first page of several is fetched at once, which finishes the small ones."""

    async def fetch(offset: int, source: VersionReader) -> list[Extent]:
        extents = await source.extents(offset, turn) if offset < source.stat.size else []
        await upload.copy_chunks(extents, source.name)
        return extents

    base = 0
    for start in range(0, len(sources), limits.FILES_AT_ONCE):
        batch = sources[start : start + limits.FILES_AT_ONCE]
        for source, extents in zip(batch, await each(partial(fetch, 0), batch), strict=True):
            while extents:
                await upload.adopt([extent.moved(base) for extent in extents])
                extents = await fetch(extents[-1].stop, source)
            base += source.stat.size
