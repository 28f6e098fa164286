"""Renaming a directory, which is a rename of every name under it in one transaction."""

from collections.abc import AsyncGenerator, Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass

from tdfs import limits
from tdfs.client.arguments import not_found
from tdfs.client.transactions.participant import Participant
from tdfs.client.values import Info, Receipt
from tdfs.contents.names import normalise_either
from tdfs.errors import Exists, InvalidName, TooLarge
from tdfs.runtime.tasks import each, first_of


@dataclass(frozen=True)
class DirectoryMove:
    """Moves a directory with the help of its transaction. Both names end in "/".

    A listing locks nothing, so a file that is created after the last listing stays behind. Nothing is ever lost.
    """

    list_under: Callable[[str], AsyncGenerator[Info, None]]  # It yields the markers of directories too.
    join: Callable[[Sequence[str]], Awaitable[Mapping[str, Participant]]]  # It returns all the transaction's files.
    move_file: Callable[[str, str], Awaitable[Receipt]]

    async def run(self, old: str, new: str, overwrite: bool) -> Receipt:
        if new != old and new.startswith(old):
            raise InvalidName(f"{old} cannot be moved into itself")
        if (await self.join([new[:-1]]))[new[:-1]].stat.exists:
            raise Exists(f"{new[:-1]} exists already, and is a file")
        if not overwrite and await first_of(self.list_under(new)) is not None:
            raise Exists(f"{new} exists already")
        if not (moves := await self._join_everything(old, new)):
            raise not_found(old)
        # If the directory moves up into a parent, a name may be the target of a longer one. So the shorter goes first.
        at_once = 1 if old.startswith(new) else limits.FILES_AT_ONCE
        receipts = await each(lambda name: self.move_file(name, moves[name]), sorted(moves, key=len), at_once)
        return Receipt(0, sum(receipt.size for receipt in receipts), 0)

    async def _join_everything(self, old: str, new: str) -> dict[str, str]:
        """List and join files until no further name turns up. Return the new name of each that exists."""
        moves: dict[str, str] = {}
        joined: Mapping[str, Participant] = {}
        while True:
            known = len(moves)
            async for info in self.list_under(old):
                moves[info.name] = normalise_either(new + info.name.removeprefix(old))
                if len(moves) > limits.RENAMED_NAMES:
                    raise TooLarge(f"a rename moves at most {limits.RENAMED_NAMES} names, and {old} has more")
            if len(moves) == known:
                return {name: new_name for name, new_name in moves.items() if joined[name].stat.exists}
            joined = await self.join([*moves, *moves.values()])
