"""Files whose history is hard to copy. It is not given up lightly, and it does not block a catch-up for good."""

from contextlib import AsyncExitStack
from unittest.mock import patch

import pytest
import trio

from tdfs.cluster.placement import misplaced
from tdfs.contents.extents import chunk_id
from tdfs.coordinator.reads.answers import ReadService
from tdfs.coordinator.repair.chunks import ChunkService
from tdfs.errors import Compacted
from tdfs.net.messages import Declined, GetExtents
from tests.sim import engine, moving
from tests.sim import stage as staging
from tests.sim.moving import (
    OLD,
    PIN_TTL,
    dismiss_the_group,
    drain,
    members_and_others,
    replace_the_group,
    stream_across,
    wait_for_the_move,
)
from tests.sim.stage import CHUNK, FILE, kept_versions, replica, until

LARGE = 256 * 1024


def play(story, first):
    """The file's first version is trimmed from the log, so a new member must start from a snapshot of it."""

    async def with_the_file(stage):
        async with stage.session() as operator, stage.client(process=engine.Process("u2")) as fs:
            await fs.create(FILE, first)
            await trio.sleep(3)
            await story(stage, operator, fs)

    moving.play(with_the_file)


@pytest.fixture
def large_chunks():
    """Make chunks large enough for the real quota to matter."""
    with patch.dict(staging.LIMITS, CHUNK_BYTES=LARGE, READ_BYTES=LARGE):
        yield


def chunks(first, count, size=CHUNK):
    return b"".join(bytes([first + number]) * size for number in range(count))


def resize_disks(nodes, large_chunks):
    for node in nodes:
        node.disk.volume.total, node.disk.volume.chunk_weight = large_chunks * LARGE, LARGE


def damage(node, data):
    node.parts.replicas.chunks._file(chunk_id(data)).write_bytes(b"?" * len(data))


def stream_across_trouble(trimmed, troubled):
    """Only some old members have kept the version. They decline to send a chunk whenever `troubled` says so."""
    real_get, asked_at = ChunkService.get, []

    async def move(stage, operator):
        async def get(service, name, request):
            if any(engine.CURRENT.get() is node.process for node in members[trimmed:]):
                asked_at.append(trio.current_time())
                if troubled(stage, request, asked_at):
                    return Declined()
            return await real_get(service, name, request)

        members, _ = members_and_others(stage, operator)
        with stage.cut_off("u2", members[:trimmed]):
            await trio.sleep(1.5 * PIN_TTL)
        with patch.object(ChunkService, "get", get):
            await replace_the_group(operator)

    stream_across(move)
    return asked_at[-1] - asked_at[0]


@pytest.mark.parametrize("trimmed", [1, 2])
def test_a_stream_keeps_its_version_if_a_connection_breaks_while_it_is_copied(trimmed):
    def break_once(stage, request, asked_at):
        if len(asked_at) == 1:
            stage.reset_connections(engine.CURRENT.get().name)

    assert stream_across_trouble(trimmed, break_once) > 0


@pytest.mark.parametrize("trimmed", [1, 2])
def test_a_stream_keeps_its_version_if_those_who_have_it_are_busy_for_a_while(trimmed):
    seconds = 0.9 * staging.TIMING.background_attempt
    assert stream_across_trouble(trimmed, lambda stage, request, at: at[-1] < at[0] + seconds) >= seconds


def test_a_stream_keeps_its_version_if_the_copy_fails_for_long_but_gets_further():
    patience = staging.TIMING.background_attempt

    def one_more_chunk_now_and_then(stage, request, asked_at):
        allowed = chunks(0, 1 + int((asked_at[-1] - asked_at[0]) / (patience / 3)))
        return request.chunk not in {chunk_id(allowed[at : at + CHUNK]) for at in range(0, len(allowed), CHUNK)}

    assert stream_across_trouble(2, one_more_chunk_now_and_then) > 2 * patience


@pytest.mark.parametrize("slow", ["the member that has it", "the new members", "all"])
def test_a_stream_keeps_its_version_on_slow_disks(slow):
    async def move(stage, operator):
        members, newcomers = members_and_others(stage, operator)
        with stage.cut_off("u2", members[:2]):
            await trio.sleep(1.5 * PIN_TTL)
        for node in {"the new members": newcomers, "all": members + newcomers}.get(slow, members[2:]):
            node.process.sync_time = 0.3
        await replace_the_group(operator)

    stream_across(move)


