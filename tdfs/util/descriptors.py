"""The process's limit on open files."""

import resource
import sys
from contextlib import suppress


def descriptor_limit() -> int:
    """Return the limit as it is now, since `prlimit` may raise it for a running process."""
    return _as_number(resource.getrlimit(resource.RLIMIT_NOFILE)[0])


def raise_descriptor_limit(wanted: int = sys.maxsize) -> None:
    """Raise the limit to `wanted`, or as far as the process may."""
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if descriptor_limit() < wanted:
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (min(wanted, _as_number(hard)), hard))


def _as_number(limit: int) -> int:
    return sys.maxsize if limit == resource.RLIM_INFINITY else limit
