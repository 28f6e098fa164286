"""One client process's part in a workload."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from enum import Enum, auto
from multiprocessing.connection import Connection
from typing import Any

from benchmarks import loops
from benchmarks.measure import Call, Sample, keep_calling
from benchmarks.systems.base import Store

WARM_UP = 0.2  # Of the timed stretch, and before it.


class Point(Enum):
    """Where the processes wait for each other."""

    START = auto()  # Of the timed stretch.
    STOP = auto()
    OTHER = auto()
    END = auto()


@dataclass(frozen=True)
class Task:
    prefix: str  # Of its files' names. No other task has it.
    callers: int  # In all processes together.
    processes: int
    seconds: float
    files: int  # That were filled in beforehand.


class Share:
    def __init__(self, task: Task, process: int, pipe: Connection) -> None:
        self.task = task
        self.process = process
        self.callers = range(process, task.callers, task.processes)
        self._pipe = pipe

    def name(self, suffix: object) -> str:
        return f"{self.task.prefix}{suffix}"

    async def meet(self, point: Point = Point.OTHER, value: object = None) -> list[Any]:
        """Wait for the other processes, and return what each has brought."""
        self._pipe.send((point, value))
        return await loops.in_thread(self._pipe.recv)

    async def measure(self, call: Call) -> Sample:
        await self.meet()
        await keep_calling(call, self.callers, WARM_UP * self.task.seconds)
        await self.meet(Point.START)
        sample = await keep_calling(call, self.callers, self.task.seconds)
        await self.meet(Point.STOP)
        return sample


Workload = Callable[[Store, Share], Awaitable[Sample]]
