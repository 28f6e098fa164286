"""The connection to one coordinator, which is made when it is needed and made again when it breaks."""

import logging
import math
from typing import Protocol

import trio

from tdfs import limits
from tdfs.cluster.address import Address
from tdfs.cluster.levels import FIRST_LEVEL
from tdfs.cluster.view import Member
from tdfs.codec import encode_array
from tdfs.entries import Role
from tdfs.limits import Timing
from tdfs.net.channel import CONNECTION_ERRORS, Channel, Outbox
from tdfs.net.handshake import NO_ANSWER, Hello, Welcome, dial, explain
from tdfs.net.messages import Pong, Reply, decode_answers, decode_calls
from tdfs.runtime.host import Host
from tdfs.runtime.pace import Pacer, Peak
from tdfs.runtime.tasks import yield_to_woken_tasks

logger = logging.getLogger(__name__)


class ReplyHandler(Protocol):
    """Whoever waits for the reply to a request. In practice it is a `Round`."""

    def on_reply(self, link: "Link", reply: Reply | None) -> None:
        """Take the reply, or None if none will come. The link's own task calls this, so it must not block."""


class _Nobody:
    """The handler of a ping, whose reply nobody waits for."""

    def on_reply(self, link: "Link", reply: Reply | None) -> None:
        pass


_NOBODY = _Nobody()


