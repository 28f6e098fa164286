"""An in-memory stand-in for the public API, with delays and failures, to test the workloads against.

It shares nothing with the checkers' model, so that each is a check on the other.
"""

from collections import defaultdict
from contextlib import asynccontextmanager, suppress
from functools import partialmethod
from typing import NamedTuple

import trio

import tdfs

REFUSALS = (tdfs.NotFound, tdfs.Exists, tdfs.VersionMismatch)


class Conflict(tdfs.Aborted):
    pass


class Version(NamedTuple):
    """Serves as a receipt, an info and a change."""

    name: str
    version: int = 0
    contents: bytes | None = None
    kind: str = ""
    data: bytes = b""
    offset: int = 0

    @property
    def size(self):
        return len(self.contents or b"")


def execute(old, kind, data=b"", create=False, if_version=None):
    """The version that a command makes, or for a read the one that it finds."""
    exists = old.contents is not None
    if kind == "create" and exists:
        raise tdfs.Exists(old.name)
    if kind != "create" and not exists and not create:
        raise tdfs.NotFound(old.name)
    if if_version is not None and if_version != (old.version if exists else 0):
        raise tdfs.VersionMismatch(old.name)
    if kind == "read":
        return old
    kept = old.contents if kind == "append" and exists else b""
    return Version(old.name, old.version + 1, None if kind == "delete" else kept + data, kind, data, len(kept))


class Files:
    """The file methods, in terms of `command`."""

    def _write(self, kind, name, data=b"", **options):
        return self.command(name, kind, data, **options)

    create = partialmethod(_write, "create")
    put = partialmethod(_write, "put")
    append = partialmethod(_write, "append")
    delete = partialmethod(_write, "delete")

    async def stat(self, name):
        return await self.command(name, "read")

    async def get(self, name):
        return (await self.stat(name)).contents

    async def get_with_stat(self, name):
        info = await self.stat(name)
        return info.contents, info


class FakeStore(Files):
    def __init__(self, nursery, random, fault_rate=0.1):
        self.nursery, self.random, self.fault_rate = nursery, random, fault_rate
        self.logs = defaultdict(list)
        self.changed = defaultdict(trio.Event)

    def latest(self, name):
        return self.logs[name][-1] if self.logs[name] else Version(name)

    def store(self, version):
        self.logs[version.name].append(version)
        if version.name in self.changed:
            self.changed.pop(version.name).set()

    def apply(self, name, kind, *arguments, **options):
        version = execute(self.latest(name), kind, *arguments, **options)
        if kind != "read":
            self.store(version)
        return version

    def commit(self, found, writes):
        if any(self.latest(version.name) != version for version in found):
            raise Conflict
        for version in writes:
            self.store(version)

    async def delay(self):
        await trio.sleep(self.random.uniform(0, 0.005))

    def fault(self):
        return self.random.random() < self.fault_rate

    async def reach(self):
        await self.delay()
        if self.fault():
            raise tdfs.Unavailable

    async def send(self, action):
        """Once sent, an action may land whether or not its caller still waits."""
        await self.reach()
        if self.fault():
            if self.random.random() < 0.7:
                self.nursery.start_soon(self._land_late, action)
            await self.delay()
            raise tdfs.OutcomeUnknown
        try:
            return action()
        finally:
            await self.delay()

    async def _land_late(self, action):
        await trio.sleep(self.random.uniform(0, self.random.choice([0.005, 0.1, 2])))
        with suppress(Conflict, *REFUSALS):
            action()

    async def command(self, name, *arguments, **options):
        return await self.send(lambda: self.apply(name, *arguments, **options))

    async def list(self, prefix):
        await self.reach()
        for name in sorted(self.logs):
            if name.startswith(prefix) and self.latest(name).contents is not None:
                yield self.latest(name)
                await self.delay()

    @asynccontextmanager
    async def listen(self, name, after=None):
        await self.reach()
        changes = Changes(self, name, self.latest(name).version if after is None else after)
        await self.delay()
        yield changes

    @asynccontextmanager
    async def transaction(self, *names):
        await self.reach()
        tx = FakeTransaction(self)
        yield tx
        tx.check_alive()
        await self.send(lambda: self.commit(tx.found.values(), tx.writes))

    async def transact(self, function, *names):
        while True:
            with suppress(Conflict):
                async with self.transaction(*names) as tx:
                    return await function(tx)


class FakeTransaction(Files):
    """Optimistic: it takes no locks, and commits only if nothing that it touched has changed."""

    def __init__(self, store):
        self.store = store
        self.found, self.current, self.writes = {}, {}, []
        self.failed = False

    def check_alive(self):
        if self.failed:
            raise tdfs.Aborted

    async def command(self, name, kind, *arguments, **options):
        self.check_alive()
        if name not in self.found:
            await self.store.delay()
            self.found[name] = self.current[name] = self.store.latest(name)
        try:
            self.current[name] = execute(self.current[name], kind, *arguments, **options)
        except REFUSALS:
            self.failed = True
            raise
        if kind != "read":
            self.writes.append(self.current[name])
        return self.current[name]


class Changes:
    def __init__(self, store, name, version):
        self.store, self.name, self.version = store, name, version

    def __aiter__(self):
        return self

    async def __anext__(self):
        while len(self.store.logs[self.name]) <= self.version:
            await self.store.changed[self.name].wait()
        await self.store.delay()
        self.version += 1
        return self.store.logs[self.name][self.version - 1]
