"""The buckets that the current view gives to this coordinator."""

import math

from tdfs.cluster.placement import share
from tdfs.cluster.view import bucket_of
from tdfs.net.peers import Peers


class Share:
    """Says which files this coordinator serves, which it keeps a copy of, and where it stands in their groups.

    It follows from the view alone, and the view may change at any await. An answer therefore holds only until the
    next await.
    """

    def __init__(self, peers: Peers, store_id: str) -> None:
        self._peers = peers
        self.store_id = store_id
        self.update()

    def update(self) -> None:
        """Follow a new view. This must happen before any other part hears of that view."""
        view = self._peers.view
        position = view.position(self.store_id)
        self.me = None if position is None else self._peers.links[position]  # None once this store is removed.
        self.buckets = share(view, self.store_id)
        # A bucket that is moving is sealed, so it is served at no epoch.
        self._epochs = [
            bucket.epoch if position in bucket.group and number not in view.moving else None
            for number, bucket in enumerate(view.buckets)
        ]

    def serves(self, name: str, epoch: int) -> bool:
        """Return whether this coordinator may answer as a member of the file's group at `epoch`."""
        return self._epochs[bucket_of(name)] == epoch

    def keeps(self, name: str) -> bool:
        """Return whether this coordinator should have a copy: it is in the file's group, or is due to join it."""
        return bucket_of(name) in self.buckets

    def awaits_buckets(self) -> bool:
        """Return whether this coordinator is due to join a group."""
        view = self._peers.view
        position = view.position(self.store_id)
        return any(position not in view.buckets[number].group for number in self.buckets)

    def rank(self, name: str) -> float:
        """Return this coordinator's index in the file's group, or infinity if it is not a member.

        Work that any member could do falls to the members in this order, so that they seldom do it at once.
        """
        links = self._peers.group(name).links
        return links.index(self.me) if self.me in links else math.inf
