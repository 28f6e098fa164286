"""Access keys. Each is a file that only nodes and admins may read. This module needs no library of the gateway."""

import re
import secrets
from base64 import b32encode
from contextlib import suppress
from hashlib import sha256

import msgspec

from tdfs import limits
from tdfs.client.arguments import write_options
from tdfs.client.autocommit import AutocommitExecutor
from tdfs.client.reading.listing import list_files
from tdfs.client.reading.version import read_whole
from tdfs.client.session import Session
from tdfs.cluster.levels import Feature
from tdfs.cluster.reserved import SECRETS
from tdfs.cluster.scope import Scope
from tdfs.contents.edits import Kind
from tdfs.errors import Exists, InvalidName, NotFound

_DIRECTORY = f"{SECRETS}s3/"
_NAME = re.compile(r"[A-Za-z0-9][\w.@-]{0,63}", re.ASCII)
# An access key starts with a hash of its name, which names its file. So names are unique, and both find the file. The
# rest is random, so a key that is made again under an old name is another key.
_ACCESS_KEY = re.compile(r"(TD[A-Z2-7]{12})[A-Z2-7]{6}")


class AccessKey(msgspec.Struct, frozen=True):
    """A key, and what it may do. Its prefixes are compared with `bucket/key`, and none at all stands for every name."""

    name: str
    access_key: str
    secret_key: str
    prefixes: tuple[str, ...]
    read_only: bool
    created: float

    @property
    def scope(self) -> Scope:
        prefixes = self.prefixes or ("",)
        return Scope.of(read=prefixes) if self.read_only else Scope.of(prefixes)


class Keys:
    """Creates, finds and deletes the access keys of a cluster."""

    def __init__(self, session: Session) -> None:
        session.peers.rights.require_admin()
        self._session = session
        self._files = AutocommitExecutor(session)
        self._cache: dict[str, tuple[float, AccessKey, Scope]] = {}  # Each key, with the time until which it holds.

    async def create(self, name: str, prefixes: tuple[str, ...] = (), *, read_only: bool = False) -> AccessKey:
        if not _NAME.fullmatch(name):
            raise InvalidName(f"bad name {name[:80]!r}: a key's name has up to 64 letters, digits and any of . _ - @")
        await self._session.require(Feature.S3)
        access_key = _stem(name) + b32encode(secrets.token_bytes(5)).decode()[:6]
        key = AccessKey(name, access_key, secrets.token_hex(20), prefixes, read_only, self._session.host.wall_clock())
        # The attribute keeps the first release from making a backup, which would lack the key.
        options = write_options(Kind.CREATE, attrs={"name": name})
        try:
            await self._files.write(_DIRECTORY + _stem(name), options, msgspec.json.encode(key))
        except Exists:
            raise Exists(f"there is a key named {name} already") from None
        return key

    async def named(self, name: str) -> AccessKey | None:
        """Find a key by its name, or else by its access key."""
        key = await self._read(_DIRECTORY + _stem(name))
        return key if key and key.name == name else await self._with_access_key(name)

    async def all(self) -> list[AccessKey]:
        keys = [await self._read(info.name) async for info in list_files(self._session, _DIRECTORY, reserved=True)]
        return sorted(filter(None, keys), key=lambda key: key.name)

    async def delete(self, name: str) -> AccessKey:
        key = await self.named(name)
        if not (key and await self._files.delete_if_exists(_DIRECTORY + _stem(key.name))):
            raise NotFound(f"there is no key {name[:80]!r}: `tdfs keys list` shows them")
        return key

    async def find(self, access_key: str) -> tuple[AccessKey, Scope] | None:
        """Return a key and its scope as they were at most `S3_KEY_CACHE_SECONDS` ago. A new key is found at once."""
        now = self._session.peers.now()
        if (cached := self._cache.get(access_key)) and now < cached[0]:
            return cached[1:]
        if key := await self._with_access_key(access_key):
            self._cache[access_key] = cached = now + limits.S3_KEY_CACHE_SECONDS, key, key.scope
            return cached[1:]
        self._cache.pop(access_key, None)
        return None

    async def _with_access_key(self, access_key: str) -> AccessKey | None:
        key = await self._read(_DIRECTORY + match[1]) if (match := _ACCESS_KEY.fullmatch(access_key)) else None
        return key if key and key.access_key == access_key else None

    async def _read(self, name: str) -> AccessKey | None:
        with suppress(NotFound):
            reader = await self._files.open(name, None, contents=True)
            return msgspec.json.decode(await read_whole(reader), type=AccessKey)
        return None


def _stem(name: str) -> str:
    return "TD" + b32encode(sha256(name.encode(errors="replace")).digest()).decode()[:12]
