"""`tdfs-node` with a planted bug: it checks a condition, and then writes whatever has happened since.

One such gateway alone would still be right, since its writers of a key take turns.
"""

import trio
from msgspec.structs import replace

from tdfs import node
from tdfs.s3.storage.store import Store


async def change(self, name, decide, seen, key, digest):
    async with self._turn(name):
        if write := decide(await self.files.latest(name, contents=False)):
            await trio.sleep(0.02)  # This gives a rival more time.
            write = replace(write, key=key, digest=digest if key else b"")
            return (receipt := await self.files.apply_if_exists(name, write)) and receipt.version
        return None


if __name__ == "__main__":
    Store._change = change
    node.main()
