"""Copying and renaming an object. Each is one transaction, which checks the conditions on both of its keys."""

from collections.abc import Mapping
from contextlib import suppress

from msgspec.structs import replace

from tdfs import limits
from tdfs.client.executor import Executor
from tdfs.client.reading.version import VersionReader, open_stream
from tdfs.errors import Compacted
from tdfs.s3.checksums import Algorithm, ChecksumType, parse_algorithm
from tdfs.s3.errors import Code, S3Error, invalid, shown
from tdfs.s3.operations.call import Call, fingerprint
from tdfs.s3.operations.conditions import Conditions
from tdfs.s3.operations.metadata import described_by, description_in, split_tags, tagged_by
from tdfs.s3.protocol.documents import Children, timestamp, xml_response
from tdfs.s3.protocol.http import Response
from tdfs.s3.protocol.payload import Digests
from tdfs.s3.protocol.request import checked_key, unescape
from tdfs.s3.storage.objects import Manifest, Object, Place
from tdfs.s3.storage.store import DELETE
from tdfs.s3.storage.uploads import move_part_list

COPY_SOURCE, RENAME_SOURCE = "x-amz-copy-source", "x-amz-rename-source"


def copy_source(call: Call) -> Place:
    path, _, query = call.headers[COPY_SOURCE].partition("?")
    bucket, _, key = unescape(path).removeprefix("/").partition("/")
    if not key or query not in ("", "versionId=null"):
        raise invalid(f"{COPY_SOURCE} is BUCKET/KEY with no version, not {shown(call.headers[COPY_SOURCE])}.")
    return call.caller.place(bucket, checked_key(key), write=False)


class _Copy:
    """One CopyObject. The target gets the source's extents, so no bytes are written.

    The copy's ETag is an MD5 of its contents. If the source has another kind, or lacks the checksum that is asked for,
    it is read once before the transaction, which then requires that the source has not changed.
    """

    def __init__(self, call: Call) -> None:
        headers = call.headers
        self._call = call
        self.source, self._target = copy_source(call), call.place(write=True)
        self._on_source, self._on_target = Conditions.of(headers, f"{COPY_SOURCE}-"), Conditions.of(headers)
        self._description = described_by(headers) if _replaces(headers, "x-amz-metadata-directive") else None
        self._tags = tagged_by(headers) if _replaces(headers, "x-amz-tagging-directive") else None
        self._algorithm = parse_algorithm(name) if (name := headers.get("x-amz-checksum-algorithm")) else None
        self._request = call.invocation()
        self._hashed: tuple[str, Manifest] | None = None  # The ETag of the source that was read, and what that gave.
        if self.source == self._target and (self._description, self._tags, self._algorithm) == (None, None, None):
            raise S3Error(Code.INVALID_REQUEST, "A copy of an object onto itself must change its metadata.")

    async def check(self) -> tuple[VersionReader, Object]:
        """Return the source. A copy that is bound to fail is refused before the source is read."""
        reader, source = await self._call.store.open(self.source)
        if not self._is_repeat(target := Object.found_by(await self._call.store.look_before_writing(self._target))):
            self._check(source, target)
        return reader, source

    async def run(self, reader: VersionReader, source: Object) -> Children:
        store = self._call.store
        for _ in range(limits.OPTIMISTIC_ATTEMPTS):
            with suppress(Compacted):
                if not self._manifest_for(source):
                    self._hashed = source.etag, await self._hash(reader, self._algorithm_for(source))
                if manifest := await store.transact(self._commit, (self.source.name, self._target.name)):
                    checksum = manifest.checksum.elements() if manifest.checksum else {}
                    return {"ETag": f'"{manifest.etag}"', "LastModified": timestamp(manifest.modified), **checksum}
            reader, source = await store.open(self.source)
        raise S3Error(Code.SLOW_DOWN, "The source changes faster than it can be read.")

    async def _commit(self, tx: Executor) -> Manifest | None:
        """Return None if the source has changed, and must be read again."""
        source = Object.found_by(await tx.latest(self.source.name, contents=False))
        target = Object.found_by(reader := await tx.latest(self._target.name, contents=False))
        if target and self._is_repeat(target):
            return target.carried_over()
        if not source:
            raise self.source.missing()
        self._check(source, target)
        if not (manifest := self._manifest_for(source)):
            return None
        manifest = replace(manifest, request=self._request, modified=int(tx.session.host.wall_clock()))
        description = description_in(source.attrs) if self._description is None else self._description
        tags = split_tags(source.attrs)[0] if self._tags is None else self._tags
        attrs = self._target.attrs(reader.stat.version + 1, manifest, description | tags)
        await tx.copy([self.source.name], self._target.name, True, attrs)
        return manifest

    def _check(self, source: Object, target: Object | None) -> None:
        self._on_source.check(self.source, source)
        self._on_target.check(self._target, target)

    def _is_repeat(self, target: Object | None) -> bool:
        return bool(target and self._request and target.manifest.request == self._request)

    def _algorithm_for(self, source: Object) -> Algorithm | None:
        return self._algorithm or (source.manifest.checksum.algorithm if source.manifest.checksum else None)

    def _manifest_for(self, source: Object) -> Manifest | None:
        """Return the copy's manifest, unless the source must be read for it."""
        if self._hashed and self._hashed[0] == source.etag:
            return self._hashed[1]
        checksum = source.manifest.checksum
        has = checksum.algorithm if checksum and checksum.type is ChecksumType.FULL_OBJECT else None
        known = source.manifest.is_md5 and has is self._algorithm_for(source)
        return Manifest(source.manifest.etag, checksum) if known else None

    async def _hash(self, reader: VersionReader, algorithm: Algorithm | None) -> Manifest:
        digests = Digests(algorithm)
        async with self._call.backend.room_for_transfer(), open_stream(reader, reader.span(0, None)) as stream:
            async for piece in stream:
                await digests.add(piece)
        return Manifest(digests.md5.hexdigest(), digests.checksum)


