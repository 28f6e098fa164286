"""Listing the files under a prefix, page by page. It costs only what it returns, however many names are deleted."""

from collections.abc import AsyncGenerator, Mapping
from functools import partial

from msgspec.structs import replace

from tdfs import limits
from tdfs.client.reading.pages import fetch_page
from tdfs.client.session import Session
from tdfs.client.values import Info, info_of
from tdfs.contents.names import LAST_CHARACTER, is_directory_name, subdirectory_of
from tdfs.net.messages import List, ListedFile
from tdfs.runtime.tasks import first_of

# A transaction's own view of its files, which overrides what is committed.
Own = Mapping[str, ListedFile]


async def list_files(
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
    session.peers.require_listing(prefix)
    shown = subdirectory_of(after, prefix) if one_level else None  # The last subdirectory that has been dealt with.
    request = List(
        prefix, after, live=True, directories=directories or one_level, one_level=one_level, reserved=reserved
    )
    start: str | None = after
    limit = limits.FIRST_PAGE_ROWS
    while start is not None:
        if shown and start.startswith(shown) and len(shown) < limits.NAME_BYTES:
            start = max(start, shown + LAST_CHARACTER)
        rows, end = await session.call(partial(fetch_page, session, replace(request, after=start, limit=limit)))
        for row in _overlaid(rows, own, prefix, start, end) if own else rows:
            if not (directory := subdirectory_of(row.name, prefix) if one_level else None):
                if row.stat.exists and (directories or not is_directory_name(row.name)):
                    yield info_of(row.name, row.stat, row.attrs)
            elif directory != shown:
                # This is the directory's first name. If it is gone, only a look inside shows whether others are left.
                shown = directory
                if row.stat.exists and row.name == directory:
                    yield info_of(directory, row.stat, row.attrs)
                elif row.stat.exists or await _has_names(session, directory, own):
                    yield Info(directory, 0, 0, 0.0)
        start, limit = end, limits.PAGE_ROWS


async def _has_names(session: Session, directory: str, own: Own | None) -> bool:
    return await first_of(list_files(session, directory, directories=True, own=own)) is not None


def _overlaid(rows: list[ListedFile], own: Own, prefix: str, start: str, end: str | None) -> list[ListedFile]:
    within = {name: own[name] for name in own if name.startswith(prefix) and name > start and (not end or name <= end)}
    return [row for _, row in sorted(({row.name: row for row in rows} | within).items())]
