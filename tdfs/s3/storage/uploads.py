"""Multipart uploads, which lie in reserved files.

An upload has one file of its own, and one for each part. All of them have a `ttl`, so the coordinators delete what is
abandoned. Completing an upload is one transaction, which gives the extents of the parts to the object, and deletes the
upload. It also writes the list of the parts, which may be too long for the object's attributes, to a file of its own.
"""

import re
import secrets
from collections.abc import AsyncGenerator, Mapping, Sequence
from contextlib import aclosing, suppress
from typing import NamedTuple, Self

import msgspec

from tdfs import limits
from tdfs.client.arguments import write_options
from tdfs.client.executor import Executor
from tdfs.client.leases import term_of
from tdfs.client.reading.listing import list_files
from tdfs.client.reading.version import VersionReader, read_whole
from tdfs.client.values import Info
from tdfs.cluster.reserved import RESERVED
from tdfs.contents.edits import Kind
from tdfs.contents.extents import Extent
from tdfs.entries import Write
from tdfs.errors import Error, NotFound, VersionMismatch
from tdfs.runtime.tasks import for_each
from tdfs.s3.checksums import Algorithm, Checksum, ChecksumType
from tdfs.s3.errors import Code, S3Error, shown
from tdfs.s3.storage.objects import Object, Place
from tdfs.s3.storage.store import DELETE, Store

_UPLOADS, _PARTS, _PART_LISTS = (f"{RESERVED}s3/{it}/" for it in ("uploads", "parts", "part-lists"))
_ID = re.compile(r"[0-9a-f]{40}")


class Plan(msgspec.Struct, frozen=True):
    """What an upload was created with, apart from its key."""

    attrs: dict[str, str]
    algorithm: Algorithm | None = None
    checksum_type: ChecksumType | None = None


class Part(msgspec.Struct, frozen=True, array_like=True):
    number: int
    size: int
    md5: str
    checksum: Checksum | None

    @property
    def etag(self) -> str:
        return f'"{self.md5}"'

    @classmethod
    def of(cls, info: Info) -> Self:
        return msgspec.json.decode(info.attrs["part"], type=cls)


class Pending(NamedTuple):
    """An unfinished upload, as a listing shows it. They sort as S3 lists them."""

    key: str
    id: str
    initiated: int


class Multipart(NamedTuple):
    """The names of one upload's files."""

    place: Place
    id: str

    @property
    def name(self) -> str:
        return f"{_UPLOADS}{self.place.bucket}/{self.id}"

    def part_name(self, number: int) -> str:
        return f"{_PARTS}{self.id}/{number:05}"

    def is_open(self, reader: VersionReader) -> bool:
        """Whether the upload exists, given its file. The key must match, since the caller's rights go by that."""
        return dict(reader.attrs).get("key") == self.place.key

    def missing(self) -> S3Error:
        return S3Error(Code.NO_SUCH_UPLOAD, f"The upload {shown(self.id)} is unknown, completed, aborted or expired.")


def multipart_of(place: Place, id: str) -> Multipart:
    if not _ID.fullmatch(id):
        raise Multipart(place, id).missing()
    return Multipart(place, id)


def part_list_name(upload_id: str) -> str:
    return _PART_LISTS + upload_id


