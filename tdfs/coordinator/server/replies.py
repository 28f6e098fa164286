"""The queue in which replies wait for the disk. It keeps the rule that Paxos rests on: sync before reply."""

from collections.abc import Callable

import trio

from tdfs.net.channel import Channel, Outbox
from tdfs.runtime.meter import Measure, Meter
from tdfs.runtime.pace import Pacer
from tdfs.store.journal import Journal


class ReplyQueue:
    """The only way in which a coordinator answers a call. No reply leaves before the journal is synced up to it.

    An acceptor must remember each promise and accept that it has reported, even across a crash ("Paxos Made
    Simple", section 2.5). Any reply may reveal one, so the queue does not look at what a reply is. It notes the
    journal's log sequence number when a reply is posted, and syncs that far before it sends.

    The sending task runs after all the connections that had something to read. Their promises and accepts
    therefore share one sync, which is group commit.
    """

    def __init__(self, channel: Channel, journal: Journal, pacer: Pacer, meter: Meter | None) -> None:
        self._channel = channel
        self._journal = journal
        self._pacer = pacer
        self._meter = meter
        self._now = trio.lowlevel.current_clock().current_time
        self._outbox = Outbox()
        self._lsn = 0  # The journal's log sequence number when the latest reply was posted.
        self._arrivals: list[tuple[str, float]] = []  # The kind and arrival time of each request that is answered.

    @property
    def full(self) -> bool:
        return self._outbox.full

    @property
    def held(self) -> int:
        """The bytes that wait, or are being sent."""
        return self._outbox.held

    async def wait_for_room(self) -> None:
        await self._outbox.wait_for_space()

    def post(self, id: int, message: bytes, kind: str, arrival: float) -> None:
        """Queue an encoded reply. The `kind` and `arrival` time of its request are for the metrics."""
        self._lsn = self._journal.lsn
        self._outbox.post(id, message)
        if self._meter:
            self._arrivals.append((kind, arrival))

    async def send_forever(self, on_sent: Callable[[], None]) -> None:
        while True:
            await self._outbox.wait()
            while seconds := self._journal.commit_delay(self._lsn):
                await trio.sleep(seconds)
            await self._channel.send_messages(self._take_durable())
            self._outbox.sent()
            on_sent()

    def _take_durable(self) -> list[bytes]:
        """Sync, and take a frame of replies. Nothing awaits in between, so no later reply can slip into the frame."""
        start = self._now()
        if records := self._journal.sync_to(self._lsn):
            now = self._now()
            self._pacer.stalls.sample(now - start, now)
        if self._meter:
            self._measure(self._meter, start, records)
        return self._outbox.take()

    def _measure(self, meter: Meter, start: float, records: int) -> None:
        now = trio.current_time()
        if records:
            meter.observe(Measure.SYNC_SECONDS, now - start)
            meter.observe(Measure.COMMIT_RECORDS, records)
        for kind, arrival in self._arrivals:
            meter.observe(Measure.REQUEST_SECONDS, now - arrival, kind)
        self._arrivals.clear()
