"""A condition that is expected to be brief is visited at the same time as any other, if it lasts."""

import pytest
import trio

from tdfs.limits import Timing
from tdfs.runtime.pace import Pacer
from tdfs.runtime.timers import Timers
from tdfs.runtime.watchdog import Watchdog


@pytest.mark.parametrize("note", [Watchdog.note, Watchdog.note_brief])
@pytest.mark.parametrize("change_at", [0.05, 0.3], ids=["before it has a timer", "after"])
async def test_the_delay_counts_from_the_last_change(autojump_clock, nursery, note, change_at):
    timers, visits, start = Timers(Timing(), Pacer(Timing())), [], trio.current_time()
    nursery.start_soon(timers.run)
    watchdog = Watchdog(timers, lambda: 1.0, lambda *visit: visits.append((*visit, trio.current_time() - start)))
    for name in ("lasts", "ends"):
        note(watchdog, name, 1, lambda: 0.5)
    await trio.sleep(change_at)
    note(watchdog, "lasts", 2, lambda: 0.5)
    watchdog.note("ends", None)
    await trio.sleep(2)
    assert visits == [("lasts", 2, turn, pytest.approx(change_at + 0.5 + turn, abs=0.02)) for turn in (0, 1)]
