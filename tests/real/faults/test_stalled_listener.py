import signal
import sys
import zlib

from tdfs.limits import KIB, MIB
from tests.real.faults.tools import peak_memory
from tests.real.harness import eventually_async

CHANGES = 400
SIZE = 256 * KIB

LISTENER = """
import sys, trio, tdfs, zlib

async def main():
    async with tdfs.connect(sys.argv[1], timeout=60) as fs, fs.listen("f") as changes:
        print("listening", flush=True)
        await trio.to_thread.run_sync(sys.stdin.readline)
        async for change in changes:
            print(change.version, zlib.crc32(change.data), flush=True)

trio.run(main)
"""


async def test_a_listener_that_stops_reading_holds_up_no_one_costs_little_and_misses_nothing(new_cluster, spawn):
    cluster = new_cluster(coordinators=1, per_file=1, twopc=0)
    idle, stopped = listeners = [spawn(sys.executable, "-c", LISTENER, cluster.seeds) for _ in range(2)]
    await eventually_async(lambda: idle.out and stopped.out)
    stopped.type("read\n")
    stopped.send_signal(signal.SIGSTOP)
    processes = [cluster.processes["c1"], *listeners]
    before = [peak_memory(process) for process in processes]

    expected = ["listening"]
    async with cluster.connect() as fs, fs.listen("f") as changes:
        for number in range(CHANGES):
            data = number.to_bytes(2) * (SIZE // 2)
            receipt = await fs.put("f", data, create=True)
            assert (await anext(changes)).data == data
            expected.append(f"{receipt.version} {zlib.crc32(data)}")

    idle.type("read\n")
    stopped.send_signal(signal.SIGCONT)
    await eventually_async(lambda: all(listener.out.count(b"\n") == len(expected) for listener in listeners))
    for listener in listeners:
        assert listener.out.decode().splitlines() == expected
    growth = [(peak_memory(process) - peak) // MIB for process, peak in zip(processes, before, strict=True)]
    assert max(growth) < CHANGES * SIZE // MIB * 3 // 4, growth
