"""Listing a bucket's keys in the order of their bytes, which is also the order of Python's strings and of tdfs."""

from bisect import insort
from collections.abc import AsyncGenerator, Iterable
from contextlib import aclosing
from typing import Generic, NamedTuple, TypeVar

from tdfs import limits
from tdfs.client.reading.listing import list_files
from tdfs.client.session import Session
from tdfs.client.values import Info
from tdfs.contents.names import LAST_CHARACTER
from tdfs.runtime.tasks import each
from tdfs.s3.storage.names import ESCAPED, STEM_CHARACTERS, escape, escaped_key

T = TypeVar("T")

Rows = AsyncGenerator[tuple[str, Info], None]  # Keys in order, each with its file.


class Query(NamedTuple):
    prefix: str
    delimiter: str
    after: str
    most: int

    def common_prefix(self, key: str) -> str | None:
        """Return the common prefix that stands for the key, if it has the delimiter after the prefix."""
        place = key.find(self.delimiter, len(self.prefix)) if self.delimiter else -1
        return key[: place + len(self.delimiter)] if place >= 0 else None


class Page(Generic[T]):
    """Gathers one page of a listing, from keys that come in order."""

    def __init__(self, query: Query) -> None:
        self.query = query
        self.items: list[tuple[str, T]] = []
        self.prefixes: list[str] = []
        self.last = query.after  # The last key or common prefix, after which the next page starts.
        self.truncated = False

    def __len__(self) -> int:
        return len(self.items) + len(self.prefixes)

    def add(self, key: str, item: T) -> bool:
        """Return whether the page has grown. It has not if it is full, or has the key's common prefix already."""
        common = self.query.common_prefix(key)
        if common is not None and common <= self.last:
            return False
        if len(self) >= self.query.most:
            self.truncated = self.query.most > 0
            return False
        if common is None:
            self.items.append((key, item))
        else:
            self.prefixes.append(common)
        self.last = common or key
        return True


async def list_page(session: Session, bucket: str, query: Query, within: Iterable[str]) -> Page[Info]:
    """List one page of the keys that start with any of `within`. Those are in order, and extend the query's prefix."""
    page = Page[Info](query)
    for prefix in within if query.most else ():
        after: str | None = query.after
        while after is not None and not page.truncated:
            after = await _fill(page, session, bucket, prefix, after)
    return page


async def _fill(page: Page[Info], session: Session, bucket: str, prefix: str, after: str) -> str | None:
    """Add keys to the page. Return a key after which to go on, if that is quicker than passing over those before it."""
    query, passed = page.query, 0
    one_level = query.delimiter == "/" and prefix == query.prefix
    plain, escaped = _plain(session, bucket, prefix, after, one_level), _escaped(session, bucket, prefix, after)
    async with aclosing(plain), aclosing(escaped), aclosing(_merged(plain, escaped)) as rows:
        async for key, info in rows:
            passed = 0 if page.add(key, info) else passed + 1
            if page.truncated:
                break
            if passed >= limits.PAGE_ROWS and (beyond := f"{query.common_prefix(key)}{LAST_CHARACTER}") > key:
                return beyond
    return None


async def _merged(first: Rows, second: Rows) -> Rows:
    async def next_of(rows: Rows) -> tuple[str, Info] | None:
        return await anext(rows, None)

    one, other = await each(next_of, (first, second))
    while one or other:
        if one and not (other and other[0] < one[0]):
            yield one
            one = await next_of(first)
        elif other:
            yield other
            other = await next_of(second)


async def _plain(session: Session, bucket: str, prefix: str, after: str, one_level: bool) -> Rows:
    """Yield the keys that are names. With `one_level`, a subdirectory stands for all the keys in it."""
    directory = f"{bucket}/"
    if len(directory + prefix) > limits.NAME_BYTES or prefix.startswith(ESCAPED):
        return
    start = (directory + after)[: limits.NAME_BYTES]
    async with aclosing(
        list_files(session, directory + prefix, one_level=one_level, after=start, directories=True)
    ) as it:
        async for info in it:
            if (key := info.name[len(directory) :]) > after and not key.startswith(ESCAPED):
                yield key, info


async def _escaped(session: Session, bucket: str, prefix: str, after: str) -> Rows:
    """Yield the escaped keys. Those that were cut short to the same stem lie in any order, and are sorted here."""
    directory = f"{bucket}/{ESCAPED}"
    start, stem_end = directory + escape(prefix)[:STEM_CHARACTERS], len(directory) + STEM_CHARACTERS
    while True:
        stem, held = "", list[tuple[str, Info]]()  # The first page of the keys that have this stem.
        async with aclosing(list_files(session, start, after=directory + escape(after)[:STEM_CHARACTERS])) as files:
            async for info in files:
                if info.name[:stem_end] != stem:
                    if len(held) >= limits.PAGE_ROWS:
                        break
                    for row in held:
                        yield row
                    stem, held = info.name[:stem_end], []
                if (key := escaped_key(bucket, info.name, info.attrs)) and key > after and key.startswith(prefix):
                    insort(held, (key, info), key=lambda row: row[0])
                    del held[limits.PAGE_ROWS :]
        for row in held:
            yield row
        if len(held) < limits.PAGE_ROWS:
            return
        after = held[-1][0]
