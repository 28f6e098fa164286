"""A mount's life, from its checks to its unmounting."""

import logging
import os
import tempfile
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass
from pathlib import Path

import trio

from tdfs.client.api import Client
from tdfs.client.autocommit import AutocommitExecutor
from tdfs.client.session import Session
from tdfs.cluster.levels import Feature
from tdfs.errors import ConfigError, Forbidden
from tdfs.mount.file_calls import FileCalls
from tdfs.mount.fuse import fusermount, mountinfo
from tdfs.mount.fuse.device import Device
from tdfs.mount.fuse.protocol import Opcode
from tdfs.mount.locks import Locks
from tdfs.mount.name_calls import NameCalls
from tdfs.mount.names import LOCKS
from tdfs.mount.nodes import Context
from tdfs.mount.server import Handler, Server
from tdfs.mount.spool import spool_directory
from tdfs.mount.tree import Tree
from tdfs.runtime.tasks import background
from tdfs.util.descriptors import raise_descriptor_limit

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Mount:
    """What to mount, where and how."""

    prefix: str  # It is empty, or ends in "/".
    path: Path
    read_only: bool = False
    allow_other: bool = False

    def check(self) -> None:
        """Raise `ConfigError` for whatever can be seen to be wrong without the cluster."""
        fusermount.check_machine()
        fusermount.check_mount_point(self.path)
        if self.prefix.startswith(f"{LOCKS}/"):
            raise ConfigError(f"{LOCKS}/ holds the locks of flock, and cannot be mounted")
        if not self.read_only:
            _check_spool(spool_directory(), self.path.resolve())

    async def run(self, session: Session, stops: AsyncIterator[object], on_ready: Callable[[], None]) -> None:
        """Serve until the directory is unmounted, or until `stops` yields. A second item gives up the last calls."""
        await self._check_rights(session)
        raise_descriptor_limit()  # Each file with unsaved bytes takes one, on behalf of all the mount's callers.
        path = self.path.resolve()
        descriptor = fusermount.mount(path, self._options())
        mounted = mountinfo.mount_at(path)

        async def unmount() -> None:
            nonlocal mounted
            if mounted:
                ours, mounted = mounted, None
                with trio.CancelScope(shield=True):
                    if complaint := await trio.to_thread.run_sync(_unmount, ours):
                        logger.warning("%s", complaint)

        async def serve() -> None:
            nonlocal mounted
            await server.serve(nursery)
            mounted = None
            ending.set()

        async def await_stop() -> None:
            await anext(stops)
            ending.set()
            await anext(stops)
            nursery.cancel_scope.cancel()

        async def await_replacement() -> None:
            while not session.peers.replaced:
                await session.peers.wait_for_next_view(session.peers.view)
            ending.set()

        try:
            device, ending = Device(descriptor), trio.Event()
            await device.handshake()
            context = Context(AutocommitExecutor(session), device, spool_directory(), os.getuid(), os.getgid())
            async with background() as nursery:
                tree = Tree(context, self.prefix)
                files, handlers = _wire(tree, nursery)
                server = Server(device, session, handlers, tree.forget)
                for task in (serve, await_stop, await_replacement):
                    nursery.start_soon(task)
                on_ready()
                await ending.wait()
                await unmount()
                await server.finish()
                await files.abandon()
        finally:
            os.close(descriptor)  # Whoever still uses the mount now gets an error instead of waiting.
            await unmount()
        session.peers.check()

    async def _check_rights(self, session: Session) -> None:
        session.peers.require_listing(self.prefix)
        if not self.read_only:
            if not session.peers.rights.writes:
                raise Forbidden("this client's certificate is read-only: mount with --read-only")
            await session.require(Feature.ATTRIBUTES)

    def _options(self) -> list[str]:
        source = f"tdfs:/{self.prefix}".replace("\\", "\\\\").replace(",", "\\,")
        chosen = ["ro"] * self.read_only + ["allow_other"] * self.allow_other
        return [f"fsname={source}", "subtype=tdfs", "default_permissions", "noatime", *chosen]


def _unmount(ours: mountinfo.MountId) -> str:
    """Unmount from wherever the mount is now, and never another mount. Return a complaint, if there is one."""
    if (path := mountinfo.path_of(ours)) is None:
        return ""
    if mountinfo.mount_at(path) != ours:
        return f"another mount covers {path}: once that has gone, run `{fusermount.PROGRAM} -u {path}`"
    return fusermount.unmount(path)


def _wire(tree: Tree, nursery: trio.Nursery) -> tuple[FileCalls, dict[int, Handler]]:
    names = NameCalls(tree)
    files = FileCalls(tree, Locks(Client(tree.context.executor.session)), nursery, names.make)
    return files, {
        Opcode.LOOKUP: names.lookup,
        Opcode.READLINK: names.readlink,
        Opcode.SYMLINK: names.symlink,
        Opcode.MKNOD: names.mknod,
        Opcode.MKDIR: names.mkdir,
        Opcode.LINK: names.link,
        Opcode.UNLINK: names.unlink,
        Opcode.RMDIR: names.rmdir,
        Opcode.RENAME: names.rename,
        Opcode.RENAME2: names.rename2,
        Opcode.OPENDIR: names.opendir,
        Opcode.READDIRPLUS: names.readdirplus,
        Opcode.RELEASEDIR: names.releasedir,
        Opcode.STATFS: names.statfs,
        Opcode.GETATTR: files.getattr,
        Opcode.SETATTR: files.setattr,
        Opcode.CREATE: files.create,
        Opcode.OPEN: files.open,
        Opcode.READ: files.read,
        Opcode.WRITE: files.write,
        Opcode.FALLOCATE: files.fallocate,
        Opcode.FLUSH: files.flush,
        Opcode.FSYNC: files.fsync,
        Opcode.RELEASE: files.release,
        Opcode.SETLK: files.flock,
        Opcode.SETLKW: files.flock,
    }


def _check_spool(directory: Path, mount_point: Path) -> None:
    if directory.is_relative_to(mount_point):
        raise ConfigError(f"unsaved bytes would wait in {directory}, which is inside the mount: set TMPDIR")
    try:
        tempfile.TemporaryFile(dir=directory).close()
    except OSError as error:
        raise ConfigError(f"unsaved bytes cannot wait in {directory} ({error.strerror}): set TMPDIR") from None
