"""A request that is being served."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

import trio

from tdfs.mount.fuse.protocol import Request


@dataclass(eq=False, slots=True)
class Call:
    request: Request
    began: float
    scope: trio.CancelScope = field(default_factory=trio.CancelScope)
    interrupted: bool = False  # Its caller has had a signal.
    interruptible: bool = False  # It waits for another program, which may take for ever.

    def interrupt(self) -> None:
        self.interrupted = True
        if self.interruptible:
            self.scope.cancel()


current_call = ContextVar[Call]("current_call")


@contextmanager
def interruptible() -> Iterator[None]:
    """Let a signal end the current call at once during the block, even one that came before."""
    call = current_call.get()
    call.interruptible = True
    try:
        if call.interrupted:
            call.scope.cancel()
        yield
    finally:
        call.interruptible = False
