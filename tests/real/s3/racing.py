"""Callers that race for a few keys through several gateways, and note every request with its answer.

The checkers know a write by its data, so no key may get the same contents twice. A copy or a rename therefore goes
between one of the contested keys and a *side key*, which is used for that request alone.
"""

import http.client
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from enum import StrEnum
from itertools import count
from random import Random
from threading import Event
from xml.etree import ElementTree

from tests.consistency.history import Outcome
from tests.real.harness import POLL, eventually
from tests.real.s3.gateways import Answer

CALLERS = 6
KEYS = ("a", "b", "c")
# Nothing tells which version a plain delete has removed, so it can explain any loss. The other keys are spared that.
FREELY_DELETED = "c"


class Action(StrEnum):
    GET = "get"
    PUT = "put"
    APPEND = "append"
    COMPLETE = "complete"
    DELETE = "delete"
    COPY_IN = "copy onto"
    RENAME_IN = "rename onto"
    COPY_OUT = "copy from"
    RENAME_OUT = "rename from"


class Condition(StrEnum):
    """Each is about the contested key. An append says the second and the last by its offset."""

    NONE = "always"
    SAME = "if it is as seen"
    OTHER = "if it is not as seen"
    ABSENT = "if it is missing"


# With a condition, a retry of these gets the first try's success, whatever has been written since.
_APPLY_ONCE = (Action.PUT, Action.APPEND, Action.DELETE)
_SENSELESS = {
    (Action.APPEND, Condition.NONE),
    (Action.APPEND, Condition.OTHER),
    (Action.GET, Condition.ABSENT),
    (Action.COPY_OUT, Condition.ABSENT),
    (Action.RENAME_OUT, Condition.ABSENT),
}
KINDS = [(action, condition) for action in Action for condition in Condition if (action, condition) not in _SENSELESS]


@dataclass(eq=False)
class Request:
    caller: str
    action: Action
    key: str
    condition: Condition = Condition.NONE
    seen: Answer | None = None  # That of an earlier get of the key.
    data: bytes = b""
    side_key: str = ""
    start: int = 0
    end: int = 0
    outcome: Outcome = Outcome.UNKNOWN
    answer: Answer | None = None

    def conditions(self, prefix=""):
        """Return the headers that say the condition."""
        if self.action is Action.APPEND:
            return {"x-amz-write-offset-bytes": str(len(self.seen.body) if self.condition is Condition.SAME else 0)}
        if self.condition is Condition.NONE:
            return {}
        name = "if-match" if self.condition is Condition.SAME else "if-none-match"
        return {prefix + name: "*" if self.condition is Condition.ABSENT else self.seen.headers["etag"]}

    def __str__(self):
        seen = f" ({self.seen.body!r})" if self.condition in (Condition.SAME, Condition.OTHER) else ""
        answer = f"{self.answer.status} {self.answer.body[-200:]!r}" if self.answer else "no answer"
        what = f"{self.action} {self.key} {self.data or self.side_key!r} {self.condition}{seen}"
        return f"[{self.start}..{self.end}] {self.caller}: {what} -> {answer} ({self.outcome})"


def outcome_of(answer):
    if answer.status < 300:
        return Outcome.DONE
    if answer.status in (304, 412) or answer.error in ((404, "NoSuchKey"), (400, "InvalidWriteOffset")):
        return Outcome.REFUSED
    return Outcome.UNKNOWN if answer.status == 500 else Outcome.NOT_DONE


class Race:
    """What the callers share. Each request goes to a gateway that is chosen at random."""

    def __init__(self, gateways, bucket):
        self.gateways, self.bucket = gateways, bucket
        self.requests = []
        self.seen = {}  # The latest answer with each key's contents.
        self.side_key = "none"  # The latest, which others read in the hope of finding half a rename.
        self._running = []

    @contextmanager
    def running(self):
        stop = Event()
        with ThreadPoolExecutor(CALLERS) as threads:
            self._running = [threads.submit(_Caller(self, f"u{n}").run, stop) for n in range(CALLERS)]
            try:
                yield
            finally:
                stop.set()
        for caller in self._running:
            caller.result()

    def wait_until(self, condition):
        eventually(lambda: any(caller.done() for caller in self._running) or condition())

    def wait_for(self, number, *outcomes):
        """Wait until so many more requests have ended in one of these ways."""
        first = len(self.requests)
        self.wait_until(lambda: sum(it.outcome in outcomes for it in self.requests[first:]) >= number)

    def untried(self):
        """Return the kinds of request that have yet to succeed, or to be refused for their condition."""
        wanted = {(*kind, Outcome.DONE) for kind in KINDS}
        wanted |= {(*kind, Outcome.REFUSED) for kind in KINDS if kind[1] is not Condition.NONE}
        return wanted - {(it.action, it.condition, it.outcome) for it in self.requests[:]}

    def names(self):
        keys = {key for it in self.requests for key in (it.key, it.side_key) if key}
        return sorted(f"{self.bucket}/{key}" for key in keys)


