"""A frame that is sent in parts and slices is the frame that would have been sent whole."""

from unittest.mock import patch

import trio
import trio.testing
from hypothesis import given
from hypothesis import strategies as st

from tdfs import limits
from tdfs.net.channel import Channel, Outbox
from tdfs.net.frames import frame


@given(st.lists(st.binary(max_size=40), min_size=1, max_size=6), st.integers(1, 40))
def test_parts_and_slices_leave_no_trace(parts, slice_bytes):
    async def sent():
        stream = trio.testing.MemorySendStream()
        await Channel(stream).send(*parts)
        return stream.get_data_nowait()

    with patch.object(limits, "SLICE_BYTES", slice_bytes):
        assert trio.run(sent) == frame(b"".join(parts))


async def test_gathering_ends_at_once_if_nobody_posts():
    outbox = Outbox()
    outbox.post(1, b"a")
    await outbox.gather()
    assert outbox.take() == [b"a"]


async def test_a_caller_that_never_stops_posting_does_not_hold_a_frame_back(nursery):
    async def keep_posting():
        for id in range(1000):
            outbox.post(id, b"a")
            await trio.lowlevel.checkpoint()

    outbox = Outbox()
    nursery.start_soon(keep_posting)
    await outbox.wait()
    await outbox.gather()
    assert len(outbox.take()) <= limits.GATHERED_MESSAGES + 1