async def copy_object(call: Call) -> Response:
    copy = _Copy(call)
    reader, source = await copy.check()
    async with call.copying(source.size):
        return xml_response("CopyObjectResult", await copy.run(reader, source))


async def rename_object(call: Call) -> Response:
    """The object keeps its ETag and its attributes. A repeat with the same client token succeeds."""
    headers, target = call.headers, call.place(write=True)
    source = await _rename_source(call)
    on_source, on_target = Conditions.of(headers, f"{RENAME_SOURCE}-"), Conditions.of(headers)
    token = fingerprint(call.caller.name, it) if (it := headers.get("x-amz-client-token")) else call.invocation()
    request = token and token + fingerprint(source.key)

    async def move(tx: Executor) -> None:
        old = Object.found_by(await tx.latest(source.name, contents=False))
        new = Object.found_by(reader := await tx.latest(target.name, contents=False))
        if new and token and new.manifest.request.startswith(token):
            if new.manifest.request != request:
                raise S3Error(Code.IDEMPOTENCY_PARAMETER_MISMATCH, "The client token was used with another source.")
            return
        if not old:
            raise source.missing()
        on_source.check(source, old)
        on_target.check(target, new)
        if source != target:
            attrs = target.attrs(reader.stat.version + 1, replace(old.manifest, modified=0, request=request), old.attrs)
            await tx.copy([source.name], target.name, True, attrs)
            await tx.apply(source.name, DELETE)
            if old.manifest.upload:
                await move_part_list(tx, old.manifest.upload, target)

    await call.store.require_bucket(target.bucket)
    await call.store.transact(move, (source.name, target.name))
    return Response()


async def _rename_source(call: Call) -> Place:
    """The source is in the same bucket, and clients write it as `KEY`, `/KEY`, `BUCKET/KEY` or `/BUCKET/KEY`.

    The middle two could also be keys in their own right. If such an object exists, the request is refused.
    """
    if RENAME_SOURCE not in call.headers:
        raise invalid(f"A rename needs the header {RENAME_SOURCE}.")
    bucket, given = call.request.bucket, unescape(call.headers[RENAME_SOURCE])
    key = given.removeprefix("/").removeprefix(f"{bucket}/")
    in_doubt = given not in (key, f"/{bucket}/{key}") and call.caller.scope.reads(f"{bucket}/{given}")
    if in_doubt and await call.store.files.exists(Place.of(bucket, given).name):
        raise S3Error(
            Code.INVALID_REQUEST, f"The source may be {shown(given)} or {shown(key)}: write it as /BUCKET/KEY."
        )
    return call.caller.place(bucket, checked_key(key), write=True)


def _replaces(headers: Mapping[str, str], directive: str) -> bool:
    if (value := headers.get(directive, "COPY")) not in ("COPY", "REPLACE"):
        raise invalid(f"{directive} is COPY or REPLACE, not {shown(value)}.")
    return value == "REPLACE"
