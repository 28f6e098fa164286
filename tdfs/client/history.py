"""Listing the versions of a file that are still kept."""

from collections.abc import AsyncIterator
from functools import partial

from tdfs.client.arguments import not_found
from tdfs.client.source import Source
from tdfs.client.values import Version
from tdfs.net.messages import History, Versions


async def read_history(source: Source) -> AsyncIterator[Version]:
    session, name, after = source.session, source.name, 0
    while after < source.version:
        request = History(source.slot, after)
        page = await session.call(
            partial(session.access.reader.from_any, name, source.slot, request, Versions, session.deadline())
        )
        if not (page and page.stats):
            break
        for stat in page.stats:
            assert stat.kind
            yield Version(name, stat.size, stat.version, stat.modified, stat.kind)
        after = page.stats[-1].version
    if not after:
        raise not_found(name)
