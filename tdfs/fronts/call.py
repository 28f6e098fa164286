"""One call across the two threads: the work on the client's thread, and the messages that it sends to its caller."""

from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass
from typing import Any, TypeVar

import outcome
import trio

from tdfs.errors import closed_during_call

T = TypeVar("T")


class Closed(RuntimeError):
    def __init__(self, message: str = "this tdfs client is closed") -> None:
        super().__init__(message)


@dataclass(slots=True)
class Ask:
    """The call waits for its caller's answer.

    This is how a user's code runs on the user's side, where it may block or await.
    """

    subject: Any


@dataclass(slots=True)
class Tell:
    """The caller should run this function. The call does not wait for it."""

    function: Callable[[], object]


Outcome = outcome.Maybe[Any]  # The end of a call, or the answer to an `Ask`.
Message = Outcome | Ask | Tell
Work = Callable[["Call"], Awaitable[T]]


class Call:
    """One piece of work on the client's thread, which reports to its caller through `post`.

    A call posts any number of `Ask` and `Tell` messages, and then exactly one `Outcome`. It has no locks, so its
    methods may run only on the client's thread, or on any thread once that one has ended.
    """

    __slots__ = ("_answer", "_asking", "_cancelled", "_over", "_scope", "_work", "only_waits", "post")

    def __init__(self, work: Work[object], post: Callable[[Message], object]) -> None:
        self._work = work
        self.post = post
        self.only_waits = False  # The work sets this if a closing client would leave nothing of it in doubt.
        self._scope: trio.CancelScope | None = None
        self._cancelled = False
        self._asking: trio.Event | None = None
        self._answer: Outcome | None = None
        self._over = False

    async def run(self, scope: trio.CancelScope) -> None:
        """Do the work, and post its outcome. `scope` must surround this call, so that `cancel` can interrupt it."""
        self._scope = scope
        try:
            value = None if self._cancelled else await self._work(self)
        except trio.Cancelled:
            # A caller that has cancelled wants only to know that the call is over. Otherwise the client is closing.
            closed = closed_during_call() if self._asking is None and not self.only_waits else Closed()
            self.end(outcome.Value(None) if self._cancelled else outcome.Error(closed))
            raise
        except BaseException as error:
            self.end(outcome.Error(error))
        else:
            self.end(outcome.Value(value))

    def end(self, result: Outcome) -> None:
        if not self._over:
            self._over = True
            post, self.post = self.post, _ignore  # `post` refers to this call, and a cycle would keep both in memory.
            post(result)

    async def ask(self, subject: object) -> Any:
        """Post an `Ask`, and return the caller's answer or raise its error."""
        self._asking = trio.Event()
        self.post(Ask(subject))
        await self._asking.wait()
        self._asking = None
        assert self._answer
        return self._answer.unwrap()

    def answer(self, answer: Outcome) -> None:
        if self._asking is not None and not self._over:
            self._answer = answer
            self._asking.set()

    def cancel(self) -> None:
        self._cancelled = True
        if self._scope and not self._over:
            self._scope.cancel()


def _ignore(message: Message) -> None:
    pass


def holding(manager: Callable[[], AbstractAsyncContextManager[object]]) -> Work[None]:
    """Return work that enters a block, passes its value to the caller in an `Ask`, and stays inside.

    An answer leaves the block normally. A cancellation leaves it as an error would.
    """

    async def hold(call: Call) -> None:
        async with manager() as value:
            await call.ask(value)

    return hold
