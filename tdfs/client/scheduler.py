"""Running a command graph: a task for each batch of commands that is ready."""

from collections.abc import Awaitable, Callable, Sequence
from typing import Any, Generic, Self, TypeVar

import trio

from tdfs import limits
from tdfs.commandgraph import Command, CommandGraph, Order
from tdfs.errors import Cancelled, Error, OutcomeUnknown

T = TypeVar("T")


class Run:
    """One attempt at a batch. It is cancelled once all of its callers have left."""

    __slots__ = ("callers", "scope")

    def __init__(self, callers: int) -> None:
        self.callers = callers
        self.scope = trio.CancelScope()

    def lose_caller(self) -> None:
        self.callers -= 1
        if not self.callers:
            self.scope.cancel()


class Job(Generic[T]):
    """A command's work, and the place where its caller waits."""

    size = 0  # Bytes that it adds to a batch.
    _value: T

    def __init__(self) -> None:
        self.abandoned = False  # Its caller has left, so it is not started, or started again.
        self.error: Exception | None = None
        self.ended = trio.Event()
        self.run_by: Run | None = None

    def joins(self, first: "Job[Any]") -> bool:
        """Whether this job may run in the batch that `first` starts."""
        return False

    async def run(self, batch: Sequence[Self]) -> None:
        """Run a batch that starts with this job. The jobs that it does not end are retried."""
        raise NotImplementedError

    def succeed(self, value: T) -> None:
        self._value = value
        self.ended.set()

    def fail(self, error: Exception) -> None:
        self.error = error
        self.ended.set()

    def abandon(self) -> None:
        if not self.abandoned:
            self.abandoned = True
            if self.run_by:
                self.run_by.lose_caller()

    async def result(self) -> T:
        try:
            await self.ended.wait()
        except BaseException:
            self.abandon()
            raise
        return self.outcome()

    def outcome(self) -> T:
        if self.error:
            raise self.error
        return self._value


class CallJob(Job[T]):
    def __init__(self, function: Callable[[], Awaitable[T]]) -> None:
        super().__init__()
        self._function = function

    async def run(self, batch: Sequence[Self]) -> None:
        self.succeed(await self._function())


class Scheduler:
    def __init__(self, nursery: trio.Nursery, *, cancels: bool) -> None:
        self._nursery = nursery
        self._graph = CommandGraph[Job[Any]](cancels=cancels)

    @property
    def closed(self) -> bool:
        return self._nursery.cancel_scope.cancel_called

    def submit(self, job: Job[T], files: tuple[str, ...], order: Order = Order.FILES) -> Job[T]:
        if self.closed:
            raise RuntimeError("this tdfs client is closed")
        self._graph.add(job, files, order)
        self._start_ready()
        return job

    def _start_ready(self) -> None:
        while command := self._graph.take():
            self._nursery.start_soon(self._run, command)

    async def _run(self, first: Command[Job[Any]]) -> None:
        batch = [first]
        try:
            if cause := self._graph.doomed_by(first):
                first.job.fail(_cancelled_by(cause))
            elif first.job.abandoned:
                first.job.fail(Cancelled("its caller has left"))
            else:
                if first.followers:
                    batch = self._graph.extend(first, _admission(first.job))
                run = Run(len(batch))
                for command in batch:
                    command.job.run_by = run
                with run.scope:
                    await first.job.run([command.job for command in batch])
        except Error as error:
            first.job.fail(error)
        except BaseException:
            for command in batch:
                if not command.job.ended.is_set():
                    command.job.fail(OutcomeUnknown("the client was closed during the call"))
            raise
        finally:
            self._report(batch)

    def _report(self, batch: list[Command[Job[Any]]]) -> None:
        for command in batch:
            if not command.job.ended.is_set():
                self._graph.retry(command)
            elif command.job.error:
                self._graph.fail(command)
            else:
                self._graph.finish(command)
        self._start_ready()


def expired(deadline: float | None) -> bool:
    """A job whose time is up is about to fail alone, so nothing should join it."""
    return deadline is not None and trio.current_time() >= deadline


def _admission(first: Job[Any]) -> Callable[[Job[Any]], bool]:
    size, count = first.size, 1

    def admits(job: Job[Any]) -> bool:
        nonlocal size, count
        size, count = size + job.size, count + 1
        fits = size <= limits.BATCH_BYTES and count <= limits.BATCH_ENTRIES
        return fits and not job.abandoned and job.joins(first)

    return admits


def _cancelled_by(cause: Job[Any]) -> Cancelled:
    error = Cancelled(f"not run, because an earlier command failed: {cause.error}")
    error.__cause__ = cause.error
    return error
