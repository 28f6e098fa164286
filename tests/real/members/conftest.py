import compileall
from contextlib import ExitStack

import pytest

pytest.register_assert_rewrite("tests.real.members.load")

from tests.real.harness import ROOT  # noqa: E402
from tests.real.members.cluster import open_elastic  # noqa: E402


@pytest.fixture(scope="session", autouse=True)
def _compiled():
    """These tests start a hundred processes. Under PYTHONDONTWRITEBYTECODE each would compile the package anew."""
    compileall.compile_dir(ROOT / "tdfs", quiet=2)


@pytest.fixture
def elastic(tmp_path):
    """Makes the test's `ElasticCluster`. It has no twopc node unless it is asked for."""
    with ExitStack() as stack:
        yield lambda **options: stack.enter_context(open_elastic(tmp_path / "cluster", **options))
