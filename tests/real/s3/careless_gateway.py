"""`tdfs-node` with a planted bug: it checks a condition, and then writes whatever has happened since.

One such gateway alone would still be right, since its writers of a key take turns.
"""

import trio

from tdfs import node
from tdfs.s3.storage.store import Store


async def change(self, name, decide, seen=None):
    async with self._turn(name):
        write, result = decide(await self.files.latest(name, contents=False))
        if write:
            await trio.sleep(0.02)  # This gives a rival more time.
            await self.files.apply_if_exists(name, write)
        return result


if __name__ == "__main__":
    Store.change = change
    node.main()
