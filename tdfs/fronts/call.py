"""One call across the border: a spell of work on the client's thread, and what it says to its caller."""

from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass
from typing import Any, TypeVar

import trio

from tdfs.errors import closed_during_call

T = TypeVar("T")


class Closed(RuntimeError):
    def __init__(self, message: str = "this tdfs client is closed") -> None:
        super().__init__(message)


@dataclass(slots=True)
class Outcome:
    """The end of a call, or the answer to an `Ask`."""

    value: Any = None
    error: BaseException | None = None

    def unwrap(self) -> Any:
        if self.error is not None:
            raise self.error
        return self.value


@dataclass(slots=True)
class Ask:
    """The call waits for an answer. A user's code runs on the user's side, where it may block or await."""

    subject: Any


@dataclass(slots=True)
class Tell:
    """The caller is to run this, and nobody waits for it."""

    function: Callable[[], object]


Message = Outcome | Ask | Tell
Work = Callable[["Call"], Awaitable[T]]


class Call:
    """Its methods run on the client's thread, or anywhere once that has ended."""

    __slots__ = ("_answer", "_asking", "_cancelled", "_over", "_scope", "_work", "post")

    def __init__(self, work: Work[object], post: Callable[[Message], object]) -> None:
        self._work = work
        self.post = post
        self._scope: trio.CancelScope | None = None
        self._cancelled = False
        self._asking: trio.Event | None = None
        self._answer = Outcome()
        self._over = False

    async def run(self, scope: trio.CancelScope) -> None:
        """`cancel` cancels the `scope` in which this runs."""
        outcome, self._scope = Outcome(), scope
        try:
            if not self._cancelled:
                outcome.value = await self._work(self)
        except trio.Cancelled:
            if not self._cancelled:
                outcome.error = closed_during_call() if self._asking is None else Closed()
            raise
        except BaseException as error:
            outcome.error = error
        finally:
            self.end(outcome)

    def end(self, outcome: Outcome) -> None:
        if not self._over:
            self._over = True
            post, self.post = self.post, _ignore  # It refers to this call, and a cycle would wait for the collector.
            post(outcome)

    async def ask(self, subject: object) -> Any:
        self._asking = trio.Event()
        self.post(Ask(subject))
        await self._asking.wait()
        self._asking = None
        return self._answer.unwrap()

    def answer(self, outcome: Outcome) -> None:
        if self._asking is not None and not self._over:
            self._answer = outcome
            self._asking.set()

    def cancel(self) -> None:
        self._cancelled = True
        if self._scope and not self._over:
            self._scope.cancel()


def _ignore(message: Message) -> None:
    pass


def holding(manager: Callable[[], AbstractAsyncContextManager[object]]) -> Work[None]:
    """Stay in a block for the caller. An answer leaves it in the ordinary way, and a cancellation as an error does."""

    async def hold(call: Call) -> None:
        async with manager() as value:
            await call.ask(value)

    return hold
