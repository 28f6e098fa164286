"""The descriptor of /dev/fuse through which one mount gets its requests."""

import errno
import os
from contextlib import suppress

import trio

from tdfs import limits
from tdfs.errors import ConfigError
from tdfs.mount.fuse import protocol
from tdfs.mount.fuse.protocol import IN_HEADER, OUT_HEADER, Request

# Writes go through the page cache at once, and `fcntl` locks stay in the kernel, since neither is asked for here.
_FEATURES = (
    protocol.ASYNC_READ
    | protocol.ATOMIC_O_TRUNC
    | protocol.BIG_WRITES
    | protocol.FLOCK_LOCKS
    | protocol.DO_READDIRPLUS
    | protocol.PARALLEL_DIROPS
    | protocol.MAX_PAGES
)


class Device:
    """Receives the kernel's requests, and sends it replies and notices."""

    def __init__(self, descriptor: int) -> None:
        os.set_blocking(descriptor, False)
        self._descriptor = descriptor
        self._buffer = memoryview(bytearray(limits.MOUNT_REQUEST_BYTES + protocol.PAGE_BYTES))
        # These threads wait for reads and writes, so they must not use up the threads that those need.
        self._threads = trio.CapacityLimiter(limits.FILES_AT_ONCE)

    async def handshake(self) -> None:
        """Answer the kernel's first request."""
        if (request := await self.receive()) is None:
            raise ConfigError("the directory was unmounted at once")
        major, minor, readahead, offered = protocol.INIT_IN.unpack_from(request.body)
        if major != protocol.MAJOR or minor < protocol.OLDEST_MINOR:
            self.reply(request, errno.EPROTO)
            raise ConfigError(f"this kernel has FUSE {major}.{minor}, and a mount needs Linux 4.20 or later")
        background, size = limits.MOUNT_BACKGROUND_REQUESTS, limits.MOUNT_REQUEST_BYTES
        terms = (readahead, offered & _FEATURES, background, background, size, 1, size // protocol.PAGE_BYTES)
        self.reply(request, 0, protocol.INIT_OUT.pack(major, min(minor, protocol.MINOR), *terms))

    async def receive(self) -> Request | None:
        """Return the next request, or None once the directory is unmounted. Other tasks always get a turn first."""
        while True:
            await trio.lowlevel.wait_readable(self._descriptor)
            try:
                size = os.readv(self._descriptor, [self._buffer])
            except (BlockingIOError, FileNotFoundError):  # The caller was killed before its request was read.
                continue
            except OSError as error:
                if error.errno in (errno.ENODEV, errno.ECONNABORTED):
                    return None
                raise
            _, opcode, unique, node, uid, gid, pid = IN_HEADER.unpack_from(self._buffer)
            return Request(opcode, unique, node, uid, gid, pid, bytes(self._buffer[IN_HEADER.size : size]))

    def reply(self, request: Request, error: int, body: bytes = b"") -> None:
        with suppress(FileNotFoundError):  # The mount has gone, and the request with it.
            self._send(-error, request.unique, body)

    def drop_attributes(self, node: int) -> None:
        """Make the kernel ask for a node's attributes again, and distrust the replies that are on their way."""
        self._invalidate(node, -1)

    async def drop_pages(self, node: int) -> None:
        """Drop a node's cached contents too.

        The kernel first waits for the node's reads and writes, so the caller must not hold up any of those.
        """
        await trio.to_thread.run_sync(self._invalidate, node, 0, limiter=self._threads, abandon_on_cancel=True)

    def _invalidate(self, node: int, offset: int) -> None:
        with suppress(OSError):  # The kernel no longer has the node, or the mount.
            self._send(protocol.NOTIFY_INVAL_INODE, 0, protocol.INVAL_INODE_OUT.pack(node, offset, 0))

    def _send(self, code: int, unique: int, body: bytes) -> None:
        os.writev(self._descriptor, [OUT_HEADER.pack(OUT_HEADER.size + len(body), code, unique), body])
