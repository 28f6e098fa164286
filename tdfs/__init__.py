"""tdfs: a replicated file store with transactions. This module lists the whole public surface."""

from tdfs.client.api import Client, connect
from tdfs.client.listener import Listener
from tdfs.client.transaction import Transaction
from tdfs.client.values import Change, Info, Receipt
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
    "Change",
    "Client",
    "Compacted",
    "Error",
    "Exists",
    "Info",
    "InvalidName",
    "Listener",
    "NotFound",
    "OutcomeUnknown",
    "Receipt",
    "TooLarge",
    "Transaction",
    "Unavailable",
    "VersionMismatch",
    "connect",
]
