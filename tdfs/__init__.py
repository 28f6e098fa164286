"""tdfs: a replicated file store with transactions. This module lists the whole public surface."""

from tdfs.client.api import Client, connect
from tdfs.client.listener import Listener
from tdfs.client.source import Stream
from tdfs.client.stage import Stage
from tdfs.client.transaction import Transaction
from tdfs.client.values import Change, Info, Receipt, Version
from tdfs.errors import (
    Aborted,
    Compacted,
    Error,
    Exists,
    Incomplete,
    InvalidName,
    KeyReused,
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
    "Incomplete",
    "Info",
    "InvalidName",
    "KeyReused",
    "Listener",
    "NotFound",
    "OutcomeUnknown",
    "Receipt",
    "Stage",
    "Stream",
    "TooLarge",
    "Transaction",
    "Unavailable",
    "Version",
    "VersionMismatch",
    "connect",
]
