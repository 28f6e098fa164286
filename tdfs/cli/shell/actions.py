"""What each of the shell's commands does, once it is its turn. Transactions and order are not decided here."""

from contextlib import AsyncExitStack
from dataclasses import dataclass, field

import trio

from tdfs.cli import reports
from tdfs.cli.exits import Usage
from tdfs.cli.reports import Print
from tdfs.cli.shell.syntax import Statement, help_text
from tdfs.client.api import Client
from tdfs.client.files import Files
from tdfs.client.inspection import ping, probe, read_log
from tdfs.client.listener import Listener
from tdfs.client.reads import read_committed
from tdfs.client.session import Session
from tdfs.client.values import Receipt
from tdfs.tasks import Signal


@dataclass(slots=True)
class Listening:
    exits: AsyncExitStack
    printed: int  # The version of the last change that was printed.
    progress: Signal = field(default_factory=Signal)


class Actions:
    def __init__(self, session: Session, nursery: trio.Nursery) -> None:
        self._session = session
        self._nursery = nursery
        self.client = Client(session)
        self.listening: dict[str, Listening] = {}

    async def run(self, statement: Statement, files: Files, print: Print) -> Receipt | None:
        """`files` is the open transaction, or else the client."""
        session = self._session
        name = statement.files[0] if statement.files else ""
        argument = statement.words[0] if statement.words else None
        match statement.word:
            case "create":
                return await files.create(name, statement.contents)
            case "put":
                return await files.put(name, statement.contents)
            case "append":
                return await files.append(name, statement.contents)
            case "delete":
                return await files.delete(name)
            case "get":
                await print(_with_newline(await files.get(name)))
            case "getlocal":
                await print(_with_newline(await self.client.get(name, local=True)))
            case "stat":
                await print(reports.of_stat(await files.stat(name), session.peers.view).encode())
            case "ls":
                await reports.print_all(print, (reports.of_listed(i) async for i in self.client.list(argument or "")))
            case "log":
                entries = (entry async for slot in read_log(session, name) for entry in reports.of_slot(slot))
                await reports.print_all(print, entries)
            case "status":
                await print(reports.of_status(session.peers.view, await probe(session, session.peers.links)).encode())
            case "ping":
                await print(reports.of_pings(await ping(session, argument)).encode())
            case "listen":
                await self._listen(name, print)
            case "unlisten":
                await self._unlisten(name)
            case "help":
                await print(f"{help_text(argument)}\n".encode())
            case word:
                raise AssertionError(f"{word} is the interpreter's business")
        return None

    async def _listen(self, name: str, print: Print) -> None:
        if name not in self.listening:
            exits = AsyncExitStack()
            changes = await exits.enter_async_context(self.client.listen(name))
            self.listening[name] = Listening(exits, changes.version)
            self._nursery.start_soon(_print_changes, changes, self.listening[name], print)

    async def _unlisten(self, name: str) -> None:
        """Print the changes up to now first, so that a script's output does not depend on its speed."""
        if name not in self.listening:
            raise Usage(f"the shell is not listening to {name}")
        listening = self.listening.pop(name)
        async with listening.exits:
            version = (await read_committed(self._session, name, self._session.deadline())).stat.version
            while listening.printed < version:
                with trio.move_on_after(self._session.timeout) as stalled:
                    await listening.progress.wait()
                if stalled.cancelled_caught:
                    raise self._session.peers.group(name).unavailable(name)


async def _print_changes(changes: Listener, listening: Listening, print: Print) -> None:
    async for change in changes:
        await print(reports.of_change(change).encode())
        listening.printed = change.version
        listening.progress.notify()


def _with_newline(data: bytes) -> bytes:
    return data if data.endswith(b"\n") else data + b"\n"
