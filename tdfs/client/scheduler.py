"""Running the commands of a command graph, in batches where they allow it."""

from collections.abc import Awaitable, Callable, Sequence
from typing import Any, Generic, Self, TypeVar

import trio

from tdfs import limits
from tdfs.commandgraph import Command, CommandGraph, Order
from tdfs.errors import Cancelled, Error, closed_during_call
from tdfs.runtime.tasks import yield_to_woken_tasks

T = TypeVar("T")


class Attempt:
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
    """The work of one command, and the place where its caller waits for the result. Subclasses define `run`."""

    ended = False
    abandoned = False  # Its caller has left, so it is not started, or started again.
    error: Exception | None = None
    attempt: Attempt | None = None
    _end: trio.Event | None = None  # The event is made only when somebody has to wait.
    _value: T

    def size(self) -> int:
        """The bytes that it adds to a batch."""
        return 0

    def joins(self, first: "Job[Any]") -> bool:
        """Whether this job may run in the batch that `first` starts."""
        return False

    async def run(self, batch: Sequence[Self]) -> None:
        """Attempt a batch that starts with this job. The jobs that it does not end are retried."""
        raise NotImplementedError

    def succeed(self, value: T) -> None:
        self._value, self.ended = value, True
        if self._end is not None:
            self._end.set()

    def fail(self, error: Exception) -> None:
        self.error, self.ended = error, True
        if self._end is not None:
            self._end.set()

    async def wait(self) -> None:
        """Wait until the job has ended. Cancelling the wait does not abandon the job."""
        if self.ended:
            await trio.lowlevel.checkpoint()
        else:
            self._end = trio.Event() if self._end is None else self._end
            await self._end.wait()

    def abandon(self) -> None:
        if not self.abandoned:
            self.abandoned = True
            if self.attempt:
                self.attempt.lose_caller()

    async def result(self) -> T:
        """Wait for the job, and return its value or raise its error. Cancelling the wait abandons the job."""
        try:
            await self.wait()
        except BaseException:
            self.abandon()
            raise
        return self.outcome()

    def outcome(self) -> T:
        if self.error:
            raise self.error
        return self._value


class CallJob(Job[T]):
    """A job that calls one function, and joins no batch."""

    def __init__(self, function: Callable[[], Awaitable[T]]) -> None:
        self._function = function

    async def run(self, batch: Sequence[Self]) -> None:
        self.succeed(await self._function())


class Scheduler:
    """Runs each job once the jobs that it depends on have ended.

    A job that need not wait runs in its caller's task, which saves a task switch on the fast path. Any other gets a
    task in the client's nursery, and takes along the jobs queued behind it that can share its batch. That is how
    concurrent calls on one file share a round trip and keep their order.
    """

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

    async def run(self, job: Job[T], files: tuple[str, ...], order: Order = Order.FILES) -> T:
        """Submit a job and return its result. If it need not wait, its first attempt runs in the caller's task."""
        await trio.lowlevel.checkpoint_if_cancelled()
        if self.closed or not (command := self._graph.start(job, files, order)):
            return await self.submit(job, files, order).result()
        try:
            await job.run([job])
        except Error as error:
            job.fail(error)
        except BaseException:
            job.fail(_left())
            raise
        finally:
            if job.ended and not (job.error or command.followers):
                self._graph.finish(command)
            else:
                self._report([command])
        if not job.ended:
            return await job.result()
        if job.error:
            await trio.lowlevel.cancel_shielded_checkpoint()  # It may never have waited, and its caller may loop.
        return job.outcome()

    def _start_ready(self) -> None:
        while command := self._graph.take():
            if self.closed:
                command.job.fail(closed_during_call())
                self._graph.fail(command)
            else:
                self._nursery.start_soon(self._run_in_task, command)

    def _may_run(self, command: Command[Job[Any]]) -> bool:
        if cause := self._graph.doomed_by(command):
            command.job.fail(_cancelled_by(cause))
        elif command.job.abandoned:
            command.job.fail(_left())
        return not command.job.ended

    async def _run_in_task(self, first: Command[Job[Any]]) -> None:
        batch = [first]
        try:
            if self._may_run(first):
                if first.followers:
                    batch = self._graph.extend(first, _admission(first.job))
                attempt = Attempt(len(batch))
                for command in batch:
                    command.job.attempt = attempt
                with attempt.scope:
                    await first.job.run([command.job for command in batch])
                if len(batch) > 1:
                    await yield_to_woken_tasks()  # Callers who come straight back then queue up for one batch.
        except Error as error:
            first.job.fail(error)
        except BaseException:
            for command in batch:
                if not command.job.ended:
                    command.job.fail(closed_during_call())
            raise
        finally:
            self._report(batch)

    def _report(self, batch: list[Command[Job[Any]]]) -> None:
        for command in batch:
            if not command.job.ended:
                self._graph.retry(command)
            elif command.job.error:
                self._graph.fail(command)
            else:
                self._graph.finish(command)
        self._start_ready()


def expired(deadline: float | None) -> bool:
    """Whether a deadline has passed. A job whose time is up is about to fail, so nothing should join it."""
    return deadline is not None and trio.current_time() >= deadline


def _admission(first: Job[Any]) -> Callable[[Job[Any]], bool]:
    """Return a test of whether each further job fits the batch that `first` starts."""
    size, count = first.size(), 1

    def admits(job: Job[Any]) -> bool:
        nonlocal size, count
        size, count = size + job.size(), count + 1
        fits = size <= limits.BATCH_BYTES and count <= limits.BATCH_ENTRIES
        return fits and not job.abandoned and job.joins(first)

    return admits


def _left() -> Cancelled:
    return Cancelled("its caller has left")


def _cancelled_by(cause: Job[Any]) -> Cancelled:
    error = Cancelled(f"not run, because an earlier command failed: {cause.error}")
    error.__cause__ = cause.error
    return error
