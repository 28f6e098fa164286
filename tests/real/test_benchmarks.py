"""The benchmarks reach into the product, so a rename can break them. This runs them briefly, and checks no figure."""

import json
import pkgutil
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

import benchmarks
from benchmarks.parts.s3 import TARGETS

# These need the extra `bench`, which the tests do not install.
NEED_OTHER_LIBRARIES = (
    "benchmarks.chart",
    "benchmarks.systems.etcd_client",
    "benchmarks.systems.etcd_lock",
    "benchmarks.systems.zookeeper_client",
)
MODULES = [it.name for it in pkgutil.walk_packages(benchmarks.__path__, "benchmarks.")]


@pytest.mark.parametrize("name", [name for name in MODULES if name not in NEED_OTHER_LIBRARIES])
def test_each_module_can_be_imported(name):
    assert import_module(name).__doc__


def test_a_short_run_gives_a_figure_for_each_row(tmp_path):
    rows, saved = ["write", "read", "transactions", "lock", "fenced-write"], tmp_path / "figures.json"
    options = ["--systems=tdfs", f"--rows={','.join(rows)}", "--rounds=1", "--seconds=0.2", f"--json={saved}"]
    subprocess.run([sys.executable, "-m", "benchmarks", *options], cwd=Path(__file__).parents[2], check=True)
    figures = json.loads(saved.read_text())
    assert not figures["failures"]
    assert set(rows) <= figures["rows"].keys()


def test_a_short_run_gives_the_figures_of_the_s3_gateway(tmp_path):
    saved = tmp_path / "figures.json"
    options = ["s3", "--rows=small,large", "--rounds=1", "--seconds=0.1", "--sizes=2", f"--json={saved}"]
    subprocess.run([sys.executable, "-m", "benchmarks", *options], cwd=Path(__file__).parents[2], check=True)
    assert TARGETS.keys() <= {what for what, systems in json.loads(saved.read_text()).items() if systems["tdfs"]}