@pytest.mark.parametrize("keepers", [1, 3])
def test_a_move_ends_though_every_copy_of_a_pinned_version_is_damaged(keepers):
    async def story(stage, operator, fs):
        members, _ = members_and_others(stage, operator)
        async with fs.stream(FILE) as stream:
            await fs.put(FILE, new := b"n" * 2 * CHUNK)
            with stage.cut_off("u2", members[keepers:]):
                await trio.sleep(2.5 * PIN_TTL)
            for node in members[:keepers]:
                damage(node, OLD[-CHUNK:])
            await replace_the_group(operator)
            with pytest.raises(Compacted):
                await drain(stream)
        assert await fs.get(FILE) == new

    play(story, OLD)


@pytest.mark.parametrize("damaged_checkpoints", [1, 10])
def test_a_stream_keeps_its_version_if_only_older_history_is_damaged(damaged_checkpoints):
    ancient = chunks(100, 9)

    async def story(stage, operator, fs):
        (longest, sound, trimmed), _ = members_and_others(stage, operator)
        async with stage.client(process=engine.Process("u3")) as other, other.stream(FILE):
            for _ in range(damaged_checkpoints - 1):
                await fs.append(FILE, b"x")
                await trio.sleep(3)
            for data in (b"between", OLD):  # A pin keeps the version before its own too.
                await fs.put(FILE, data)
                await trio.sleep(3)
            async with fs.stream(FILE) as stream:
                await fs.put(FILE, b"new")
                with stage.cut_off("u3", [sound, trimmed]), stage.cut_off("u2", [trimmed]):
                    await trio.sleep(2.5 * PIN_TTL)
                damage(longest, ancient[-CHUNK:])
                await replace_the_group(operator)
                assert await drain(stream) == OLD

    play(story, ancient)


@pytest.mark.parametrize("answer", [Declined(), trio.sleep_forever], ids=["declines", "hangs"])
def test_a_move_ends_though_the_only_member_with_a_long_history_will_not_send_its_extents(answer):
    real_read = ReadService.read

    async def story(stage, operator, fs):
        def read(service, name, request):
            troubled = name == FILE and isinstance(request, GetExtents) and engine.CURRENT.get() is keeper.process
            return answer if troubled else real_read(service, name, request)

        (keeper, *others), _ = members_and_others(stage, operator)
        async with fs.stream(FILE):
            for _ in range(20):
                await fs.append(FILE, b"x")
                await trio.sleep(2)
            with stage.cut_off("u2", others):
                await trio.sleep(2.5 * PIN_TTL)
            with patch.object(ReadService, "read", read):
                await replace_the_group(operator)
        assert await fs.get(FILE) == OLD + b"x" * 20

    play(story, OLD)


@pytest.mark.parametrize(("trouble", "seconds"), [("damaged", 10), ("paused", 4)])
def test_a_move_waits_for_a_troubled_member_once_and_not_for_each_batch_of_files(trouble, seconds):
    files = {f"g{number}": chunks(number, 1) * 3 for number in range(16)}

    async def story(stage, operator, fs):
        (keeper, *others), _ = members_and_others(stage, operator)
        for name, data in files.items():
            await fs.create(name, data)
        await trio.sleep(3)
        async with AsyncExitStack() as streams:
            for name in files:
                await streams.enter_async_context(fs.stream(name))
                await fs.put(name, b"new")
            with stage.cut_off("u2", others):
                await trio.sleep(2.5 * PIN_TTL)
            if trouble == "damaged":
                for data in files.values():
                    damage(keeper, data[:CHUNK])
            keeper.process.paused, start = trouble == "paused", trio.current_time()
            await replace_the_group(operator)
            keeper.process.paused = False
            assert trio.current_time() - start < seconds  # The clock is simulated.

    with patch.dict(staging.LIMITS, CATCH_UP_FILES=2):
        play(story, b"")


@pytest.mark.parametrize("obstacle", ["a damaged chunk", "no room"])
def test_a_member_that_calls_may_need_does_not_wait_for_history(large_chunks, obstacle):
    async def story(stage, operator, fs):
        (keeper, trimmed, lagging), _ = members_and_others(stage, operator)
        async with fs.stream(FILE):
            await stage.kill(lagging)
            for data in (second := chunks(0, 16, LARGE), b"new", b"newer"):
                await fs.put(FILE, data)
                await trio.sleep(3)
            with stage.cut_off("u2", [trimmed]):
                await trio.sleep(2.5 * PIN_TTL)
            if obstacle == "no room":
                resize_disks([lagging], 12)
            else:
                damage(keeper, second[-LARGE:])
            with stage.cut_off(lagging.name, [keeper, trimmed]):  # It hears of the pin before it catches up.
                await stage.start(lagging)
                await trio.sleep(PIN_TTL)
            await trio.sleep(3)
            await stage.kill(trimmed)
            await fs.append(FILE, b"!")
        assert await fs.get(FILE) == b"newer!"

    play(story, chunks(200, 2, LARGE))


