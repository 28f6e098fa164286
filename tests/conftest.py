"""Property tests draw the same examples on every run. HYPOTHESIS_PROFILE=thorough draws many new ones."""

import os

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
