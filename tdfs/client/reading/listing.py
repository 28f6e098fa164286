"""Listing the files under a prefix, page by page. It costs only what it returns, however many names are deleted."""

from collections.abc import AsyncGenerator, Callable, Mapping
from functools import partial
from typing import TypeVar

from msgspec.structs import replace

from tdfs import limits
from tdfs.client.reading.pages import fetch_page
from tdfs.client.session import Session
from tdfs.client.values import Info, info_of
from tdfs.contents.attrs import Attrs
from tdfs.contents.edits import Stat
from tdfs.contents.names import LAST_CHARACTER, is_directory_name, subdirectory_of
from tdfs.net.messages import List, ListedFile
from tdfs.runtime.tasks import first_of

T = TypeVar("T")

# A transaction's own view of its files, which overrides what is committed.
Own = Mapping[str, ListedFile]


def list_files(
    session: Session,
    prefix: str,
    *,
    one_level: bool = False,
    after: str = "",
    directories: bool = False,
    reserved: bool = False,
    own: Own | None = None,
) -> AsyncGenerator[Info, None]:
    """Yield the files under a prefix that follow `after`. With `directories`, yield the markers of directories too."""
    return list_as(
        info_of, session, prefix, one_level=one_level, after=after, directories=directories, reserved=reserved, own=own
    )


async def list_as(
    make: Callable[[str, Stat, Attrs], T],
    session: Session,
    prefix: str,
    *,
    one_level: bool = False,
    after: str = "",
    directories: bool = False,
    reserved: bool = False,
    own: Own | None = None,
    first_rows: int | None = None,
    before_page: Callable[[], object] = lambda: None,
) -> AsyncGenerator[T, None]:
    """Like `list_files`, but yield what `make` returns for each name. An implied directory has an empty `Stat`.

    `first_rows` is the size of the first page. A file is at least as recent as the last call of `before_page`.
    """
    session.peers.require_listing(prefix)
    shown = subdirectory_of(after, prefix) if one_level else None  # The last subdirectory that has been dealt with.
    request = List(
        prefix, after, live=True, directories=directories or one_level, one_level=one_level, reserved=reserved
    )
    start: str | None = after
    limit = first_rows or limits.FIRST_PAGE_ROWS
    while start is not None:
        if shown and start.startswith(shown) and len(shown) < limits.NAME_BYTES:
            start = max(start, shown + LAST_CHARACTER)
        before_page()
        rows, end = await session.call(partial(fetch_page, session, replace(request, after=start, limit=limit)))
        for row in _overlaid(rows, own, prefix, start, end) if own else rows:
            if not (directory := subdirectory_of(row.name, prefix) if one_level else None):
                if row.stat.exists and (directories or not is_directory_name(row.name)):
                    yield make(row.name, row.stat, row.attrs)
            elif directory != shown:
                # This is the directory's first name. If it is gone, only a look inside shows whether others are left.
                shown = directory
                if row.stat.exists and row.name == directory:
                    yield make(directory, row.stat, row.attrs)
                elif row.stat.exists or await _has_names(session, directory, own):
                    yield make(directory, Stat(), ())
        start, limit = end, limits.PAGE_ROWS


async def _has_names(session: Session, directory: str, own: Own | None) -> bool:
    return await first_of(list_files(session, directory, directories=True, own=own)) is not None


def _overlaid(rows: list[ListedFile], own: Own, prefix: str, start: str, end: str | None) -> list[ListedFile]:
    within = {name: own[name] for name in own if name.startswith(prefix) and name > start and (not end or name <= end)}
    return [row for _, row in sorted(({row.name: row for row in rows} | within).items())]
