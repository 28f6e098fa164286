"""What programs may rely on. A release may add lines to `surface.txt`, and must keep the old ones working.

`python -m tests.test_surface > tests/surface.txt` writes it anew.
"""

import dataclasses
import inspect
from importlib import import_module
from pathlib import Path

import click

from tdfs.cli.main import tdfs
from tdfs.node import node

MODULES = ["tdfs", "tdfs.sync", "tdfs.aio", "tdfs.fsspec", "tdfs.testing"]


def of_function(name, function):
    signature = inspect.signature(function)
    bare = [it.replace(annotation=it.empty) for it in signature.parameters.values() if it.name != "self"]
    return f"{name}{inspect.Signature(bare)}"


def of_class(name, cls):
    if issubclass(cls, Exception):
        yield f"{name}: {', '.join(base.__name__ for base in cls.__bases__)}"
    if dataclasses.is_dataclass(cls):
        yield from (f"{name}.{field.name}" for field in dataclasses.fields(cls))
    ours = {key for base in cls.__mro__ if base.__module__.startswith("tdfs") for key in vars(base)}
    for key in sorted(key for key in ours if not key.startswith("_")):
        member = getattr(cls, key)
        if inspect.isfunction(member):
            yield of_function(f"{name}.{key}", member)
        elif isinstance(member, property):
            yield f"{name}.{key}"


def of_command(name, command):
    shown = [it for it in command.params if not getattr(it, "hidden", False)]
    yield " ".join([name, *(it.name.upper() if isinstance(it, click.Argument) else it.opts[0] for it in shown)])
    for key, inner in sorted(getattr(command, "commands", {}).items()):
        yield from of_command(f"{name} {key}", inner)


def surface():
    for module in map(import_module, MODULES):
        for key in module.__all__:
            name, member = f"{module.__name__}.{key}", getattr(module, key)
            yield from of_class(name, member) if inspect.isclass(member) else [of_function(name, member)]
    yield from of_command("tdfs", tdfs)
    yield from of_command("tdfs-node", node)


def test_the_public_surface_is_as_listed():
    assert list(surface()) == Path(__file__).with_name("surface.txt").read_text().splitlines()


if __name__ == "__main__":
    print(*surface(), sep="\n")
