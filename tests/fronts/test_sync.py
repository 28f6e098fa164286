"""What only the blocking client has to get right."""

import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest
import trio

import tdfs
from tdfs.client.listening.listener import Listener
from tests.real.harness import eventually, run


def test_threads_share_a_client(other, name):
    def count(_):
        other.transact(lambda tx: tx.put(name, str(int(tx.get(name)) + 1)), name)
        return other.append(f"{name}/log", "x", create=True).offset

    other.create(name, "0")
    with ThreadPoolExecutor(8) as threads:
        assert sorted(threads.map(count, range(32))) == list(range(32))
    assert other.get(name) == b"32"


def test_threads_that_share_a_listener_get_each_change_once(other, name):
    with ThreadPoolExecutor(4) as threads, other.listen(name) as changes:
        heard = threads.map(lambda _: next(changes).version, range(20))
        for _ in range(20):
            other.append(name, "x", create=True)
        assert sorted(heard) == list(range(1, 21))


def test_a_wait_for_a_change_may_have_a_timeout(other, name):
    def poll():
        with suppress(TimeoutError):
            return changes.next(timeout=0)

    with other.listen(name) as changes:
        with pytest.raises(TimeoutError):
            changes.next(timeout=0.01)
        other.create(name)
        assert eventually(poll).version == 1


def test_it_works_under_trio_too(other, name):
    async def main():
        with tdfs.sync.connect() as fs:
            return fs.create(name)

    assert trio.run(main).version == 1


def test_closing_ends_another_threads_listener(name):
    def listen():
        with fs.listen(name) as changes:
            listening.set()
            return list(changes)

    listening = threading.Event()
    with ThreadPoolExecutor(1) as thread:
        with tdfs.sync.connect() as fs:
            heard = thread.submit(listen)
            listening.wait()
        assert heard.result() == []
    fs.close()


def test_closing_ends_a_listener_whose_wait_outlasts_the_session(name, monkeypatch):
    """A wait that begins in the last moments of the session has no time to notice its end."""

    async def wait_unaware(listener):
        waiting.set()
        await trio.sleep_forever()

    def listen():
        with fs.listen(name) as changes:
            return list(changes)

    waiting = threading.Event()
    monkeypatch.setattr(Listener, "__anext__", wait_unaware)
    with ThreadPoolExecutor(1) as thread:
        with tdfs.sync.connect() as fs:
            heard = thread.submit(listen)
            waiting.wait()
        assert heard.result() == []


def test_a_stage_that_outlives_its_client_fails(other, name):
    fs = tdfs.sync.connect()
    with pytest.raises(RuntimeError, match="closed"), fs.stage(name, create=True) as staged:
        staged.write(0, "x")
        fs.close()
    assert list(other.list(name)) == []


def test_a_client_that_is_dropped_closes():
    thread = tdfs.sync.connect()._bridge.portal.thread
    assert eventually(lambda: not thread.is_alive())


def test_ctrl_c_interrupts_a_call_and_the_client_goes_on(spawn, name):
    program = spawn(sys.executable, "-u", "-c", _INTERRUPTED, name)
    eventually(lambda: program.out.endswith(b"\n"))  # Unbuffered, the line and its end are two writes.
    assert program.finish(signal.SIGINT).ok() == b"waiting\n1\n"


_INTERRUPTED = """
import signal, sys, tdfs
signal.signal(signal.SIGINT, signal.default_int_handler)
with tdfs.sync.connect() as fs, fs.listen(sys.argv[1]) as changes:
    try:
        print("waiting")
        next(changes)
    except KeyboardInterrupt:
        fs.create(sys.argv[1])
        print(next(changes).version)
"""


def test_an_open_client_does_not_hold_up_the_exit(name):
    assert run(sys.executable, "-c", _LEFT_OPEN, name).ok() == b"at exit: 1\n"


_LEFT_OPEN = """
import atexit, sys, threading, tdfs
atexit.register(lambda: print("at exit:", fs.create(sys.argv[1] + "/late").version))
fs = tdfs.sync.connect()
def hold():
    with fs.transaction(sys.argv[1]), fs.listen(sys.argv[1]) as changes:
        yield changes
held = hold()
threading.Thread(target=next(held).next, daemon=True).start()
unfinished = fs.listen("other")
unfinished.__enter__()
"""


def test_after_a_fork_the_old_client_says_so_and_a_new_one_works(name):
    out = run(sys.executable, "-u", "-W", "ignore::DeprecationWarning", "-c", _FORKED, name).ok().decode()
    assert out == "this tdfs client belongs to the parent process: connect again after a fork\nb'ab'\n"


_FORKED = """
import os, sys, fsspec, tdfs
files = fsspec.filesystem("tdfs")
files.pipe_file(sys.argv[1], b"")
with tdfs.sync.connect() as fs:
    if not os.fork():
        try:
            fs.get(sys.argv[1])
        except RuntimeError as error:
            print(error)
        files.pipe_file(sys.argv[1], b"a")
        with tdfs.sync.connect() as own:
            own.append(sys.argv[1], "b")
        sys.exit()
    os.wait()
    print(fs.get(sys.argv[1]))
"""


def test_importing_tdfs_imports_no_front():
    check = "import sys, tdfs; print({'asyncio', 'fsspec', 'pytest'} & set(sys.modules)); "
    assert run(sys.executable, "-c", check + "tdfs.sync, tdfs.testing; " + check).ok() == b"set()\nset()\n"
    with pytest.raises(AttributeError):
        tdfs.nothing  # noqa: B018
