import sys
from contextlib import ExitStack
from itertools import count

import pytest

from tdfs.cli.main import main
from tests.real.harness import LOOPBACK, PATIENCE, Program, Result, open_cluster, reserve_ports

_names = count(1)


@pytest.fixture(scope="session")
def nowhere():
    """An address that is ours, and where nothing listens."""
    with reserve_ports() as ports:
        yield f"{LOOPBACK}:{ports[0]}"


@pytest.fixture(autouse=True)
def _own_environment(monkeypatch, tmp_path, nowhere):
    """No test finds the user's cluster on the default port, or writes to the user's history."""
    monkeypatch.setenv("TDFS_CONNECT", nowhere)
    monkeypatch.delenv("TDFS_TLS", raising=False)
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))


@pytest.fixture(scope="session")
def _shared_cluster(tmp_path_factory):
    with open_cluster(tmp_path_factory.mktemp("shared")) as cluster:
        yield cluster


@pytest.fixture
def cluster(_shared_cluster):
    """Three coordinators and a twopc node, for the tests that do them no harm."""
    yield _shared_cluster
    _shared_cluster.check_logs()


@pytest.fixture
def name():
    """A name, or a prefix, that no other test uses on the shared cluster."""
    return f"t{next(_names):04}"


@pytest.fixture
async def fs(cluster):
    async with cluster.connect() as fs:
        yield fs


@pytest.fixture
def new_cluster(tmp_path):
    """Makes clusters of the test's own. It takes the options of `Cluster`, and `start=False`."""
    numbers = count(1)
    with ExitStack() as stack:
        yield lambda **options: stack.enter_context(open_cluster(tmp_path / f"cluster{next(numbers)}", **options))


@pytest.fixture
def ports():
    with reserve_ports() as ports:
        yield ports


@pytest.fixture
def spawn(tmp_path):
    """Starts a `Program` that does not outlive the test."""
    numbers = count(1)
    with ExitStack() as stack:

        def spawn(*command, env=None):
            program = Program(command, tmp_path / f"program{next(numbers)}", env)
            stack.callback(program.close)
            return program

        yield spawn


@pytest.fixture
def cli(cluster, monkeypatch, capfdbinary):
    """Runs `tdfs` on the shared cluster inside this process, for tables of cases. It has no standard input."""
    monkeypatch.setenv("TDFS_CONNECT", cluster.seeds)

    def cli(*arguments):
        monkeypatch.setattr(sys, "argv", ["tdfs", "--timeout", str(PATIENCE), *map(str, arguments)])
        with pytest.raises(SystemExit) as exit:
            main()
        out, err = capfdbinary.readouterr()
        return Result(exit.value.code, out, err.decode())

    return cli


@pytest.fixture
def script(cli, tmp_path):
    """Runs a script in the same way."""

    def script(text):
        path = tmp_path / "script.tdfs"
        path.write_bytes(text.encode() if isinstance(text, str) else text)
        return cli("shell", path)

    return script
