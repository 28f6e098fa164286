"""Planting a bug from outside: a function's code is swapped for an edited copy while a block runs."""

import inspect
import textwrap
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass


@dataclass(frozen=True)
class Edit:
    """A newline in `new` keeps the indentation of the line on which `old` starts."""

    function: Callable
    old: str
    new: str

    @contextmanager
    def applied(self) -> Iterator[None]:
        function = inspect.unwrap(self.function)
        source = textwrap.dedent(inspect.getsource(function))
        if source.count(self.old) != 1:
            raise LookupError(f"{function.__qualname__} no longer has {self.old!r} exactly once: plant the bug anew")
        line = source[source.rfind("\n", 0, source.index(self.old)) + 1 :]
        indent = line[: len(line) - len(line.lstrip())]
        edited = source.replace(self.old, self.new.replace("\n", f"\n{indent}"))
        namespace = dict(function.__globals__)
        exec(edited, namespace)
        original, function.__code__ = function.__code__, inspect.unwrap(namespace[function.__name__]).__code__
        try:
            yield
        finally:
            function.__code__ = original


@contextmanager
def planted(edits: list[Edit]) -> Iterator[None]:
    with ExitStack() as stack:
        for edit in edits:
            stack.enter_context(edit.applied())
        yield
