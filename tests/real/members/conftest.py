from contextlib import ExitStack

import pytest

pytest.register_assert_rewrite("tests.real.members.load")

from tests.real.members.cluster import open_elastic  # noqa: E402


@pytest.fixture
def elastic(tmp_path):
    """Makes the test's `ElasticCluster`. It has no twopc node unless it is asked for."""
    with ExitStack() as stack:
        yield lambda **options: stack.enter_context(open_elastic(tmp_path / "cluster", **options))
