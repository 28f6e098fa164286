"""The file methods, which a client and a transaction have alike."""

from abc import ABC, abstractmethod

from tdfs.client.values import Info, Receipt
from tdfs.client.writes import Contents
from tdfs.entries import Kind


class Files(ABC):
    async def create(self, name: str, data: Contents = b"") -> Receipt:
        """Make a new file, or raise `Exists`."""
        return await self._write(name, Kind.CREATE, data, False, None)

    async def put(self, name: str, data: Contents, *, create: bool = False, if_version: int | None = None) -> Receipt:
        """Replace the contents. With `create`, a missing file is made, and `if_version` compares it as 0."""
        return await self._write(name, Kind.PUT, data, create, if_version)

    async def append(
        self, name: str, data: Contents, *, create: bool = False, if_version: int | None = None
    ) -> Receipt:
        """Add to the end, with no newline. The options are those of `put`."""
        return await self._write(name, Kind.APPEND, data, create, if_version)

    async def delete(self, name: str, *, if_version: int | None = None) -> Receipt:
        """Remove the file. Its version goes on from here if it is created again."""
        return await self._write(name, Kind.DELETE, b"", False, if_version)

    async def get(self, name: str, *, local: bool = False) -> bytes:
        """Return the contents. With `local`, those last seen will do, if there are any: they may be stale."""
        if local and (data := self._recall(name)) is not None:
            return data
        return (await self._read(name, contents=True))[0]

    async def get_with_stat(self, name: str) -> tuple[bytes, Info]:
        """Return the contents, and the details of that same version."""
        return await self._read(name, contents=True)

    async def stat(self, name: str) -> Info:
        """Return the file's details, without moving its contents."""
        return (await self._read(name, contents=False))[1]

    @abstractmethod
    async def _write(self, name: str, kind: Kind, data: Contents, create: bool, if_version: int | None) -> Receipt: ...

    @abstractmethod
    async def _read(self, name: str, *, contents: bool) -> tuple[bytes, Info]: ...

    def _recall(self, name: str) -> bytes | None:
        return None
