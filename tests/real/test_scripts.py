"""The shell on a script or a pipe."""

import codecs
import re
import signal

import pytest
import trio

from tdfs.cli.shell.interpreter import open_interpreter
from tests.real.harness import TDFS, eventually, eventually_async
from tests.real.inspection import inspect


def failed_lines(result):
    return [int(re.match(r"tdfs: line (\d+): ", line)[1]) for line in result.err.splitlines()]


def test_output_is_only_what_was_asked_for_in_the_order_of_the_script(script, name):
    names = [f"{name}/{number:02}" for number in range(30)]
    sizes = [100_000 if number % 10 == 0 else number for number in range(30)]
    lines = [f"create {each} {'x' * size}" for each, size in zip(names, sizes, strict=True)]
    lines += [f"get {each}" for each in names] + [f"ls {name}"]
    assert script("\n".join(lines)).ok().decode().splitlines() == ["x" * size for size in sizes] + names


def test_contents_are_the_rest_of_the_line_or_one_quoted_string(script, name):
    text = rf"""
        # A comment
        CREATE "{name} a" It's  "done" #1
        Get "{name} a"
        put "{name} a" ""
        append "{name} a" "a line\n"
        get "{name} a"
        getlocal "{name} a"
        exit
        get {name}
    """
    assert script(text).ok() == b'It\'s  "done" #1\na line\na line\n'


def test_a_failed_command_cancels_only_what_depends_on_it(script, cli, name):
    a, b = f"{name}/a", f"{name}/b"
    result = script(f"create {a} 1\ncreate {a} 2\ncreate {b} 3\nappend {a} 4\nget {a}\nget {b}\n")
    assert (result.status, result.out, failed_lines(result)) == (1, b"3\n", [2, 4, 5])
    assert cli("get", a).ok() == b"1"


@pytest.mark.parametrize(("bad", "status"), [("put {a}/missing x", 1), ("ptu {a} x", 2), ("txstart", 2)])
def test_nothing_of_a_transaction_runs_after_a_failure(script, cli, name, bad, status):
    a, b = f"{name}/a", f"{name}/b"
    result = script(f"txstart {a}\ncreate {a}\n{bad.format(a=a)}\ncreate {b}\ntxcommit\n")
    assert (result.status, result.out, failed_lines(result)) == (status, b"", [3, 4, 5])
    assert cli("ls", name).ok() == b""


@pytest.mark.parametrize("start", ["txstrat {a}", "txstart {a} ../b", "put {a} x\ntxstart {a}"])
def test_the_lines_of_a_transaction_that_did_not_start_do_not_run_alone(script, cli, name, start):
    assert script(f"{start.format(a=name)}\ncreate {name}/b\ntxcommit\n").status in (1, 2)
    assert cli("ls", name).ok() == b""


def test_a_transaction_reads_its_own_writes_and_txabort_drops_them(script, name):
    text = f"create {name} old\ntxstart\nput {name} new\nget {name}\ntxabort\nget {name}\n"
    assert script(text).ok() == b"new\nold\n"


def test_the_end_of_input_aborts_an_open_transaction(script, cli, name):
    assert "aborted" in script(f"txstart {name}\ncreate {name}\n").failed(1)
    cli("create", name).ok()


def test_a_listener_prints_every_change_before_the_script_ends(script, name):
    out = script(f"listen {name}\ncreate {name}\n" + f"append {name} x\n" * 50).ok()
    assert out.decode().splitlines() == [f'{name} 1 create ""'] + [f'{name} {n} append "x"' for n in range(2, 52)]


def test_the_commands_that_look_run_in_a_script(script, name):
    out = script(f"create {name} x\nstat {name}\nlog {name}\nstatus\nping\nping c2\nping {name}\nhelp\n").ok().decode()
    assert re.search(r'coordinators +c\d c\d c\d\n.*create "x".*twopc1\n(c\d .* ms\n){7}create FILE', out, re.DOTALL)


@pytest.mark.parametrize(
    ("mark", "encoding", "newline"),
    [(codecs.BOM_UTF8, "utf-8", "\r\n"), (codecs.BOM_UTF16_LE, "utf-16-le", "\r\n"), (b"", "utf-8", "\r")],
)
def test_a_script_may_be_saved_by_any_editor(script, name, mark, encoding, newline):
    assert script(mark + f"create {name} é{newline}get {name}".encode(encoding)).ok() == "é\n".encode()


def test_none_of_a_script_runs_if_it_is_in_an_unknown_encoding(script, cli, name):
    assert "line 2" in script(f"create {name}\nput {name} é\n".encode("cp1252")).failed(2)
    assert cli("ls", name).ok() == b""


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_pipe_runs_as_it_comes_and_a_signal_gives_its_locks_back(cluster, name, spawn, number):
    async def aborted_by():
        async with inspect(cluster) as inspector:
            return (await inspector.writers(name, "TryTXAbort"))[0]

    shell = spawn(TDFS, "--connect", cluster.seeds, "shell")
    shell.type(f"txstart {name}\ncreate {name} x\nget {name}\n")
    eventually(lambda: shell.out)
    assert shell.finish(number).status == 128 + number
    assert trio.run(aborted_by) == "client"


async def test_a_shell_that_ends_abruptly_closes_its_listeners(fs, name):
    async with open_interpreter(fs._session, script=True) as interpreter:
        await interpreter.submit(f"listen {name}", print).result()
        await eventually_async(lambda: fs._session.polls)
    assert not fs._session.cache._favoured
