"""Configuration that reloads live, under asyncio.

python examples/live_config.py &
tdfs put conf/app.toml 'workers = 8' --create
"""

import asyncio
import sys
import tomllib
from contextlib import suppress
from typing import Any

import tdfs

DEFAULTS = {"workers": 1}


async def load(fs: tdfs.aio.Client, name: str) -> dict[str, Any]:
    try:
        return DEFAULTS | tomllib.loads((await fs.get(name)).decode())
    except tdfs.NotFound:
        return DEFAULTS


async def main(name: str = "conf/app.toml") -> None:
    # The listener is live before the first read, so no change can fall between them.
    async with tdfs.aio.connect() as fs, fs.listen(name) as changes:
        while True:
            try:
                print("running with", await load(fs, name), flush=True)
            except (ValueError, tdfs.Unavailable) as error:
                print(f"keeping the last settings: {error}", flush=True)
            await anext(changes)


if __name__ == "__main__":
    with suppress(KeyboardInterrupt):
        asyncio.run(main(*sys.argv[1:]))
