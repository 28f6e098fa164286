"""The graph of a client's pending commands: which may run now, and which never will. It is pure.

A command depends on the earlier ones that touch its files. A barrier follows every earlier command,
and every later one follows it.
"""

from collections import deque
from collections.abc import Callable, Hashable, Iterator
from enum import Enum, auto
from typing import Generic, TypeVar

T = TypeVar("T")


class Order(Enum):
    """Which earlier commands a command waits for."""

    FILES = auto()  # After the earlier commands on its files.
    AFTER_ALL = auto()  # A barrier, whatever became of the earlier commands.
    NEEDS_ALL = auto()  # A barrier that depends on the success of them all.


class Tree(str):
    """Stands for every file whose name starts with it. Only a barrier can touch one."""


class State(Enum):
    WAITING = auto()
    RUNNING = auto()
    ENDED = auto()


class Command(Generic[T]):
    """One node of the graph. The graph never looks inside `job`."""

    __slots__ = ("blockers", "files", "followers", "job", "order", "state")

    def __init__(self, job: T, files: tuple[Hashable, ...], order: Order, state: State = State.WAITING) -> None:
        self.job = job
        self.files = files
        self.order = order
        self.state = state
        self.blockers = 0  # Direct predecessors that have not ended.
        self.followers: list[Command[T]] = []


class CommandGraph(Generic[T]):
    """Orders commands by the files that they touch. The caller adds commands, takes those that are ready, and reports
    how each ended.

    With `cancels`, a failure dooms every command that depends on it, even one that is added later. The result of a
    script therefore does not depend on how fast the script was read.
    """

    def __init__(self, *, cancels: bool) -> None:
        self._cancels = cancels
        self._ready: deque[Command[T]] = deque()
        self._last: dict[Hashable, Command[T]] = {}  # Each file's latest command since the barrier.
        self._barrier: Command[T] | None = None
        self._failures: dict[Hashable, T] = {}  # By file: the first job to fail there.
        self._failed_trees: dict[Tree, T] = {}
        self._unfinished = 0

    def __len__(self) -> int:
        return self._unfinished

    def add(self, job: T, files: tuple[Hashable, ...], order: Order = Order.FILES) -> Command[T]:
        # A command without files gets one of its own, so that barriers find it and its failure.
        command = Command(job, files or (object(),), order)
        before: dict[Command[T] | None, None] = {}
        if order is Order.FILES:
            for file in command.files:
                before[self._last.get(file) or self._barrier] = None
            for file in command.files:
                self._last[file] = command
        else:
            before = dict.fromkeys([*self._last.values(), self._barrier])
            self._last.clear()
            self._barrier = command
        for earlier in before:
            if earlier:
                earlier.followers.append(command)
                command.blockers += 1
        self._unfinished += 1
        if not command.blockers:
            self._ready.append(command)
        return command

    def start(self, job: T, files: tuple[Hashable, ...], order: Order = Order.FILES) -> Command[T] | None:
        """Add a command and start it, if it has nothing to wait for and is not doomed. Otherwise add nothing.

        Most commands are like that, and this costs them less than `add` and `take`.
        """
        if self._barrier or (self._unfinished and (order is not Order.FILES or self._last.keys() & files)):
            return None
        command = Command(job, files or (object(),), order, State.RUNNING)
        if self._failures and self.doomed_by(command) is not None:
            return None
        if order is Order.FILES:
            for file in command.files:
                self._last[file] = command
        else:
            self._barrier = command
        self._unfinished += 1
        return command

    def take(self) -> Command[T] | None:
        """Start the next command whose predecessors have all ended. Ask `doomed_by` before running it."""
        if not self._ready:
            return None
        command = self._ready.popleft()
        command.state = State.RUNNING
        return command

    def doomed_by(self, command: Command[T]) -> T | None:
        """Return the failed job that this command depends on, if there is one."""
        if not self._failures:
            return None
        if command.order is Order.NEEDS_ALL:
            return next(iter(self._failures.values()))
        return next((job for file in command.files for job in self._failures_at(file)), None)

    def _failures_at(self, file: Hashable) -> Iterator[T]:
        if file in self._failures:
            yield self._failures[file]
        if isinstance(file, str):
            yield from (job for tree, job in self._failed_trees.items() if file.startswith(tree))
        if isinstance(file, Tree):
            yield from (
                job for other, job in self._failures.items() if isinstance(other, str) and other.startswith(file)
            )

    def extend(self, first: Command[T], joins: Callable[[T], bool]) -> list[Command[T]]:
        """Start the run of commands that wait only for `first` and each other, on the very same files.

        The caller runs them as one batch, in order, and reports on them in order. If one is retried,
        so are those after it.
        """
        batch = [first]
        while len(batch[-1].followers) == 1:
            follower = batch[-1].followers[0]
            alone = follower.blockers == 1 and follower.order is Order.FILES and follower.files == first.files
            if not (alone and joins(follower.job)):
                break
            follower.state = State.RUNNING
            batch.append(follower)
        return batch

    def retry(self, command: Command[T]) -> None:
        """Put back a command whose failure may pass. It keeps its place in the order."""
        assert command.state is State.RUNNING
        command.state = State.WAITING
        if not command.blockers:
            self._ready.append(command)

    def fail(self, command: Command[T]) -> None:
        """End a command that has failed for good, or was doomed."""
        if self._cancels:
            cause = self.doomed_by(command)
            for file in command.files:
                self._failures.setdefault(file, command.job if cause is None else cause)
                if isinstance(file, Tree):
                    self._failed_trees[file] = self._failures[file]
        self.finish(command)

    def finish(self, command: Command[T]) -> None:
        """End a command, and release those that waited only for it."""
        assert command.state is State.RUNNING
        assert not command.blockers, "a command ends after all that it depends on"
        command.state = State.ENDED
        self._unfinished -= 1
        if self._barrier is command:
            self._barrier = None
        for file in command.files:
            if self._last.get(file) is command:
                del self._last[file]
        for follower in command.followers:
            follower.blockers -= 1
            if not follower.blockers and follower.state is State.WAITING:
                self._ready.append(follower)
        command.followers.clear()