class Uploads:
    """Keeps the files of multipart uploads, and the part lists of the objects that they have made."""

    def __init__(self, store: Store, lifetime: float) -> None:
        self._store = store
        self._session = store.session
        self._files = store.files
        self._lifetime = lifetime

    async def create(self, place: Place, plan: Plan) -> Multipart:
        # An id starts with the time, because the uploads of one key are listed in the order of both.
        upload = Multipart(place, f"{int(self._session.host.wall_clock() * 1e6):016x}{secrets.token_hex(12)}")
        options = write_options(Kind.CREATE, attrs={"key": place.key})
        options = await self._files.leased(upload.name, options, None, self._lifetime)
        await self._files.write(upload.name, options, msgspec.json.encode(plan))
        return upload

    async def plan_of(self, upload: Multipart) -> Plan:
        """Return the plan of an upload that is still open."""
        if not upload.is_open(reader := await self._files.latest(upload.name, contents=True)):
            await self._store.require_bucket(upload.place.bucket)
            raise upload.missing()
        return msgspec.json.decode(await read_whole(reader), type=Plan)

    async def save_part(self, upload: Multipart, part: Part, extents: tuple[Extent, ...]) -> None:
        """The part outlasts its upload, which began earlier. If the upload has ended meanwhile, it is taken back."""
        name, attrs = upload.part_name(part.number), (("part", msgspec.json.encode(part).decode()),)
        term = await term_of(self._session, name, None, self._lifetime)
        await self._files.apply(name, Write(Kind.PUT, part.size, extents, create=True, attrs=attrs, term=term))
        with suppress(Error):  # The part is stored, so the caller must not hear that it is certainly not.
            if not await self._files.exists(upload.name):
                await self._files.delete_if_exists(name)
                raise upload.missing()

    def parts(self, upload: Multipart, after: int = 0) -> AsyncGenerator[Info, None]:
        start = upload.part_name(min(after, limits.S3_PARTS))
        return list_files(self._session, f"{_PARTS}{upload.id}/", after=start, reserved=True)

    async def abort(self, upload: Multipart) -> bool:
        """Return whether the upload was still open. Deleting its file decides any race with its completion."""
        was_open = await self._files.delete_if_exists(upload.name)
        await self.drop_parts(upload)
        return was_open

    async def drop_parts(self, upload: Multipart) -> None:
        """Delete the parts of an upload that has ended. A failure does no harm, since they expire in any case."""
        with suppress(Error):
            async with aclosing(self.parts(upload)) as parts:
                await for_each(lambda it: self._files.delete_if_exists(it.name), parts, limits.SMALL_FILES_AT_ONCE)

    async def pending(self, bucket: str) -> AsyncGenerator[Pending, None]:
        """Yield the unfinished uploads of a bucket, oldest first."""
        async with aclosing(list_files(self._session, f"{_UPLOADS}{bucket}/", reserved=True)) as files:
            async for info in files:
                yield Pending(info.attrs["key"], info.name.rpartition("/")[2], int(info.modified))

    async def parts_of(self, found: Object) -> list[Part] | None:
        """Return the parts of an object that an upload has made, or None if they are gone because the object is."""
        with suppress(NotFound):
            reader = await self._files.open(part_list_name(found.manifest.upload), None, contents=True)
            return msgspec.json.decode(await read_whole(reader), type=list[Part])
        return None

    async def sweep(self) -> None:
        """Delete the part lists of objects that have been replaced or deleted, through whichever front."""

        async def visit(info: Info) -> None:
            found = Object.found_by(await self._files.latest(info.attrs["object"], contents=False))
            if not (found and part_list_name(found.manifest.upload) == info.name):
                with suppress(NotFound, VersionMismatch):  # A rename has just taken the list along.
                    await self._files.apply(info.name, msgspec.structs.replace(DELETE, if_version=info.version))

        async with aclosing(list_files(self._session, _PART_LISTS, reserved=True)) as files:
            await for_each(visit, files, limits.FILES_AT_ONCE)


async def save_part_list(tx: Executor, upload: Multipart, parts: Sequence[Part]) -> None:
    options = write_options(Kind.PUT, True, attrs=_owner(upload.place))
    await tx.write(part_list_name(upload.id), options, msgspec.json.encode(parts))


async def move_part_list(tx: Executor, upload_id: str, place: Place) -> None:
    await tx.apply_if_exists(part_list_name(upload_id), write_options(Kind.APPEND, attrs=_owner(place)).write())


def _owner(place: Place) -> Mapping[str, str]:
    return {"object": place.name}
