"""What the cluster has under a name, as the mount sees it."""

import time
from contextlib import suppress
from typing import NamedTuple, Self

from tdfs import limits
from tdfs.client.executor import Executor
from tdfs.client.reading.listing import list_as
from tdfs.client.session import Session
from tdfs.contents.attrs import Attrs
from tdfs.contents.edits import Kind, Stat
from tdfs.contents.names import is_directory_name
from tdfs.entries import Write, Written
from tdfs.errors import Compacted
from tdfs.log import try_write
from tdfs.mount.metadata import Metadata, claimed_link, metadata_of
from tdfs.runtime.tasks import first_of


class Stored(NamedTuple):
    """One version of a file, a symbolic link or a directory's marker. An implied directory has an empty `stat`."""

    name: str
    stat: Stat
    attrs: Attrs
    metadata: Metadata

    @classmethod
    def of(cls, name: str, stat: Stat, attrs: Attrs) -> Self:
        """The result may be a link that does not know it. `checked` finds that out."""
        return cls(name, stat, attrs, metadata_of(name, stat, attrs))

    @property
    def is_directory(self) -> bool:
        return not self.name or is_directory_name(self.name)

    @property
    def is_regular(self) -> bool:
        return self.stat.exists and self.metadata.link is None and not self.is_directory

    @property
    def may_be_link(self) -> bool:
        """Whether it has the mark of a link, but another front has moved, restored or rewritten it since."""
        return self.metadata.link is None and claimed_link(self.stat, self.attrs) is not None

    def extends(self, older: "Stored") -> bool:
        """Whether it certainly starts with all the bytes of an older version."""
        made_again = self.stat.kind is Kind.CREATE and self.stat.version != older.stat.version
        same_start = self.stat.origin == older.stat.origin or not (older.stat.size or made_again)
        return self.name == older.name and self.stat.exists and same_start

    def has_contents_of(self, older: "Stored") -> bool:
        return self.stat.size == older.stat.size and self.extends(older)


async def checked(executor: Executor, stored: Stored) -> Stored:
    """If the version may be a link, read it to find out."""
    if stored.may_be_link:
        with suppress(Compacted):
            contents, _ = await executor.get(stored.name, 0, None, stored.stat.version)
            if contents == claimed_link(stored.stat, stored.attrs):
                return stored._replace(metadata=stored.metadata._replace(link=contents))
    return stored


async def read_latest(executor: Executor, name: str) -> Stored:
    """Return the latest version of a file or a marker, even if that is a delete."""
    reader = await executor.latest(name, contents=False)
    return await checked(executor, Stored.of(name, reader.stat, reader.attrs))


async def find(executor: Executor, name: str) -> Stored | None:
    """Return the file that has a name, or else the directory."""
    if (file := await read_latest(executor, name)).stat.exists:
        return file
    if not (marker := marker_of(name)) or not (first := await first_under(executor.session, marker)):
        return None
    return first if first.name == marker else Stored.of(marker, Stat(), ())


async def first_under(session: Session, marker: str, after: str = "") -> Stored | None:
    """Return a directory's marker, or else the first name under it."""
    return await first_of(list_as(Stored.of, session, marker, after=after, directories=True, first_rows=1))


def marker_of(name: str) -> str:
    """Return the marker of the directory with this name, or "" if the name is too long for a directory."""
    return f"{name}/" if len(name.encode()) < limits.NAME_BYTES else ""


def stat_after(stat: Stat, *writes: Write) -> Stat:
    """Foresee what some writes will make of a file. They must be sure to apply to it."""
    for write in writes:
        result = try_write(stat, write, time.time())
        assert isinstance(result, Written), result
        stat = result.stat
    return stat
