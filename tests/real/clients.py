"""Client programs that tests start, and kill: `python clients.py PROGRAM SEEDS ARGUMENTS...`."""

import json
import os
import random
import sys
from contextlib import suppress
from functools import partial
from itertools import count
from pathlib import Path

import trio

import tdfs
from tdfs.entries import TryTXCommit
from tdfs.quorum.writer import Writer

TIMEOUT = 60


def say(*values):
    """One write, so that a kill leaves no half of a line."""
    os.write(1, f"{json.dumps(values)}\n".encode())


async def append(fs, name, who, records):
    """Once standard input ends, append records of different lengths, and tell each one's offset."""
    say("ready")
    await trio.to_thread.run_sync(sys.stdin.read)
    for number in range(int(records)):
        record = f"<{who} {number} {'x' * (number % 7)}>"
        say(record, (await fs.append(name, record)).offset)


async def transfer(fs, who, *accounts):
    """Move money until killed. Each transfer also notes itself in the client's journal."""

    async def move(line, source, target, amount, tx):
        await tx.put(source, str(int(await tx.get(source)) - amount))
        await tx.put(target, str(int(await tx.get(target)) + amount))
        await tx.append(f"journal/{who}", f"{line}\n", create=True)

    choices = random.Random(who)
    for number in count():
        source, target = choices.sample(accounts, 2)
        amount = choices.randint(1, 50)
        line = f"{who}.{number} {source} {target} {amount}"
        declared = choices.choice([(source, target), ()])
        with suppress(tdfs.OutcomeUnknown):
            try:
                await fs.transact(partial(move, line, source, target, amount), *declared)
                say("done", line)
            except (tdfs.Aborted, tdfs.Unavailable):
                say("not done", line)


async def vote_on_one(fs, voter, other):
    """Commit a write to both files, but never get round to the other one's vote."""
    send = Writer.send

    async def send_or_hang(self, name, entries, *arguments, **options):
        if name == other and isinstance(entries[0], TryTXCommit):
            await trio.sleep_forever()
        return await send(self, name, entries, *arguments, **options)

    Writer.send = send_or_hang
    async with fs.transaction(voter, other) as tx:
        await tx.put(voter, "new")
        await tx.put(other, "new")


async def stage(fs, name, path):
    """Stage a local file's contents, and never commit."""
    async with fs.stage(name, create=True) as staged:
        await staged.write(0, Path(path).read_bytes())
        await trio.sleep_forever()


async def main(program, seeds, *arguments):
    async with tdfs.connect(seeds, timeout=TIMEOUT) as fs:
        await globals()[program](fs, *arguments)


def command(program, cluster, *arguments):
    return [sys.executable, __file__, program.__name__, cluster.seeds, *arguments]


def said(process):
    return [json.loads(line) for line in process.out.split(b"\n")[:-1]]


if __name__ == "__main__":
    trio.run(main, *sys.argv[1:])
