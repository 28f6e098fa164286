"""A small store with a bit of everything, as it lies on disk after each step of its life."""

import shutil
from contextlib import closing
from typing import NamedTuple

import trio

from tdfs.codec import encode
from tdfs.entries import Kind, Parcel, Role, Write
from tdfs.paxos import Accept, Ballot, Chosen, Prepare, Proposal
from tdfs.store import history
from tdfs.store.database import Database
from tdfs.store.directory import Directory
from tdfs.store.faults import Damaged
from tdfs.store.replicas import Replicas

NAMES = [f"file/{number}" for number in range(12)]
DATABASE, WAL = "tdfs.sqlite", "tdfs.sqlite-wal"
NOTICED = "noticed"


def write(replicas, name, kind, data):
    """Promise, accept and learn, all in one commit."""
    after = replicas[name].acceptor.learned
    slot = after.slot + 1
    ballot = Ballot(slot, 1)
    parcel = Parcel(1, slot, after.slot, Role.CLIENT, 0.0, False, (Write(kind, data, True),))
    replicas.prepare(name, Prepare(ballot))
    replicas.accept(name, Accept(after, Proposal(ballot, encode((parcel,)))))
    replicas.notice(name, Chosen(slot, ballot))
    replicas.sync()


def everything(replicas):
    """All that a coordinator could tell a client or a peer."""
    tables = replicas.tables
    files = {
        name: (
            replica.acceptor,
            replica.state,
            history.contents(tables, replica, 0, replica.state.stat.size),
            history.slots_after(tables, replica, 0),
            history.edits_after(tables, replica, 0),
        )
        for name in NAMES
        for replica in [replicas[name]]
    }
    return encode((files, [replica.name for replica in replicas.listing("", "")]))


def files_in(path):
    return {file.name: file.read_bytes() for file in path.iterdir()}


class Step(NamedTuple):
    files: dict  # What a `kill -9` would leave.
    served: bytes


def live(path):
    """Return the store after each of its last commits, and then after a clean stop."""
    steps = []
    with closing(Database(Directory(path))) as database:
        replicas = Replicas(database)
        for kind in (Kind.PUT, Kind.APPEND, Kind.PUT, Kind.APPEND):
            for number, name in enumerate(NAMES):
                write(replicas, name, kind, name.encode() * (800 if number == 3 else 10))
            trio.run(replicas.fold)
    with closing(Database(Directory(path))) as database:
        replicas = Replicas(database)
        replicas.recover()
        for number, name in enumerate(NAMES[:6]):
            write(replicas, name, Kind.APPEND, b"x" * (5000 if number == 1 else 10))
            if number == 2:
                trio.run(replicas.fold)
            steps.append(Step(files_in(path), everything(replicas)))
    return steps, Step(files_in(path), steps[-1].served)


def reopen(path, files, *, then=None):
    """Return what a store with these files serves, unless it notices damage first."""
    shutil.rmtree(path, ignore_errors=True)
    path.mkdir()
    for name, data in files.items():
        (path / name).write_bytes(data)
    try:
        with closing(Database(Directory(path))) as database:
            replicas = Replicas(database)
            replicas.recover()
            if then:
                then(replicas)
            return everything(replicas)
    except Damaged:
        return NOTICED


def flipped(files, name, bit):
    data = bytearray(files[name])
    data[bit // 8] ^= 1 << bit % 8
    return files | {name: data}
