"""The version that each file had when a listener or a backup began, without reading every deleted name.

A deleted file keeps its version, and goes on from there if it is created again. So a listener needs that version, but
only if the file changes. Where many names are deleted, the listing leaves them out, and notes the *position* of each
coordinator instead. A coordinator can tell later which version a file had at that position.

A name is left out only if no coordinator had a write to it under way. Each write that had been acknowledged was then
learned by a majority, so the highest answer of any majority is the version that the file had.
"""

from collections.abc import AsyncIterator, Callable, Container
from functools import partial
from typing import NamedTuple, TypeVar

import trio

from tdfs import limits
from tdfs.client.reading.pages import Page, Positions, fetch_page, fetch_page_since, merge
from tdfs.client.session import Session
from tdfs.cluster.view import CONFIG_LOG, View, bucket_of
from tdfs.contents.names import is_directory_name
from tdfs.errors import Compacted
from tdfs.net.asking import gather
from tdfs.net.link import Link
from tdfs.net.messages import List, ListedFile, ListPast, ListReply, PastVersions, Reply
from tdfs.net.round import Round
from tdfs.paxos import majority
from tdfs.runtime.events import Event

T = TypeVar("T")

Answers = dict[str, PastVersions]  # By store id.


class Gap(NamedTuple):
    """A range of names in which deleted files were left out."""

    after: str
    end: str | None
    view: View
    positions: Positions  # Those of all the members of the view.

    def covers(self, name: str) -> bool:
        return self.after < name and (self.end is None or name <= self.end)


