"""tdfs: a replicated file store with transactions. This module lists the whole public surface."""

from tdfs.errors import (
    Aborted,
    Compacted,
    Error,
    Exists,
    InvalidName,
    NotFound,
    OutcomeUnknown,
    TooLarge,
    Unavailable,
    VersionMismatch,
)

__all__ = [
    "Aborted",
    "Compacted",
    "Error",
    "Exists",
    "InvalidName",
    "NotFound",
    "OutcomeUnknown",
    "TooLarge",
    "Unavailable",
    "VersionMismatch",
]
