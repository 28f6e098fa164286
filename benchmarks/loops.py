"""The little that a workload needs of an event loop, so that each client runs under the one that it was made for."""

import asyncio
from collections.abc import Awaitable, Callable, Coroutine, Iterable
from functools import partial
from typing import Any, Literal, TypeVar

import trio

T = TypeVar("T")
Loop = Literal["trio", "asyncio"]


def run(loop: Loop, main: Callable[[], Coroutine[Any, Any, T]]) -> T:
    return trio.run(main) if loop == "trio" else asyncio.run(main())


async def sleep(seconds: float) -> None:
    await (trio.sleep if trio.lowlevel.in_trio_task() else asyncio.sleep)(seconds)


def event() -> trio.Event | asyncio.Event:
    return trio.Event() if trio.lowlevel.in_trio_task() else asyncio.Event()


async def in_thread(function: Callable[[], T]) -> T:
    if trio.lowlevel.in_trio_task():
        return await trio.to_thread.run_sync(function)
    return await asyncio.to_thread(function)


async def together(functions: Iterable[Callable[[], Coroutine[Any, Any, object]]]) -> None:
    if trio.lowlevel.in_trio_task():
        async with trio.open_nursery() as nursery:
            for function in functions:
                nursery.start_soon(function)
    else:
        async with asyncio.TaskGroup() as group:
            for function in functions:
                group.create_task(function())


async def for_each(function: Callable[[T], Awaitable[object]], items: Iterable[T], at_once: int = 64) -> None:
    pending = iter(items)

    async def work() -> None:
        for item in pending:
            await function(item)

    await together([work] * at_once)


async def for_all(function: Callable[[T], Coroutine[Any, Any, object]], items: Iterable[T]) -> None:
    await together(partial(function, item) for item in items)
