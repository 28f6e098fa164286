"""The files in data/, and the examples of the commands and of the manual."""

import os
import re
import shlex
from pathlib import Path

import pytest

import tdfs.sync
from tdfs.cli.main import tdfs as main
from tdfs.cluster.address import DEFAULT_ADDRESS
from tdfs.cluster.config import load_config
from tests.real.harness import PATIENCE, ROOT, TDFS, open_cluster, run

DATA = ROOT / "data"
OUTPUT = {
    "files.tdfs": "It's done #1\nespresso\ncrème brûlée\ndemo/café menu\ndemo/note\n",
    "listen.tdfs": 'jobs 1 create ""\njobs 2 append "build\\n"\njobs 3 append "deploy\\n"\njobs 4 delete\n',
    "transfer.tdfs": "70\n30\n",
}


@pytest.mark.parametrize("path", sorted(DATA.glob("*.tdfs")), ids=lambda path: path.name)
def test_an_example_script_runs_and_can_run_again(cli, path):
    assert cli("shell", path).ok().decode() == OUTPUT[path.name]
    cli("shell", path).ok()


def test_the_example_cluster_forms_where_clients_look_by_default(new_cluster):
    cluster = new_cluster(twopc=0, start=False)
    text = (DATA / "cluster.toml").read_text()
    initial_members = load_config(DATA / "cluster.toml").initial_members
    assert str(initial_members[0].address) == DEFAULT_ADDRESS
    for initial_member in initial_members:
        text = text.replace(str(initial_member.address), str(cluster.address(initial_member.name)))
    cluster.file.write_text(text)
    assert [initial_member.address for initial_member in load_config(cluster.file).initial_members] == cluster.addresses
    cluster.restart(*cluster.coordinators)
    assert [node.member.zone for node in cluster.wait_ready() if node.report] == ["a", "b", "c"]


# These examples need what only an operator has: a backup, a transaction's id, a damaged data directory or TLS.
OPERATORS = {"abort", "restore", "recover", "reinstate", "revoke"}
ENDLESS = {"listen", "watch", "mirror", "mount", "local"}


@pytest.fixture(scope="module")
def own_cluster(tmp_path_factory):
    with open_cluster(tmp_path_factory.mktemp("examples"), coordinators=1, per_file=1) as cluster:
        yield cluster


@pytest.fixture
def as_typed(own_cluster, tmp_path):
    """Runs lines in `sh` twice, first on an empty cluster. Returns what they printed each time."""
    with tdfs.sync.connect(own_cluster.seeds, PATIENCE) as fs:
        fs.delete_prefix("/")
    env = {"TDFS_CONNECT": own_cluster.seeds, "PATH": f"{Path(TDFS).parent}{os.pathsep}{os.environ['PATH']}"}
    return lambda text: [run("sh", "-ec", text, env=env, cwd=tmp_path).ok() for _ in range(2)]


@pytest.mark.parametrize("word", sorted(main.commands.keys() - OPERATORS - ENDLESS))
def test_the_example_of_a_command_runs_as_typed_and_again(as_typed, word):
    example = main.commands[word].epilog.partition("Example:")[2]
    assert f"tdfs {word}" in example
    as_typed(example)


def test_so_does_the_piped_example_in_the_readme(as_typed):
    line, output = re.search(r"^\$ (printf .*?)\n(.*?)```", (ROOT / "README.md").read_text(), re.M | re.S).groups()
    assert as_typed(line.replace("make -s run", "tdfs shell")) == [output.encode()] * 2


@pytest.mark.parametrize("heading", ["Leases", "Locks and elections", "Snapshots"])
def test_so_do_the_examples_in_the_manual(as_typed, heading):
    text = re.search(rf"^### {heading}\n\n```\n(.*?)```", (ROOT / "docs/shell.md").read_text(), re.M | re.S)[1]
    as_typed(text)


def test_so_do_the_lines_that_the_manual_types_into_the_shell(as_typed):
    lines = re.findall(r"^tdfs(?: tx)?> (.*)", (ROOT / "docs/shell.md").read_text(), re.MULTILINE)
    printed = as_typed(f"printf '%s\\n' {shlex.join([*lines, 'get to'])} | tdfs shell")
    assert printed == [b"+10\n", b"+10\n+10\n"]
