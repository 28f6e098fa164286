"""The conditions of a request, in the order of precedence that RFC 9110 gives in section 13.2.2."""

from collections.abc import Mapping
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from typing import NamedTuple, Self

from tdfs.s3.errors import Code, S3Error, invalid, shown
from tdfs.s3.protocol.http import http_date
from tdfs.s3.protocol.request import parse_count
from tdfs.s3.storage.objects import Object, Place

CONDITIONS = ("if-match", "if-none-match", "if-modified-since", "if-unmodified-since")
DELETE_CONDITIONS = ("x-amz-if-match-size", "x-amz-if-match-last-modified-time")


class Conditions(NamedTuple):
    """What one request requires of an object's ETag, time and size. None stands for a header that it has not sent."""

    match: str | None = None
    none_match: str | None = None
    modified_since: int | None = None
    unmodified_since: int | None = None
    size: int | None = None
    modified: int | None = None

    @classmethod
    def of(cls, headers: Mapping[str, str], prefix: str = "") -> Self:
        """Read the conditions of a write, or with a `prefix` those on its source. A bad date is refused."""
        match, none_match, since, until = (headers.get(prefix + name) for name in CONDITIONS)
        size, modified = (headers.get(prefix + name) for name in DELETE_CONDITIONS)
        length = None if size is None else parse_count(size, "The size in a condition")
        return cls(match, none_match, _required_date(since), _required_date(until), length, _required_date(modified))

    @classmethod
    def of_read(cls, headers: Mapping[str, str]) -> Self:
        """HTTP has a read pass over a date that is not valid."""
        match, none_match, since, until = map(headers.get, CONDITIONS)
        return cls(match, none_match, parse_date(since), parse_date(until))

    def check_read(self, found: Object) -> None:
        if self._has_changed(found):
            raise _failed()
        if self._is_unchanged(found):
            validators = {"etag": found.etag, "last-modified": http_date(found.modified)}
            raise S3Error(Code.NOT_MODIFIED, "Not Modified", validators)

    def check(self, place: Place, found: Object | None) -> None:
        """Check a write, or the source of one. As in S3, a condition that needs an object finds no such key."""
        if found is None:
            if (self.match, self.size, self.modified) != (None, None, None):
                raise place.missing()
        elif self._has_changed(found) or self._is_unchanged(found):
            raise _failed()

    def _has_changed(self, found: Object) -> bool:
        if self.size not in (None, found.size) or self.modified not in (None, found.modified):
            return True
        if self.match is not None:
            return not _lists(self.match, found)
        return self.unmodified_since is not None and found.modified > self.unmodified_since

    def _is_unchanged(self, found: Object) -> bool:
        if self.none_match is not None:
            return _lists(self.none_match.replace("W/", ""), found)
        return self.modified_since is not None and found.modified <= self.modified_since


def parse_date(text: str | None) -> int | None:
    """Return the seconds of a date as HTTP or ISO 8601 writes it, or None if it is neither."""
    for parse in (parsedate_to_datetime, datetime.fromisoformat) if text else ():
        try:
            date = parse(text or "")
            return int(date.replace(tzinfo=date.tzinfo or UTC).timestamp())
        except (ValueError, OverflowError):
            pass
    return None


def _required_date(text: str | None) -> int | None:
    if (seconds := parse_date(text)) is None and text is not None:
        raise invalid(f"The date {shown(text)} in a condition is not valid.")
    return seconds


def _lists(etags: str, found: Object) -> bool:
    """Whether a header's list of ETags has the object's. S3 also takes them without their quotes."""
    return any(etag.strip() == "*" or etag.strip().strip('"') == found.manifest.etag for etag in etags.split(","))


def _failed() -> S3Error:
    return S3Error(Code.PRECONDITION_FAILED, "At least one of the preconditions did not hold.")