class _Caller:
    def __init__(self, race, name):
        self._race, self._name = race, name
        self._random = Random(name)
        self._numbers = count(1)

    def run(self, stop):
        race, random = self._race, self._random
        while not stop.is_set():
            key, (action, condition) = random.choice(KEYS), random.choice(KINDS)
            if action is Action.DELETE and condition in (Condition.NONE, Condition.OTHER):
                key = FREELY_DELETED
            if random.random() < 0.7:
                self._perform(Request(self._name, Action.GET, key))
            if random.random() < 0.2:
                self._perform(Request(self._name, Action.GET, race.side_key))
            if key in race.seen or condition in (Condition.NONE, Condition.ABSENT):
                self._perform(Request(self._name, action, key, condition, race.seen.get(key)))

    def _perform(self, request):
        if not (message := self._prepare(request)):
            return
        request.start = time.monotonic_ns()
        applies_once = request.action in _APPLY_ONCE and request.condition is not Condition.NONE
        request.outcome, request.answer = (self._send_and_retry if applies_once else self._send)(*message)
        request.end = time.monotonic_ns()
        self._race.requests.append(request)
        if request.action is Action.GET and request.outcome is Outcome.DONE:
            self._race.seen[request.key] = request.answer

    def _prepare(self, request):
        """Return the method, the target, the body and the headers, or None if a step before them has failed."""
        action, key, bucket = request.action, request.key, self._race.bucket
        if action in (Action.GET, Action.DELETE):
            return action.upper(), key, b"", request.conditions()
        unique = f"{self._name}.{next(self._numbers)}"
        if action in (Action.PUT, Action.APPEND, Action.COMPLETE):
            request.data = f"{unique};".encode()
            if action is Action.COMPLETE:
                return self._upload_part(request)
            return "PUT", key, request.data, request.conditions()

        query, header = ("", "x-amz-copy-source") if "copy" in action else ("?renameObject", "x-amz-rename-source")
        request.side_key = self._race.side_key = f"side/{unique}"
        if action in (Action.COPY_OUT, Action.RENAME_OUT):
            return "PUT", request.side_key + query, b"", {header: f"/{bucket}/{key}"} | request.conditions(f"{header}-")
        self._perform(source := Request(self._name, Action.PUT, request.side_key))
        request.data = source.data
        if source.outcome is not Outcome.DONE:
            return None
        return "PUT", key + query, b"", {header: f"/{bucket}/{request.side_key}"} | request.conditions()

    def _upload_part(self, request):
        outcome, created = self._send("POST", f"{request.key}?uploads", b"", {})
        if outcome is not Outcome.DONE:
            return None
        target = f"{request.key}?uploadId={ElementTree.fromstring(created.body).findtext('{*}UploadId')}"
        outcome, part = self._send("PUT", f"{target}&partNumber=1", request.data, {})
        if outcome is not Outcome.DONE:
            return None
        parts = f"<Part><PartNumber>1</PartNumber><ETag>{part.headers['etag']}</ETag></Part>"
        body = f"<CompleteMultipartUpload>{parts}</CompleteMultipartUpload>".encode()
        return "POST", target, body, request.conditions()

    def _send_and_retry(self, method, target, body, headers):
        """Do as an SDK does when it has no answer. Some answers are dropped on purpose, so that this is common."""
        headers = headers | {"amz-sdk-invocation-id": f"{self._name}.{next(self._numbers)}"}
        outcome, answer = self._send(method, target, body, headers)
        if outcome is Outcome.NOT_DONE or (outcome is not Outcome.UNKNOWN and self._random.random() < 0.7):
            return outcome, answer
        outcome, answer = self._send(method, target, body, headers)
        return Outcome.UNKNOWN if outcome is Outcome.NOT_DONE else outcome, answer

    def _send(self, method, target, body, headers):
        gateway = self._random.choice(self._race.gateways)
        try:
            answer = gateway.call(method, f"/{self._race.bucket}/{target}", body, headers)
        except ConnectionRefusedError:
            time.sleep(POLL)  # The gateway needs the processor to start again.
            return Outcome.NOT_DONE, None
        except (ConnectionError, http.client.IncompleteRead):
            return Outcome.UNKNOWN, None
        outcome = outcome_of(answer)
        assert outcome is not Outcome.NOT_DONE or answer.status == 503, (method, target, answer)
        return outcome, answer
