"""A file, seen as an object.

The gateway keeps what S3 knows of an object in the file's attributes, so that it changes together with the contents.
But other fronts keep a file's attributes when they write to it, and copy them to other files. So the *manifest*, which
describes the contents, counts only for the file and the version that it was written for.
"""

import zlib
from collections.abc import Mapping
from contextlib import suppress
from hashlib import md5
from typing import Annotated, NamedTuple, Self

import msgspec
from msgspec.structs import replace

from tdfs import limits
from tdfs.client.reading.version import VersionReader
from tdfs.client.values import Info
from tdfs.contents.attrs import DESCRIBED_VERSION, Attrs, checked_attrs
from tdfs.errors import TooLarge
from tdfs.s3.checksums import Checksum
from tdfs.s3.errors import Code, S3Error
from tdfs.s3.storage.names import KEY_ATTRIBUTE, attrs_for_key, name_of

_MANIFEST = "s3.manifest"


class Manifest(msgspec.Struct, frozen=True, omit_defaults=True):
    """What only the writer of an object's contents can know about them."""

    etag: Annotated[str, msgspec.Meta(pattern=r"\A[0-9a-f]{32}(-[0-9]{1,18})?\Z")]
    checksum: Checksum | None = None
    upload: Annotated[str, msgspec.Meta(pattern=r"\A[0-9a-f]{0,64}\Z")] = ""  # The multipart upload that made them.
    request: str = ""  # Stands for the copy or the rename that put them here, so that its retry is known.
    modified: int = 0  # When they were written, if that was before this version.
    name_hash: int = 0

    @property
    def is_md5(self) -> bool:
        return "-" not in self.etag


_decode = msgspec.json.Decoder(Manifest).decode
_encode = msgspec.json.Encoder().encode


class Object(NamedTuple):
    """One version of a file that exists."""

    size: int
    modified: int  # In whole seconds, which is all that HTTP can say.
    manifest: Manifest
    attrs: Mapping[str, str]

    @property
    def etag(self) -> str:
        return f'"{self.manifest.etag}"'

    @classmethod
    def of(cls, info: Info) -> Self:
        manifest = _manifest_of(info)
        modified = min(max(manifest.modified or info.modified, 0), limits.LATEST_TIME)
        return cls(info.size, int(modified), manifest, info.attrs)

    @classmethod
    def found_by(cls, reader: VersionReader) -> Self | None:
        return cls.of(reader.info) if reader.stat.exists else None

    def carried_over(self) -> Manifest:
        """Return the manifest for a later version, or another name, that has the same contents and time."""
        return replace(self.manifest, modified=self.modified)


class Place(NamedTuple):
    """A key in a bucket, and the name of its file."""

    bucket: str
    key: str
    name: str

    @classmethod
    def of(cls, bucket: str, key: str) -> Self:
        return cls(bucket, key, name_of(bucket, key))

    def attrs(self, version: int, manifest: Manifest, others: Mapping[str, str]) -> Attrs:
        """Return the attributes for the write that makes this version of the file."""
        own = {
            _MANIFEST: _encode(replace(manifest, name_hash=_hash(self.name))).decode(),
            DESCRIBED_VERSION: str(version),
        }
        attrs = {name: value for name, value in others.items() if name != KEY_ATTRIBUTE}
        try:
            return checked_attrs(attrs | attrs_for_key(*self) | own)
        except TooLarge as error:
            raise S3Error(Code.METADATA_TOO_LARGE, f"The headers, metadata and tags are too large: {error}.") from None

    def missing(self) -> S3Error:
        return S3Error(Code.NO_SUCH_KEY, f"The key {self.key!r} does not exist.")


def _manifest_of(info: Info) -> Manifest:
    if info.attrs.get(DESCRIBED_VERSION) == str(info.version):
        with suppress(msgspec.DecodeError, RecursionError):
            if (manifest := _decode(info.attrs.get(_MANIFEST, ""))).name_hash == _hash(info.name):
                return manifest
    # Another front has written this version. The dash tells clients that the ETag is not an MD5 of the contents.
    identity = f"{info.name} {info.version} {info.modified}".encode()
    return Manifest(f"{md5(identity, usedforsecurity=False).hexdigest()}-1")


def _hash(name: str) -> int:
    return zlib.crc32(name.encode())
