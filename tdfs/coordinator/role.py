"""A coordinator's life: open the store, form or rejoin the cluster, serve, and survive the disk."""

import logging
import math
from collections.abc import Callable, Sequence
from contextlib import closing
from typing import Any

import trio

from tdfs.cluster.address import Address
from tdfs.cluster.config import ClusterConfig
from tdfs.coordinator.door import Door
from tdfs.coordinator.founding import Founding, Stranger
from tdfs.coordinator.service import Service
from tdfs.coordinator.site import Site
from tdfs.entries import Role
from tdfs.errors import ConfigError
from tdfs.host import Host
from tdfs.net.greeting import explain
from tdfs.quorum.access import Access
from tdfs.store.chunks import Chunks
from tdfs.store.database import Database
from tdfs.store.directory import Directory
from tdfs.store.faults import Damaged, StoreFailed
from tdfs.store.replicas import Replicas
from tdfs.tasks import background, ungrouped

logger = logging.getLogger(__name__)

_NO_VOTE = "It will not vote, because it may have forgotten promises. The cluster goes on while a majority is left."


class Coordinator:
    def __init__(
        self,
        host: Host,
        config: ClusterConfig,
        name: str,
        directory: Directory,
        open_database: Callable[[Directory], Database] = Database,
    ) -> None:
        self._host = host
        self._config = config
        self._name = name
        self._directory = directory
        self._open_database = open_database
        self._listeners: Sequence[trio.abc.Listener[Any]] = ()
        self.service: Service | None = None  # While it serves.

    async def run(self, address: Address | None = None) -> None:
        """Run until cancelled. `address` is the one to bind, if it is not the advertised one."""
        address = address or self._config.founder(self._name).address
        try:
            self._listeners = await self._host.network.listen(address)
        except OSError as error:
            raise ConfigError(f"cannot listen on {address}: {explain(error)}") from None
        try:
            with ungrouped():
                await self._stay_in_service()
        finally:
            for listener in self._listeners:
                await trio.aclose_forcefully(listener)

    async def _stay_in_service(self) -> None:
        reported = None
        while True:
            pause = math.inf
            try:
                await self._serve()
            except* Damaged as errors:
                self._directory.mark_damaged(explain(errors))
                excuse = f"its store is damaged ({explain(errors)})"
                advice = f"{_NO_VOTE} Check the disk, and do not put an older copy of the directory in its place."
            except* Stranger as errors:
                excuse = f"its data directory is not the one with which cluster {explain(errors)} formed"
                advice = f"{_NO_VOTE} If the original directory exists, start the coordinator on that."
            except* StoreFailed as errors:
                excuse = f"its disk failed ({explain(errors)})"
                advice = "It acknowledges nothing, and keeps trying to open its store again."
                pause = self._host.timing.reopen
            if excuse != reported or self.service:
                reported = excuse
                logger.error("%s is out of service: %s. %s", self._name, excuse, advice)
            self.service = None
            async with background() as nursery:
                self._open(Door(self._host, self._name, excuse=excuse), nursery)
                await trio.sleep(pause)

    async def _serve(self) -> None:
        """Any failure of the store ends every connection and drops all that is in memory."""
        with closing(self._open_database(self._directory)) as database:
            founding = Founding(self._host, self._config, self._name, database)
            replicas = Replicas(database, Chunks(self._host, self._directory.path))
            unfinished = replicas.recover()
            door = Door(self._host, self._name, founding)
            async with background() as nursery:
                self._open(door, nursery)
                view = await founding.form()
                access = Access(self._host, nursery, view, Role.COORDINATOR, self._name)
                self.service = door.service = Service(Site(access, replicas, self._config, self._name))
                self.service.start(unfinished)
                logger.info("%s is serving cluster %s", self._name, view.cluster_id)
                await trio.sleep_forever()

    def _open(self, door: Door, nursery: trio.Nursery) -> None:
        for listener in self._listeners:
            nursery.start_soon(door.accept_from, listener)
