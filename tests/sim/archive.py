"""The changes that the replicas agreed on, for the runs whose retention is too short for a final replay."""

from collections.abc import Iterator
from contextlib import contextmanager
from unittest.mock import patch

from tdfs.store.chunks import Chunks
from tdfs.store.replica import Replica
from tests.proof.commands import Change, Op
from tests.proof.history import Heard, Listen, Outcome
from tests.proof.recorder import Ended, Recorder


class Archive:
    def __init__(self) -> None:
        self._edits = {}
        self._chunks = {None: b""}

    @contextmanager
    def filling(self) -> Iterator[None]:
        real_learn, real_write = Replica.learn, Chunks._write

        def learn(replica, learned):
            real_learn(replica, learned)
            for edit in replica.recent.slots[-1].edits:
                self._edits.setdefault(replica.name, {})[edit.stat.version] = edit

        def write(chunks, chunk, data):
            self._chunks[chunk] = data
            return real_write(chunks, chunk, data)

        with patch.object(Replica, "learn", learn), patch.object(Chunks, "_write", write):
            yield

    def replay(self, recorder: Recorder) -> None:
        """Add them to the history, as a listener would have heard them at its very end."""
        for name in recorder.history().names():
            recorder.begin(listen := Listen(name, 0, client="archive", start=recorder.now()))
            recorder.note(listen, Ended(recorder.now(), Outcome.DONE, 0))
            for version, edit in sorted(self._edits.get(name, {}).items()):
                data = b"".join(extent.read(self._chunks[extent.chunk]) for extent in edit.extents)
                recorder.note(
                    listen, Heard(recorder.now(), Change(name, version, Op(edit.stat.kind), data, edit.offset))
                )
