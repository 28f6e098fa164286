"""The shell at a terminal."""

import os
import re
import signal
import termios

import pexpect
import pytest
import trio

from tests.real.harness import PATIENCE, TDFS, children, eventually, is_running
from tests.real.inspection import inspect

UP, TAB, CTRL_C, CTRL_D = "\x1b[A", "\t", "\x03", "\x04"


class Terminal(pexpect.spawn):
    def __init__(self, *arguments):
        env = os.environ | {"TERM": "xterm", "PROMPT_TOOLKIT_NO_CPR": "1"}
        super().__init__(TDFS, list(map(str, arguments)), timeout=PATIENCE, env=env, encoding="utf-8")
        self.delaybeforesend = None
        self.delayafterclose = 0

    def prompt(self, text="tdfs>"):
        """Wait for a new prompt, which starts by turning bracketed paste on. Return what came before it."""
        self.expect_exact("\x1b[?2004h")
        before = self.before
        self.expect(r"tdfs[ a-z]*>")
        assert self.after == text and "Traceback" not in before, before
        return before

    def enter(self, keys, prompt="tdfs>"):
        """Return the lines that the command printed."""
        self.send(f"{keys}\r")
        self.expect_exact("\x1b[?2004l")
        return re.sub(r"\x1b\[[0-9;?]*[a-zA-Z]", "", self.prompt(prompt)).splitlines()

    def end(self):
        self.expect(pexpect.EOF)
        assert "Traceback" not in self.before, self.before
        return self.wait()


@pytest.fixture
def terminal():
    terminals = []

    def start(*arguments):
        terminals.append(Terminal(*arguments))
        terminals[-1].prompt()
        return terminals[-1]

    yield start
    for each in terminals:
        if each.isalive():
            each.kill(signal.SIGKILL)
            each.wait()
        each.close()


@pytest.fixture
def shell(terminal, cluster):
    return terminal("--connect", cluster.seeds, "--timeout", PATIENCE, "shell")


def first_writer(cluster, name, entry):
    async def look():
        async with inspect(cluster) as inspector:
            return (await inspector.writers(name, entry))[0]

    return trio.run(look)


def test_help_errors_and_contents_are_shown_and_the_shell_goes_on(shell, name):
    assert {"txstart", "getlocal", "exit"} <= {line.partition(" ")[0] for line in shell.enter("help")}
    assert shell.enter(f"gte {name}") == ["error: unknown command 'gte': did you mean get?"]
    assert shell.enter(f"get {name}") == [f"error: {name} does not exist"]
    assert shell.enter(f'create {name} "é\\n\\u001b[2J"') == ["version 1"]
    assert shell.enter(f"get {name}") == ["é", "\\x1b[2J"]
    shell.send("exit\r")
    assert shell.end() == 0


def test_history_is_kept_between_runs(shell, terminal, cluster, name, tmp_path):
    shell.enter(f"create {name}")
    shell.enter(f"append {name} x")
    shell.send(CTRL_D)
    assert shell.end() == 0
    assert (tmp_path / "state/tdfs/history").stat().st_mode & 0o077 == 0

    again = terminal("--connect", cluster.seeds, "shell")
    again.send(UP)
    again.expect_exact(f"{name} x")
    assert again.enter("") == ["version 3"]


def test_tab_completes_commands_and_names(shell, name):
    shell.enter(f'create "{name}/two words" plain')
    shell.enter(f'create "{name}/two wheels" bicycle')
    shell.enter(f"create {name}/only one")
    shell.send(f"getl{TAB}")
    shell.expect_exact("ocal")
    shell.send(f"{name}/o{TAB}")
    shell.expect_exact("nly")
    assert shell.enter("") == ["one"]
    shell.send(f'get "{name}/two wh{TAB}')
    shell.expect_exact('eels"')
    assert shell.enter("") == ["bicycle"]


def test_ctrl_c_drops_the_line_that_is_being_typed_and_spares_the_local_nodes(terminal, ports, tmp_path):
    shell = terminal("local", "--dir", tmp_path / "local", "--port", ports[0], "--coordinators", 1, "--twopc", 0)
    nodes = children(shell.pid)
    shell.send("create dropped")
    shell.expect_exact("dropped")
    shell.send(CTRL_C)
    shell.prompt()
    shell.enter("create kept")
    assert shell.enter("ls") == ["kept"]
    shell.send(CTRL_D)
    assert shell.end() == 0
    assert nodes and not any(map(is_running, nodes))


@pytest.mark.parametrize("paste", ["{}\r", "\x1b[200~{}\x1b[201~\r"], ids=["typed ahead", "pasted"])
def test_ctrl_c_ends_a_wait_for_a_lock_and_leaves_none(shell, cluster, name, spawn, paste):
    a, b = f"{name}/a", f"{name}/b"
    holder = spawn(TDFS, "--connect", cluster.seeds, "shell")
    holder.type(f"txstart {b}\ncreate {b} held\nget {b}\n")
    eventually(lambda: holder.out)

    shell.send(paste.format(f"txstart {a} {b}\rcreate {a} behind the interrupted line"))
    eventually(lambda: cluster.tdfs("log", a).status == 0)
    shell.sendintr()
    assert "interrupted" in shell.prompt()
    assert first_writer(cluster, a, "TryTXAbort") == "client"
    holder.type("txcommit\n")
    holder.finish().ok()
    assert shell.enter(f"ls {name}") == [b]


def test_after_a_failure_nothing_runs_until_the_transaction_is_ended(shell, name):
    shell.enter(f"txstart {name}", "tdfs tx>")
    assert "does not exist" in shell.enter(f"put {name} x", "tdfs failed tx>")[0]
    assert "not run" in shell.enter(f"create {name}", "tdfs failed tx>")[0]
    assert "aborted" in shell.enter("txcommit")[0]
    assert shell.enter(f"ls {name}") == []


def test_a_change_is_printed_above_the_line_that_is_being_typed(shell, cli, name):
    shell.enter(f"listen {name}")
    shell.send("getlo")
    shell.expect_exact("getlo")
    cli("create", name, "news").ok()
    shell.expect_exact(f'{name} 1 create "news"\r\n')
    assert "\x1b[J" in shell.before  # The prompt was erased first, and is drawn again.
    shell.prompt()
    shell.expect_exact("getlo")
    assert shell.enter(f"cal {name}") == ["news"]


@pytest.mark.parametrize("how", ["Ctrl-D", "SIGTERM", "hang-up"])
def test_leaving_gives_back_the_locks_and_the_terminal(shell, cluster, name, how):
    shell.enter(f"txstart {name}", "tdfs tx>")
    if how == "Ctrl-D":
        shell.send(CTRL_D)
        assert shell.end() == 0
    elif how == "SIGTERM":
        shell.kill(signal.SIGTERM)
        assert shell.end() == 128 + signal.SIGTERM
        assert "\x1b[?2004l" in shell.before
        assert termios.tcgetattr(shell.child_fd)[3] & termios.ECHO
    else:
        shell.ptyproc.fileobj.close()
        eventually(lambda: not shell.isalive())
    assert first_writer(cluster, name, "TryTXAbort") == "client"
