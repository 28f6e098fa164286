"""Learning the cluster from any one live address."""

from collections.abc import Sequence

import trio

from tdfs.cluster.address import Address
from tdfs.cluster.view import View
from tdfs.entries import Role
from tdfs.errors import Unavailable
from tdfs.host import Host
from tdfs.net.channel import CONNECTION_ERRORS
from tdfs.net.greeting import Hello, Welcome, dial, explain


async def discover(host: Host, seeds: Sequence[Address], role: Role, timeout: float) -> tuple[View, float]:
    """Return the view and the lock timeout of the first seed that answers."""
    found: list[tuple[View, float]] = []
    problems = dict.fromkeys(seeds, "no answer")

    async def keep_trying(address: Address) -> None:
        while True:
            try:
                async with dial(host, address, Hello(role, "", None)) as (_, welcome):
                    if isinstance(welcome, Welcome) and welcome.view:
                        found.append((welcome.view, welcome.lock_timeout))
                        scope.cancel()
            except CONNECTION_ERRORS as error:
                problems[address] = explain(error)
            await trio.sleep(host.timing.redial)

    with trio.move_on_after(timeout) as scope:
        async with trio.open_nursery() as nursery:
            for address in problems:
                nursery.start_soon(keep_trying, address)
    if not found:
        causes = "; ".join(f"{address}: {problem}" for address, problem in problems.items())
        raise Unavailable(f"cannot reach the cluster ({causes})")
    return found[0]
