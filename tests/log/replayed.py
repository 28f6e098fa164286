"""A log under test."""

import itertools

from tdfs.codec import Decoder, encode
from tdfs.entries import Kind, Parcel, Role, Write, decode_batch
from tdfs.log import FileState, replay

decode_state = Decoder(FileState)


def append(data, **options):
    return Write(Kind.APPEND, data, create=True, **options)


def parcel(*entries, sender=1, serial=1, since=0, time=0.0, chained=False):
    return Parcel(sender, serial, since, Role.CLIENT, time, chained, entries)


class Log:
    """Its batches and its state pass through their encodings at every slot, and its contents come from the edits."""

    def __init__(self):
        self.state = FileState()
        self.slot = 0
        self.edits = []
        self._serials = itertools.count(1)

    @property
    def contents(self):
        contents = None
        for edit in self.edits:
            contents = None if edit.kind is Kind.DELETE else (contents or b"")[: edit.offset] + edit.data
        return contents

    def choose(self, *parcels):
        """Fill the next slot, and return each parcel's results."""
        self.slot += 1
        before = encode(self.state)
        step = replay(self.state, self.slot, decode_batch(encode(parcels)))
        assert encode(self.state) == before, "an acceptor replays values that may never be chosen"
        self.state = decode_state(encode(step.state))
        self.edits += step.edits
        return step.results

    def send(self, *entries, **options):
        """Give new entries a slot of their own, and return their results."""
        return self.choose(parcel(*entries, sender=0, serial=next(self._serials), since=self.slot, **options))[0]