class Baseline:
    """Lists a prefix once, and then finds the versions of the deleted files that the listing left out."""

    def __init__(self, session: Session, prefix: str, *, everything: bool = False) -> None:
        """With `everything`, it also lists the markers of directories, and for an admin the reserved files."""
        self.positions: Positions = {}  # Those of the first page, if every coordinator answered it.
        self.gaps: list[Gap] = []
        self._session = session
        self._view = session.peers.view
        self._prefix = prefix
        self._everything = everything
        self._reserved = everything and session.peers.rights.administers
        self._request = partial(List, prefix, directories=everything, reserved=self._reserved)

    async def rows(self, *, whole: bool = False) -> AsyncIterator[ListedFile]:
        """Yield a row for each file that exists, and for some deleted files. With `whole`, leave none out."""
        after: str | None = ""
        while after is not None:
            page = None if whole else await self._session.call(partial(self._page_from_everyone, after))
            if whole := page is None:
                page = await self._session.call(partial(fetch_page, self._session, self._request(after)))
            assert page
            for row in page.rows:
                yield row
            after = page.end

    async def _page_from_everyone(self, after: str) -> Page | None:
        """Return None unless every coordinator answers. Any majority of them must be able to fill the gap later."""
        peers, view = self._session.peers, self._session.peers.view
        if any(link.silent() for link in peers.links):
            return None
        request = self._request(after, live=True, recent=True)
        self._session.quorum.proposers.notices.send_all()
        replies = await gather(peers, peers.links, "", request, ListReply)
        positions = {link: reply.position for link, reply in replies.items() if reply.position}
        if peers.view is not view or len(positions) < len(peers.links):
            return None
        page = await merge(self._session, request, replies)
        if not after:
            self.positions = positions
        if any(reply.partial for reply in replies.values()):
            self._session.host.counts[Event.DELETED_NAMES_SKIPPED] += 1
            self.gaps.append(Gap(after, page.end, view, positions))
        return page

    async def rows_again(self) -> AsyncIterator[ListedFile]:
        """List the prefix again. Leave out only deleted files that have no append keys, and have not changed since.

        Raise `Compacted` if the coordinators cannot tell which those are. Once the gaps are filled, none is left out.
        """
        session, lean = self._session, bool(self.gaps)
        fetch = partial(fetch_page_since, since=self.positions) if lean else fetch_page
        after: str | None = ""
        while after is not None:
            if lean and session.peers.view is not self._view:
                raise Compacted("the members of the cluster have changed")
            request = self._request(after, live=lean, recent=lean)
            rows, after = await session.call(partial(fetch, session, request))
            for row in rows:
                yield row

    async def version_of(self, name: str) -> int:
        """Return the version of a file that `rows` did not yield. Raise `Compacted` if it is no longer known."""
        if gap := next((gap for gap in self.gaps if gap.covers(name)), None):
            self._session.host.counts[Event.PAST_VERSION_ASKED] += 1
            return await self._ask(gap, name, "", 1, partial(_version_of, gap.view, name))
        return self._session.peers.view.generation.base

    async def fill_gaps(self, known: dict[str, int]) -> None:
        """Add the versions of all the files that were left out to `known`, while the coordinators can still tell."""
        while self.gaps:
            self._session.host.counts[Event.PAST_VERSIONS_LISTED] += 1
            gap = self.gaps[-1]
            combine = partial(self._page_of, gap, known)
            after: str | None = gap.after
            while after is not None and (gap.end is None or after < gap.end):
                versions, after = await self._ask(gap, self._prefix, after, limits.PAGE_ROWS, combine)
                for name, version in versions.items():
                    known.setdefault(name, version)
            self.gaps.pop()

    async def _ask(self, gap: Gap, prefix: str, after: str, limit: int, combine: Callable[[Answers], T | None]) -> T:
        """Ask the coordinators that gave a position, for as long as it takes, until `combine` has enough answers."""
        session, answers = self._session, Answers()

        def tally(link: Link, reply: Reply) -> bool:
            if isinstance(reply, PastVersions):
                answers[link.member.store_id] = reply
            return combine(answers) is not None

        while links := [it for it in session.peers.links if it in gap.positions and it.member.store_id not in answers]:
            with Round(session.peers, "", tally) as round:
                for link in links:
                    round.send([link], ListPast(prefix, after, gap.positions[link].runs, limit, self._reserved))
                await round.wait_a_round(trio.current_time() + session.timing().background_attempt)
            if (found := combine(answers)) is not None:
                return found
            await trio.sleep(session.host.timing.redial)
        raise Compacted(f"the versions that the deleted files under {self._prefix!r} had are no longer known")

    def _page_of(self, gap: Gap, known: Container[str], answers: Answers) -> tuple[dict[str, int], str | None] | None:
        """Return the versions of the names that are not known yet, and the name after which to go on."""
        # A name that no answer has is taken to be new, so a page needs a majority for every bucket.
        for number, bucket in enumerate(gap.view.buckets):
            if len(_witnesses(gap.view, number, answers)) < majority(len(bucket.group)):
                return None
        end = min((max(answer.versions) for answer in answers.values() if answer.more), default=None)
        versions = {}
        for name in sorted({name for answer in answers.values() for name in answer.versions}):
            wanted = name != CONFIG_LOG and (self._everything or not is_directory_name(name))
            if wanted and gap.covers(name) and name not in known and (end is None or name <= end):
                if (version := _version_of(gap.view, name, answers)) is None:
                    return None
                versions[name] = version
        return versions, end


def _witnesses(view: View, bucket: int, answers: Answers) -> list[PastVersions]:
    """Return the answers of the coordinators that held a bucket in the view, and have dropped none of it since."""
    stores = [view.members[position].store_id for position in view.buckets[bucket].group]
    return [answers[store] for store in stores if store in answers and bucket not in answers[store].lost]


def _version_of(view: View, name: str, answers: Answers) -> int | None:
    """Return None if fewer than a majority can tell."""
    said = [answer.versions.get(name, view.generation.base) for answer in _witnesses(view, bucket_of(name), answers)]
    versions = [version for version in said if version is not None]
    return max(versions) if len(versions) >= majority(len(view.group(name))) else None