class Link:
    """This node's connection to one coordinator, and what this node knows about that coordinator's health.

    The link owns the connection, the requests that wait to be sent, and the handlers of the replies. It connects
    on the first request, in a task of its own, and no method blocks.

    - Each call that the link takes gets exactly one `on_reply`, unless its caller hangs up first. If the connection
      fails, the reply is None, and the request may or may not have arrived.
    - The link never sends a request again. Retries are left to the caller.
    - Requests go only to the store that the view names. Another store at the same address has not made that store's
      promises, so it must count toward no majority.

    A request is *prompt* if a healthy coordinator answers it at once. Only prompt requests measure the round trip and
    show a silence, since a coordinator may hold any other on purpose.
    """

    def __init__(
        self,
        host: Host,
        pacer: Pacer,
        nursery: trio.Nursery,
        full_links: set["Link"],
        member: Member,
        hello: Hello,
        hint: Address | None,
    ) -> None:
        """`hint` is another address to try, for when the view's is out of date."""
        self.member = member
        self.least_level = FIRST_LEVEL  # A coordinator that is too old for the cluster's level would replay wrongly.
        self._hint = hint
        self._use_hint = hint is not None
        self._closed = False
        self.problem: str | None = None  # Why the last connection failed. It is None again once one succeeds.
        self._full_links = full_links
        self._now = trio.lowlevel.current_clock().current_time
        self.round_trips = Peak(host.timing)
        self._host = host
        self._pacer = pacer
        self._shortest_dead_link = host.timing.dead_link
        self._nursery = nursery
        self._hello = hello
        self._outbox = Outbox()
        self._handlers: dict[int, ReplyHandler] = {}
        self._connection_scope: trio.CancelScope | None = None  # It is set while the link's task runs.
        self._channel: Channel | None = None  # It is set once the handshake has succeeded.
        self._redial_at = self._failing_since = -math.inf
        self._verbose = logger.isEnabledFor(logging.DEBUG)
        self._logged_problem: str | None = None
        self._owed_since = math.inf  # When the first prompt request since the coordinator's last answer was made.
        self._timed: tuple[int, float] | None = None  # The id and start of the one prompt request that is being timed.
        self._dial_timeouts = 0
        self.pinged_at = self.heard_at = -math.inf

    @property
    def full(self) -> bool:
        """Whether the coordinator's disk took no new data when it last said. This is only a hint."""
        return self in self._full_links

    @full.setter
    def full(self, full: bool) -> None:
        (self._full_links.add if full else self._full_links.discard)(self)

    @property
    def timing(self) -> Timing:
        """The waits that suit this coordinator alone."""
        return self._pacer.timing(self.round_trips.value)

    def silent(self) -> bool:
        """Whether the coordinator seems to be dead, stopped or cut off."""
        if self.problem is not None:
            return True
        return self._owed_since < math.inf and self._unheard_for(self._now()) > self.timing.silence

    def lag(self) -> float:
        """The longest time that the coordinator has taken over a recent answer, or is taking now."""
        if self.problem is not None:
            return math.inf
        if self._owed_since == math.inf:
            return self.round_trips.value
        return max(self.round_trips.value, self._unheard_for(self._now()))

    def in_mid_frame(self) -> bool:
        """Whether part of a frame has arrived, and the rest still seems to be coming."""
        channel = self._channel
        if channel is None or not channel.in_mid_frame:
            return False
        return trio.current_time() - channel.progress_at < self.timing.round

    @property
    def sliced_at(self) -> float:
        return self._channel.sliced_at if self._channel else -math.inf

    @property
    def connected(self) -> bool:
        return self._channel is not None

    def trouble(self) -> str:
        """Name the coordinator and its problem, for use in an error message."""
        return f"{self.member.name} at {self.member.address}: {self.problem or NO_ANSWER}"

    def close(self) -> None:
        """End the connection for good, because the member has left the view."""
        self._closed, self.full = True, False
        if self._connection_scope:
            self._connection_scope.cancel()

    def call(self, id: int, message: bytes, handler: ReplyHandler, now: float, prompt: bool) -> bool:
        """Queue a request, whose reply will go to `handler`. Return False if the link is known to be down."""
        if (
            self._connection_scope is None or now - self._owed_since > self._shortest_dead_link
        ) and not self._ensure_connection(now):
            return False
        self._outbox.post(id, message)
        self._handlers[id] = handler
        if prompt:
            if now < self._owed_since:
                self._owed_since = now
            if self._timed is None:
                self._timed = (id, now)
        if self._verbose:
            self._log(message)
        return True

    def ping(self, id: int, message: bytes, now: float) -> None:
        """Send a prompt request whose reply nobody waits for. It still measures a round trip, or shows a silence."""
        self.pinged_at = now
        if self.call(id, message, _NOBODY, now, prompt=True):
            self.hang_up(id)

    def tell(self, id: int, message: bytes, now: float) -> None:
        """Send a message that gets no reply, and may be lost."""
        if self._ensure_connection(now) and not self._outbox.full:
            self._outbox.post(id, message)
            if self._verbose:
                self._log(message)

    def hang_up(self, id: int) -> None:
        """Stop waiting for a reply. The request still goes out, unless the coordinator is far behind."""
        if self._handlers.pop(id, None) and self._outbox.full:
            self._outbox.withdraw(id)

    def _log(self, message: bytes) -> None:
        logger.debug("to %s: %.300r", self.member.name, *decode_calls(encode_array([message])))

    def _ensure_connection(self, now: float) -> bool:
        """Start connecting if need be, or drop a connection that seems dead. Return whether to queue a message."""
        if self._connection_scope is None:
            if now < self._redial_at or self._closed or self._nursery.cancel_scope.cancel_called:
                return False
            self._connection_scope = trio.CancelScope()
            self._nursery.start_soon(self._run, self._connection_scope)
        elif self._channel and self._unheard_for(now) > self.timing.dead_link:
            self._connection_scope.cancel()
        return True

    def _unheard_for(self, now: float) -> float:
        """For how long the coordinator has owed an answer without showing any progress."""
        return now - (max(self._owed_since, self._channel.progress_at) if self._channel else self._owed_since)

    async def _run(self, scope: trio.CancelScope) -> None:
        """Run one connection from the dial to its end. This is the link's task."""
        problem = NO_ANSWER
        try:
            with scope:
                await self._connect_and_exchange()
        except* CONNECTION_ERRORS as errors:
            problem = explain(errors)
            self._dial_timeouts += errors.subgroup(TimeoutError) is not None
        finally:
            self._reset()  # This runs on cancellation too, since a caller may wait in a task outside the nursery.
        self._set_problem(problem)

    def _reset(self) -> None:
        """Forget the connection, and tell every handler that no reply will come."""
        self._use_hint ^= self._channel is None  # After a failed dial, try the other address.
        self._connection_scope = self._channel = self._timed = None
        self._redial_at = trio.current_time() + self._host.timing.redial
        self._owed_since = math.inf
        self._outbox = Outbox()
        handlers, self._handlers = self._handlers, {}
        for handler in handlers.values():
            handler.on_reply(self, None)

    def _set_problem(self, problem: str | None) -> None:
        """Record the problem. Coordinators and twopc nodes log one that lasts, and a client names it in its errors."""
        now = trio.current_time()
        if self.problem is None:
            self._failing_since = now
        self.problem = problem
        lasting = problem is None or now - self._failing_since >= self._host.timing.dial
        if (
            lasting
            and problem != self._logged_problem
            and self._hello.role in (Role.COORDINATOR, Role.TWOPC)
            and not self._closed
        ):
            self._logged_problem = problem
            if problem:
                logger.warning("cannot reach %s", self.trouble())
            else:
                logger.info("reached %s again", self.member.name)

    async def _connect_and_exchange(self) -> None:
        address = self._hint if self._hint and self._use_hint else self.member.address
        start = trio.current_time()
        async with dial(self._host, address, self._hello, self._dial_timeouts) as (channel, welcome):
            if not isinstance(welcome, Welcome) or welcome.store_id != self.member.store_id:
                raise ConnectionRefusedError("another store answers at this address")
            if welcome.level < self.least_level:
                raise ConnectionRefusedError(f"its release is too old for a cluster at level {self.least_level}")
            self._set_problem(None)
            self._channel, self._dial_timeouts = channel, 0
            now = self.heard_at = trio.current_time()
            self.round_trips.sample((now - start) / 2, now)  # Connecting took at least two round trips.
            self._timed = self._timed and (self._timed[0], now)
            async with trio.open_nursery() as nursery:
                nursery.start_soon(_send_calls, channel, self._outbox)
                await self._receive_answers(channel)

    async def _receive_answers(self, channel: Channel) -> None:
        """Pass each reply to its handler, until the connection fails."""
        until_yield = limits.ANSWERS_AT_ONCE
        while True:
            answers = decode_answers(await channel.receive())
            self._owed_since, self.heard_at = math.inf, self._now()
            for answer in answers:
                if self._verbose:
                    logger.debug("from %s: %.300r", self.member.name, answer)
                if self._timed and answer.id >= self._timed[0]:
                    self._stop_timing(answer.id, *self._timed)
                if type(answer.reply) is Pong:
                    self._on_pong(answer.reply)
                if handler := self._handlers.pop(answer.id, None):
                    handler.on_reply(self, answer.reply)
                if not (until_yield := until_yield - 1):
                    until_yield = limits.ANSWERS_AT_ONCE
                    await yield_to_woken_tasks()

    def note_incoming_request(self, stall: float) -> None:
        """The coordinator has sent a request over its own connection, which shows that it is alive."""
        self.heard_at = trio.current_time()
        if stall >= limits.STALLING_PEER:
            self.round_trips.sample(stall, self.heard_at)

    def _on_pong(self, pong: Pong) -> None:
        self.full = pong.full
        if pong.stall > 0:
            self.round_trips.sample(pong.stall, trio.current_time())

    def _stop_timing(self, answered: int, timed: int, start: float) -> None:
        """Sample the round trip, unless a later request was answered first.

        A request that was overtaken has been parked or withdrawn, so it says nothing about the round trip.
        """
        self._timed = None
        if answered == timed:
            self.round_trips.sample(self.heard_at - start, self.heard_at)


async def _send_calls(channel: Channel, outbox: Outbox) -> None:
    """Send the calls as they are posted.

    Callers that were answered together come back over a few passes of the scheduler. A frame for each pass would cost
    every coordinator a sync for each, so while calls have been sharing frames, the task lets them gather first.
    """
    shared = False
    while True:
        await outbox.wait()
        if shared:
            await outbox.gather()
        shared = len(messages := outbox.take()) > 1
        await channel.send_messages(messages)
        outbox.sent()
