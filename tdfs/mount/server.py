"""Runs each of the kernel's requests in a task, and ends those that an outage holds up."""

import errno
import logging
import math
from collections.abc import Awaitable, Callable, Mapping

import trio

from tdfs import limits
from tdfs.client.session import Session
from tdfs.errors import Error, Unavailable
from tdfs.mount.calls import Call, current_call
from tdfs.mount.failures import Failure, failure_of
from tdfs.mount.fuse import protocol
from tdfs.mount.fuse.device import Device
from tdfs.mount.fuse.protocol import Opcode, Request
from tdfs.runtime.tasks import Signal

logger = logging.getLogger(__name__)

Handler = Callable[[Request], Awaitable[bytes]]

# After `EINTR` a program makes its call again, or takes a `close` for done. Any other call might have taken effect.
_REPEATABLE = frozenset(
    (Opcode.LOOKUP, Opcode.GETATTR, Opcode.OPEN, Opcode.READ, Opcode.READDIRPLUS, Opcode.WRITE, Opcode.FSYNC)
) | {Opcode.SETLKW}
# When one of these fails, the kernel tries once more before it tells the caller.
_TRIED_TWICE = frozenset((Opcode.LOOKUP, Opcode.READ))


class Server:
    """Gives every request exactly one reply.

    The kernel reports every signal, even a timer's or a child's. Programs expect no `EINTR` from a file system, so a
    signal ends a call only if that waits for a lock, or for a majority that is not there.
    """

    def __init__(
        self, device: Device, session: Session, handlers: Mapping[int, Handler], forget: Callable[[int, int], None]
    ) -> None:
        self._device = device
        self._session = session
        self._handlers = handlers
        self._forget = forget
        self._calls: dict[int, Call] = {}
        self._timed_out: dict[int, float] = {}  # When a call of each thread last did, in the current outage.
        self._busy, self._idle = Signal(), Signal()

    async def serve(self, nursery: trio.Nursery) -> None:
        """Return once the directory is unmounted. The calls run in `nursery`, and start in the order of arrival."""
        nursery.start_soon(self._watch)
        while request := await self._device.receive():
            if handler := self._handlers.get(request.opcode):
                call = self._calls[request.unique] = Call(request, trio.current_time())
                self._busy.notify()
                nursery.start_soon(self._answer, handler, call)
                await trio.lowlevel.checkpoint()
            elif request.opcode == Opcode.FORGET:
                self._forget(request.node, request.number())
            elif request.opcode == Opcode.BATCH_FORGET:
                for node, lookups in protocol.FORGET_ONE.iter_unpack(request.body[protocol.BATCH_FORGET_IN.size :]):
                    self._forget(node, lookups)
            elif request.opcode == Opcode.INTERRUPT:
                if interrupted := self._calls.get(request.number()):
                    interrupted.interrupt()
            else:
                self._device.reply(request, errno.ENOSYS)  # The kernel then does without, and does not ask again.

    async def finish(self) -> None:
        """Wait for the calls that are under way now, such as saves. Those that a signal would end are ended."""
        calls = list(self._calls.values())
        for call in calls:
            call.interrupt()
        while any(call.request.unique in self._calls for call in calls):
            await self._idle.wait()

    async def _answer(self, handler: Handler, call: Call) -> None:
        request, body = call.request, b""
        try:
            body, code = await self._run(handler, call), 0
        except (Failure, Error) as error:
            failure = error if isinstance(error, Failure) else failure_of(error)
            if failure.reason:
                logger.warning("%s", failure.reason)
            if isinstance(error, Unavailable):
                self._timed_out[request.pid] = trio.current_time()
            code = failure.code
        except Exception:
            logger.exception("unexpected error in %s", Opcode(request.opcode).name)
            code = errno.EIO
        del self._calls[request.unique]
        self._device.reply(request, code, body)
        self._idle.notify()

    async def _run(self, handler: Handler, call: Call) -> bytes:
        request = call.request
        if self._timed_out and request.opcode in _TRIED_TWICE and self._has_just_timed_out(call):
            raise Failure(errno.EIO)
        current_call.set(call)
        with call.scope:
            return await handler(request)
        if call.interrupted and request.opcode in _REPEATABLE:
            raise Failure(errno.EINTR)
        if call.interrupted:
            raise Failure(errno.EIO, "a call was interrupted, and may or may not have taken effect")
        raise Unavailable(f"a call has failed: {self._session.peers.everyone.trouble()}")

    def _has_just_timed_out(self, call: Call) -> bool:
        self._timed_out = {pid: at for pid, at in self._timed_out.items() if call.began - at < limits.KERNEL_RETRY}
        return call.request.pid in self._timed_out and not all(self._heard())

    async def _watch(self) -> None:
        """A call times out by itself, but one that is queued behind others would first wait for their timeouts."""
        some_heard = all_heard = -math.inf
        while True:
            if not self._calls:
                await self._busy.wait()
            await trio.sleep(limits.OUTAGE_CHECK)
            now, heard = trio.current_time(), self._heard()
            some_heard, all_heard = now if any(heard) else some_heard, now if all(heard) else all_heard
            for call in self._calls.values():
                given_up = call.interrupted and now - max(call.began, all_heard) > limits.OUTAGE_GRACE
                if given_up or now - max(call.began, some_heard) > self._session.timeout + limits.OUTAGE_GRACE:
                    call.scope.cancel()

    def _heard(self) -> list[bool]:
        return [group.heard() for group in self._session.peers.groups.values()]
