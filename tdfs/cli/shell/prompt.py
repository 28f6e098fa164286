"""The shell for a person: history, completion, and one command at a time."""

import os
import sys
from collections.abc import AsyncIterator, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import trio
from prompt_toolkit import PromptSession
from prompt_toolkit.completion import CompleteEvent, Completer, Completion, ThreadedCompleter
from prompt_toolkit.document import Document
from prompt_toolkit.history import FileHistory, History, InMemoryHistory
from prompt_toolkit.patch_stdout import patch_stdout

from tdfs import limits
from tdfs.cli import reports
from tdfs.cli.exits import Exit
from tdfs.cli.printable import printable, quoted_name
from tdfs.cli.shell.interpreter import Interpreter
from tdfs.cli.shell.syntax import COMMANDS
from tdfs.client.api import Client
from tdfs.client.scheduler import Job
from tdfs.client.session import Session
from tdfs.client.values import Receipt
from tdfs.errors import Error
from tdfs.tasks import background


class Completions(Completer):
    """It runs in a thread of the prompt's, and asks the cluster for names through trio's."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._token = trio.lowlevel.current_trio_token()

    def get_completions(self, document: Document, complete_event: CompleteEvent) -> Iterator[Completion]:
        *before, typed = document.text_before_cursor.lstrip().split(" ")
        before = [word for word in before if word]
        if not before or before[0].lower() == "help":
            for word, (_, meaning) in COMMANDS.items():
                if word.startswith(typed.lower()):
                    yield Completion(f"{word} ", -len(typed), word, meaning)
        elif _takes_name(before[0].lower(), len(before) - 1):
            for name in trio.from_thread.run(self._names, typed.removeprefix('"'), trio_token=self._token):
                yield Completion(quoted_name(name), -len(typed))

    async def _names(self, prefix: str) -> list[str]:
        names: list[str] = []
        with trio.move_on_after(limits.COMPLETION_WAIT), suppress(Error):
            async for info in self._client.list(prefix):
                names.append(info.name)
                if len(names) >= limits.PAGE_ROWS:
                    break
        return names


def _takes_name(word: str, position: int) -> bool:
    forms = COMMANDS[word][0].split() if word in COMMANDS else []
    if forms and "..." in forms[-1]:
        position = min(position, len(forms) - 1)
    return position < len(forms) and forms[position].strip("[].") in ("FILE", "PREFIX")


async def run_prompt(session: Session, interrupts: trio.MemoryReceiveChannel[None]) -> Exit:
    async with background() as nursery:
        interpreter = Interpreter(session, nursery, script=False)
        print("tdfs: type help for the commands, and exit or Ctrl-D to leave")
        with patch_stdout():
            async for line in _read_lines(interpreter):
                if job := interpreter.submit(line, _print):
                    await _attend(job, interrupts)
            for job in interpreter.finish(_print):
                await _attend(job, interrupts)
    return Exit.DONE


async def _read_lines(interpreter: Interpreter) -> AsyncIterator[str]:
    completer = ThreadedCompleter(Completions(interpreter.actions.client))
    prompt = PromptSession[str](history=_history(), completer=completer, complete_while_typing=False)

    def ask(message: str) -> str | None:
        try:
            return prompt.prompt(message, handle_sigint=False)
        except KeyboardInterrupt:
            return ""
        except EOFError:
            return None

    while not interpreter.exited:
        block = interpreter.block
        message = "tdfs> " if block is None else "tdfs tx> " if block.transaction else "tdfs failed tx> "
        text = await trio.to_thread.run_sync(ask, message, abandon_on_cancel=True)
        if text is None:
            return
        for line in text.split("\n"):  # A paste may hold several.
            if not interpreter.exited:
                yield line


async def _attend(job: Job[Any], interrupts: trio.MemoryReceiveChannel[None]) -> None:
    async def await_interrupt() -> None:
        await interrupts.receive()
        scope.cancel()

    with suppress(trio.WouldBlock):
        interrupts.receive_nowait()  # It came between commands.
    with trio.CancelScope() as scope:
        async with background() as nursery:
            nursery.start_soon(await_interrupt)
            try:
                if isinstance(result := await job.result(), Receipt):
                    print(reports.of_receipt(result).text)
            except Error as error:
                print(f"error: {printable(str(error))}", file=sys.stderr)
    if scope.cancelled_caught:
        await job.ended.wait()
        print("\ninterrupted: a write or a commit that was sent already may still be done", file=sys.stderr)


async def _print(data: bytes) -> None:
    print(printable(data.decode(errors="backslashreplace"), keep="\n\t"), end="")


def _history() -> History:
    try:
        path = Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state") / "tdfs/history"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch(mode=0o600)
    except (OSError, RuntimeError):
        return InMemoryHistory()
    return FileHistory(path)
