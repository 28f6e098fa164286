"""Frames in both directions over one stream, and the queue of messages that wait to be sent."""

import math
from collections.abc import Callable
from itertools import islice

import trio

from tdfs import limits
from tdfs.codec import Malformed, array_header
from tdfs.net.frames import HEADER_BYTES, FrameDecoder, frame, header
from tdfs.net.sockets import direct
from tdfs.runtime.tasks import Signal

# Each of these errors ends the connection on which it occurs, and nothing else.
CONNECTION_ERRORS = (OSError, trio.BrokenResourceError, trio.ClosedResourceError, Malformed)

_FIRST_READ_BYTES = 64 * limits.KIB  # Most frames are smaller, and each read allocates as much as it asks for.
_UNJOINED_PARTS = 4  # A frame with more parts is joined first, because a send for each would cost more than the copy.


class Outbox:
    """Holds the encoded messages that wait for a connection's one sending task, by the id of their call.

    Messages leave in the order in which they were posted, and those that wait together share a frame. The outbox never
    refuses a message, so whoever posts must watch `full`.
    """

    def __init__(self) -> None:
        self._messages: dict[int, bytes] = {}
        self._size = 0
        self._taken: list[bytes] = []  # The messages that the sending task is sending now.
        self.held = 0  # The bytes that wait, or are being sent.
        self._filled = Signal()
        self._drained = Signal()

    @property
    def full(self) -> bool:
        return self._size > limits.SEND_BUFFER_BYTES

    def post(self, id: int, message: bytes) -> None:
        """Queue a message, unless one with the same id is still waiting."""
        if id not in self._messages:
            if not self._messages:
                self._filled.notify()
            self._messages[id] = message
            self._size += (size := len(message))
            self.held += size

    def withdraw(self, id: int) -> None:
        """Drop a message if it has not been taken yet."""
        self._size -= (size := len(self._messages.pop(id, b"")))
        self.held -= size

    async def wait_for_space(self) -> None:
        while self.full:
            await self._drained.wait()

    async def wait(self) -> None:
        """Return once there is a message to send."""
        while not self._messages:
            await self._filled.wait()

    async def gather(self) -> None:
        """Let other tasks run for as long as they post more, up to a number of messages that is worth a frame."""
        count = 0
        while count < (count := len(self._messages)) < limits.GATHERED_MESSAGES:
            await trio.lowlevel.cancel_shielded_checkpoint()

    def take(self) -> list[bytes]:
        """Remove as many messages as belong in one frame. They count as `held` until `sent` is called."""
        if self._size <= limits.BATCH_BYTES and len(self._messages) <= limits.FRAME_MESSAGES:
            taken = list(self._messages.values())
            self._messages.clear()
            self._size = 0
        else:
            taken = self._take_some()
        self._taken = taken
        self._drained.notify()
        return taken

    def sent(self) -> None:
        self._taken.clear()  # Otherwise an idle connection would keep its last frame in memory.
        self.held = self._size

    def _take_some(self) -> list[bytes]:
        taken: list[bytes] = []
        room = limits.BATCH_BYTES
        for id, message in list(islice(self._messages.items(), limits.FRAME_MESSAGES)):
            room -= len(message)
            if taken and room < 0:
                break
            taken.append(message)
            self._size -= len(self._messages.pop(id))
        return taken


class Channel:
    """Sends and receives whole frames over one stream, and notes when the other end last made progress.

    One task may send while another receives. The channel does not own the stream: whoever opened it closes it.
    """

    def __init__(self, stream: trio.abc.Stream) -> None:
        self._stream = direct(stream)
        self._decoder = FrameDecoder()
        self._received = 0  # The bytes that have arrived since the last whole frame was returned.
        self._buffered = 0  # The bytes that the decoder holds.
        self._now = trio.lowlevel.current_clock().current_time
        self.progress_at = self._now()  # When the other end last showed that it is there.
        self.sliced_at = -math.inf  # When a slice of a large frame was last sent.

    @property
    def in_mid_frame(self) -> bool:
        return self._received > 0

    async def receive(self, limit: int = limits.FRAME_BYTES, hold: Callable[[int], None] | None = None) -> bytearray:
        """Return the next frame's payload, or raise `Malformed` if it is longer than `limit`.

        Before each wait for more bytes, `hold` is told how many are buffered, so that a server can bound its memory.
        """
        while (payload := self._decoder.next(limit)) is None:
            if hold:
                hold(self._buffered)
            # A busy node reads once between two commits, so a large frame must not need many reads.
            self._feed(await self._stream.receive_some(limits.BATCH_BYTES if self._buffered else _FIRST_READ_BYTES))
        self._received = 0
        self._buffered -= HEADER_BYTES + len(payload)
        return payload

    def _feed(self, data: bytes | bytearray) -> None:
        if not data:
            raise trio.BrokenResourceError("the connection was closed")
        self.progress_at = self._now()
        self._received += len(data)
        self._buffered += len(data)
        self._decoder.feed(data)

    async def send(self, *parts: bytes) -> None:
        """Send the parts as one frame. A cancelled call may leave half a frame, so the connection must then end."""
        size = sum(map(len, parts))
        if size <= limits.SLICE_BYTES:
            await self._stream.send_all(frame(b"".join(parts)))
        elif len(parts) > _UNJOINED_PARTS:
            await self._send_in_slices(frame(b"".join(parts)))
        else:  # A chunk goes to every member of a group, and this saves a copy for each.
            await self._send_in_slices(header(size) + parts[0], *parts[1:])

    async def _send_in_slices(self, *parts: bytes) -> None:
        for part in [memoryview(part) for part in parts]:
            for start in range(0, len(part), limits.SLICE_BYTES):
                await self._stream.send_all(part[start : start + limits.SLICE_BYTES])
                # Large frames soon fill the kernels' buffers, so a slice that was sent shows that the other end is
                # reading. A small frame would show nothing.
                self.progress_at = self.sliced_at = trio.current_time()

    async def send_messages(self, messages: list[bytes]) -> None:
        """Send encoded messages as one frame, which holds them as an array."""
        await self.send(array_header(len(messages)), *messages)
