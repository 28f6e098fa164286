"""Puts the requests of a race in the terms of `tests.consistency`, and has its checkers judge them.

The checkers order writes by their versions, which S3 does not tell. So the files are replayed through the tdfs client
afterwards, and each write gets the version at which its data shows. An ETag stands for the version whose contents came
with it. A refusal becomes a read that has found what the refusal claims.
"""

import time
from collections import defaultdict

import trio

from tests.consistency.checkers import Violation, linearizable, serializable
from tests.consistency.checkers.authors import first_heard
from tests.consistency.client import Client
from tests.consistency.commands import Command, Contents, Existence, Op, Receipt, Refusal, append, delete, get, put
from tests.consistency.history import FileCall, History, Outcome, Step, Transaction
from tests.consistency.recorder import Recorder
from tests.consistency.workloads import final_reads
from tests.real.harness import eventually_async
from tests.real.inspection import inspect
from tests.real.s3.racing import Action, Condition

FINAL = "final"  # The client that replays the files. It first creates those that are missing.


def judge(cluster, race):
    """Raise `Violation` unless the requests have one order that explains all their answers, and agrees with time.

    A version that no request accounts for is a violation too. That catches a write which has been applied twice, or
    although it was refused or certainly not done.
    """
    replay = trio.run(_replay, cluster, race.names())
    translator = _Translator(race.bucket, replay)
    history = History([*replay.calls, *(call for request in race.requests for call in translator.calls(request))])
    linearizable.check(history)
    serializable.check(history)


async def _replay(cluster, names):
    async with inspect(cluster) as inspector:
        await eventually_async(inspector.unlocked)
    recorder = Recorder(time.monotonic_ns)
    async with cluster.connect() as fs:
        await final_reads(Client(FINAL, fs, recorder), names)
    return recorder.history()


class _Translator:
    def __init__(self, bucket, replay):
        self._bucket = bucket
        self._contents = defaultdict(lambda: [None])  # For each file, those of every version.
        self._writing = {}  # The version that a write has made, by its file and its data.
        self._holding = {}  # The version that has some contents, likewise.
        for change in sorted(first_heard(replay), key=lambda change: change.version):
            versions = self._contents[change.name]
            whole = (versions[-1] or b"") + change.data if change.kind is Op.APPEND else change.data
            versions.append(None if change.kind is Op.DELETE else whole)
            self._writing[change.name, change.data] = self._holding[change.name, whole] = change.version

    def calls(self, request):
        name, outcome = f"{self._bucket}/{request.key}", request.outcome
        when = {"client": request.caller, "start": request.start, "end": request.end}
        if outcome is Outcome.REFUSED:
            yield FileCall(*self._claim(request, name), outcome=outcome, **when)
        elif outcome is Outcome.NOT_DONE:
            return
        elif request.action is Action.GET:
            if outcome is Outcome.DONE:
                _check_condition(request, request.answer.body)
                yield FileCall(get(name), Contents.of(request.answer.body), outcome=outcome, **when)
        elif request.action is Action.DELETE:
            yield from self._delete(request, name, when)
        elif steps := self._write(request, name) if request.data else self._take(request, name):
            yield Transaction(steps=steps, outcome=outcome, **when)
        elif outcome is Outcome.DONE:
            raise Violation(f"an acknowledged write is lost: {request}")

    def _claim(self, request, name):
        """Return a command, and the answer that it would have got at the instant of a refusal."""
        if request.answer.status == 404:
            return get(name), Refusal.NOT_FOUND
        match request.condition:
            case Condition.SAME:
                return delete(name, if_version=self._version_seen(request, name)), Refusal.VERSION_MISMATCH
            case Condition.OTHER:
                return get(name), Contents.of(request.seen.body)
            case Condition.ABSENT:
                return Command(Op.EXISTS, name), Existence(True)
        raise Violation(f"a request without a condition was refused: {request}")

    def _delete(self, request, name, when):
        """S3 answers alike whether there was anything to delete. So only a delete of one version has a receipt."""
        done = request.outcome is Outcome.DONE
        if request.condition is Condition.SAME:
            version = self._version_seen(request, name)
            receipt = Receipt(version + 1, 0) if done else None
            yield FileCall(delete(name, if_version=version), receipt, outcome=request.outcome, **when)
            return
        if request.condition is not Condition.ABSENT:
            yield FileCall(delete(name), outcome=Outcome.UNKNOWN, **when)
        if done:
            yield FileCall(get(name), Refusal.NOT_FOUND, outcome=Outcome.REFUSED, **when)

    def _write(self, request, name):
        """Return the steps of a request that brings new data to a key, or None if that data never shows."""
        data, condition = request.data, request.condition
        if not (version := self._writing.get((name, data))):
            return None
        if request.action is Action.APPEND and condition is Condition.SAME:
            offset = len(request.seen.body)
            return [Step(append(name, data), Receipt(version, offset + len(data), offset))]
        if condition is Condition.OTHER:
            _check_condition(request, self._contents[name][version - 1])
        required = {Condition.SAME: self._version_seen(request, name), Condition.ABSENT: 0}.get(condition)
        steps = [Step(put(name, data, create=True, if_version=required), Receipt(version, len(data)))]
        return steps + self._from_source(request, f"{self._bucket}/{request.side_key}", data)

    def _take(self, request, name):
        """The same for a copy or a rename to a side key."""
        target = f"{self._bucket}/{request.side_key}"
        if (data := self._contents[target][1]).startswith(FINAL.encode()):
            return None
        _check_condition(request, data)
        return [Step(put(target, data, create=True), Receipt(1, len(data))), *self._from_source(request, name, data)]

    def _from_source(self, request, source, data):
        steps = [Step(get(source), Contents.of(data))] if request.side_key else []
        if request.action in (Action.RENAME_IN, Action.RENAME_OUT):
            steps.append(Step(delete(source), Receipt(self._holding.get((source, data), -1) + 1, 0)))
        return steps

    def _version_seen(self, request, name):
        """If no version has had these contents, the checkers reject the get that has returned them."""
        return request.seen and self._holding.get((name, request.seen.body), -1)


def _check_condition(request, found):
    """The model has no conditions on reads, and none for "any version but this", so these are checked here."""
    if request.condition is not Condition.NONE and (found == request.seen.body) != (
        request.condition is Condition.SAME
    ):
        raise Violation(f"a request has succeeded, although it found {found!r}: {request}")
