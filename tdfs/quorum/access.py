"""One node's way into the logs."""

import trio

from tdfs.cluster.view import View
from tdfs.entries import Role
from tdfs.host import Host
from tdfs.net.peers import Peers
from tdfs.quorum.lanes import Lanes
from tdfs.quorum.reader import Reader
from tdfs.quorum.writer import Writer


class Access:
    """It works until its nursery is cancelled."""

    def __init__(self, host: Host, nursery: trio.Nursery, view: View, role: Role, node: str) -> None:
        self.host = host
        self.peers = Peers(host, nursery, view, role, node)
        self.lanes = Lanes(self.peers)
        self.reader = Reader(self.lanes)
        self.writer = Writer(self.lanes)
