"""Property tests draw the same examples on every run. HYPOTHESIS_PROFILE=thorough draws many new ones."""

import compileall
import os
import signal
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

# A busy machine is no reason for a test to fail.
settings.register_profile(
    "repeatable",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=100,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.register_profile(
    "thorough", settings.get_profile("repeatable"), derandomize=False, max_examples=3000, print_blob=True
)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "repeatable"))


pytest.register_assert_rewrite("tests.real.harness")


def pytest_sessionstart():
    # A shell's background job ignores Ctrl-C, and the processes under test would inherit that.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    # The tests start hundreds of processes. Under PYTHONDONTWRITEBYTECODE, each would compile the package anew.
    compileall.compile_dir(Path(__file__).parents[1] / "tdfs", quiet=2)