def test_a_move_ends_though_the_member_with_the_damaged_history_is_itself_behind(large_chunks):
    async def story(stage, operator, fs):
        (keeper, *others), _ = members_and_others(stage, operator)
        async with fs.stream(FILE):
            await fs.put(FILE, second := chunks(0, 16, LARGE))
            await trio.sleep(3)
            resize_disks([keeper], 24)
            await fs.put(FILE, third := chunks(100, 8, LARGE))
            await trio.sleep(3)
            await fs.append(FILE, b"!")
            with stage.cut_off("u2", others):
                await trio.sleep(2.5 * PIN_TTL)
            assert replica(keeper).slot < replica(others[0]).slot
            damage(keeper, second[-LARGE:])
            await replace_the_group(operator)
        assert await fs.get(FILE) == third + b"!"

    play(story, chunks(200, 2, LARGE))


@pytest.mark.parametrize("obstacle", ["a damaged chunk", "no room"])
def test_a_move_waits_for_the_reader_if_the_obstacle_follows_its_version(large_chunks, obstacle):
    first = chunks(200, 2, LARGE)

    async def story(stage, operator, fs):
        members, newcomers = members_and_others(stage, operator)
        async with fs.stream(FILE) as stream:
            for data in (second := chunks(0, 16, LARGE), b"new"):
                await fs.put(FILE, data)
                await trio.sleep(3)
            if obstacle == "no room":
                resize_disks(newcomers, 12)
            else:
                for node in members:
                    damage(node, second[-LARGE:])
            await dismiss_the_group(operator)
            await trio.sleep(2 * PIN_TTL)
            assert misplaced(operator.peers.view)
            assert (await drain(stream), await fs.get(FILE)) == (first, b"new")
        await wait_for_the_move(operator)

    play(story, first)


@pytest.mark.parametrize("keepers", [1, 3])
def test_a_move_ends_though_a_pinned_version_does_not_fit(large_chunks, keepers):
    async def story(stage, operator, fs):
        members, newcomers = members_and_others(stage, operator)
        resize_disks(newcomers, 12)
        async with fs.stream(FILE):
            await fs.put(FILE, b"new")
            with stage.cut_off("u2", members[keepers:]):
                await trio.sleep(2.5 * PIN_TTL)
            await replace_the_group(operator)
        assert await fs.get(FILE) == b"new"

    play(story, chunks(0, 16, LARGE))


@pytest.mark.parametrize(("size", "disk"), [(12, 20), (16, 12)], ids=["both do not fit together", "neither fits"])
def test_a_move_that_waits_for_room_keeps_no_history_alive_and_ends_on_larger_disks(large_chunks, size, disk):
    async def story(stage, operator, fs):
        members, newcomers = members_and_others(stage, operator)
        resize_disks(newcomers, disk)
        async with fs.stream(FILE):
            await fs.put(FILE, new := chunks(100, size, LARGE))
            await trio.sleep(3)  # Once it is checkpointed, the new members know that they are behind.
            await dismiss_the_group(operator)
            await trio.sleep(3)
            await fs.append(FILE, b"!")  # A pin keeps the version before its own too.
        await until(lambda: all(1 not in kept_versions(node) for node in members))
        assert misplaced(operator.peers.view)

        resize_disks(newcomers, 100)
        await wait_for_the_move(operator)
        assert await fs.get(FILE) == new + b"!"

    play(story, chunks(0, size, LARGE))


def test_a_hand_off_that_lacks_room_for_the_last_write_ends_on_larger_disks(large_chunks):
    async def story(stage, operator, fs):
        _, newcomers = members_and_others(stage, operator)
        resize_disks(newcomers, 20)
        await fs.put(FILE, new := chunks(100, 12, LARGE))
        await dismiss_the_group(operator)
        await trio.sleep(2 * PIN_TTL)
        assert operator.peers.view.moving

        resize_disks(newcomers, 100)
        await wait_for_the_move(operator)
        assert await fs.get(FILE) == new

    play(story, chunks(0, 12, LARGE))
