"""How the founders agree on one cluster id, and how a store finds out that it is a stranger."""

import logging

import trio

from tdfs.cluster.config import ClusterConfig, Founder
from tdfs.cluster.view import View, found, readdress
from tdfs.codec import Decoder, Value
from tdfs.errors import ConfigError
from tdfs.host import Host
from tdfs.net.channel import CONNECTION_ERRORS
from tdfs.net.greeting import Meet, Met, dial, explain
from tdfs.store.database import Database
from tdfs.tasks import each

logger = logging.getLogger(__name__)


class Identity(Value, frozen=True):
    name: str
    store_id: str
    view: View | None = None
    formed: bool = False


class Stranger(Exception):
    """The cluster formed with another store under this coordinator's name."""


class Founding:
    def __init__(self, host: Host, config: ClusterConfig, name: str, database: Database) -> None:
        self._host = host
        self._config = config
        self._database = database
        self._settings = f"per_file {config.per_file} on " + ", ".join(
            f"{founder.name}@{founder.zone}" if founder.zone else founder.name for founder in config.founders
        )
        self.waiting_for = "the other coordinators"
        if identity := database.get("identity", Decoder[Identity](Identity)):
            if identity.name != name:
                raise ConfigError(f"the data directory belongs to coordinator {identity.name}, not {name}")
            self.identity = identity
            if identity.view and identity.formed:
                self.identity = Identity(name, identity.store_id, readdress(identity.view, config), True)
        else:
            self._save(Identity(name, host.new_id()))

    def introduction(self) -> Met:
        me = self.identity
        return Met(me.name, me.store_id, self._settings, me.view, me.formed)

    async def form(self) -> View:
        """Return the view once every founder is known to have synced it."""
        patient_until = trio.current_time() + self._host.timing.dial
        reported = None
        while not self.identity.formed:
            others = [founder for founder in self._config.founders if founder.name != self.identity.name]
            met = await each(self._meet, others)
            self._consider([self.introduction(), *(it for it in met if isinstance(it, Met))])
            if not self.identity.formed:
                self.waiting_for = "; ".join(it for it in met if isinstance(it, str)) or "the other coordinators"
                if self.waiting_for != reported and trio.current_time() > patient_until:
                    reported = self.waiting_for
                    logger.warning("the cluster cannot form until it has heard from %s", reported)
                await trio.sleep(self._host.timing.redial)
        assert self.identity.view
        return self.identity.view

    async def _meet(self, founder: Founder) -> Met | str:
        """Return the founder's introduction, or what is wrong."""
        try:
            async with dial(self._host, founder.address, Meet()) as (_, met):
                if not isinstance(met, Met) or met.name != founder.name:
                    problem = "another node answers there"
                elif met.settings != self._settings:
                    problem = f"its cluster has {met.settings!r}, and ours has {self._settings!r}"
                else:
                    return met
        except CONNECTION_ERRORS as error:
            problem = explain(error)
        return f"{founder.name} at {founder.address} ({problem})"

    def _consider(self, founders: list[Met]) -> None:
        me = self.identity
        if formed := next((met.view for met in founders if met.formed and met.view), None):
            member = formed.member(me.name)
            if member is None or member.store_id != me.store_id:
                raise Stranger(formed.cluster_id)
            self._save(Identity(me.name, me.store_id, readdress(formed, self._config), True))
        elif len(founders) == len(self._config.founders):
            view = found(self._config, {met.name: met.store_id for met in founders})
            agreed = all(met.view and met.view.cluster_id == view.cluster_id for met in founders[1:])
            if agreed or view != me.view:
                self._save(Identity(me.name, me.store_id, view, agreed))

    def _save(self, identity: Identity) -> None:
        self._database.set("identity", identity)
        self.identity = identity
