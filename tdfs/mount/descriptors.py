"""Telling a `close` that ends a save from one that only drops a copy of the descriptor.

The kernel reports both alike, and says which was the last only when that call has returned. But a shell opens a file,
copies the descriptor and closes the original before the command has written a byte, and every child that a writer
starts closes a copy. To save at those moments would show others an empty or half-written file.
"""

import os
from contextlib import suppress
from itertools import islice
from pathlib import Path

import trio

from tdfs import limits
from tdfs.mount.file import Handle


async def will_close_again(handle: Handle, closer: int) -> bool:
    """Whether the process that has opened the file, or the last that wrote to it, still has a descriptor for it.

    When in doubt this says no, so that the file is saved.
    """
    alone = not any(other.writes for other in handle.file.handles if other is not handle)
    users = {handle.opener, handle.writer} - {0}
    with trio.move_on_after(limits.DESCRIPTOR_CHECK):  # /proc may wait for a process that is waiting for this mount.
        return await trio.to_thread.run_sync(_any_holds, users, closer, handle.file.id, alone, abandon_on_cancel=True)
    return False


def _any_holds(threads: set[int], closer: int, inode: int, alone: bool) -> bool:
    for thread in threads:
        with suppress(OSError):
            is_closer = Path(f"/proc/{closer}/task/{thread}").exists()
            # /proc does not tell two opens of one file apart, and a process may close one and keep the other.
            if (alone or not is_closer) and _holds(
                thread, inode, limits.OWN_DESCRIPTORS_CHECKED if is_closer else None
            ):
                return True
    return False


def _holds(thread: int, inode: int, most: int | None) -> bool:
    wanted = f"\nino:\t{inode}\n".encode()
    with os.scandir(f"/proc/{thread}/fdinfo") as entries:
        for entry in islice(entries, most):
            with suppress(OSError), open(entry, "rb", buffering=0) as file:  # noqa: PTH123
                if wanted in (text := file.read(256)) and int(text.split()[3], 8) & os.O_ACCMODE != os.O_RDONLY:
                    return True
    return False
