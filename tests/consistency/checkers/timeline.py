"""Each file's states in order, and what the calls saw of them. The checkers share this reading."""

import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import accumulate

from msgspec import Struct

from tests.consistency.checkers import model
from tests.consistency.checkers.authors import Author, Operation, authors, confirmed, first_heard
from tests.consistency.checkers.model import State
from tests.consistency.commands import Command, Receipt, Refusal, get, stat
from tests.consistency.history import Call, GetMany, History, Listing, Outcome, Step, Transaction


class Sighting(Struct, eq=False):
    """A call's claim that, at some instant from `start` to `end`, the file's state gave these answers."""

    call: Call
    start: float
    end: float
    steps: Sequence[Step] = ()
    version: int | None = None  # Of that state, where there is only one candidate.
    writes: int = 0  # How many versions the call added at that instant.
    pending: Sequence[Command] = ()  # Uncommitted writes of its own that the steps saw on top.
    guessed: bool = False  # `call` is only a suspect.
    least: int = 0  # Its own client had made this version before.
    earliest: int | None = None  # The first version that it can have found, once it is placed.

    def fits(self, state: State) -> bool:
        for write in self.pending:
            state = model.after(state, write)
        for step in self.steps:
            if model.answer(state, step.command) != step.result:
                return False
            if step is not self.steps[-1] and isinstance(step.result, Receipt):
                state = model.after(state, step.command)
        return True


class Timeline:
    def __init__(self, name: str, authors: Sequence[Author] = ()) -> None:
        self.name = name
        self.authors = authors  # The author of version n is at n - 1.
        self.states = [State()]
        for author in authors:
            self.states.append(model.after(self.states[-1], author.command))
        self._begun = list(accumulate((author.call.start for author in authors), max))
        self.writers: dict[int, Sighting] = {}  # By each version that they made.
        self.sightings: list[Sighting] = []  # Of the calls that took effect, or were refused.
        self.glimpses: list[Sighting] = []  # From inside transactions that did not commit.
        self.hearings: list[Sighting] = []  # Of listeners that knew of a write before its caller did.

    def latest_at(self, instant: float) -> int:
        """The highest version that can have existed by then."""
        return bisect_right(self._begun, instant)

    def shows(self, sighting: Sighting, version: int) -> bool:
        """Nobody may see a version that a transaction passed through on its way."""
        if not sighting.least <= version < len(self.states):
            return False
        midway = version in self.writers and self.writers[version] is self.writers.get(version + 1)
        return not midway and sighting.fits(self.states[version])

    def add(self, sighting: Sighting) -> None:
        self.sightings.append(sighting)
        for made in range(sighting.writes):
            self.writers[sighting.version + made + 1] = sighting


@lru_cache(maxsize=1)
def timelines(history: History) -> dict[str, Timeline]:
    known = authors(history)
    files = {name: Timeline(name, known.get(name, ())) for name in history.names()}
    certain = confirmed(history)
    for call in history.operations:
        if call in certain:
            for name, steps in _by_file(call).items():
                files[name].add(_sighting(call, steps))
    for call in history.operations:
        if call not in certain and isinstance(call, Transaction):
            for name, steps in _by_file(call).items():
                files[name].glimpses += _glimpses(call, steps, *_read_since(call, files[name]))
    for call in history.snapshots:
        for step in steps_of(call, files):
            files[step.command.name].add(Sighting(call, call.start, call.end, [step]))
    for file in files.values():
        _add_unacknowledged_writes(file)
    for change, (heard, listen) in first_heard(history).items():
        file = files[listen.name]
        writer = file.writers.get(change.version)
        if writer and heard.at < writer.end:
            file.hearings.append(Sighting(listen, -math.inf, heard.at, version=writer.version + writer.writes))
    return files


def steps_of(call: GetMany | Listing, names: Iterable[str]) -> list[Step]:
    """What a call says of each file, as if that file had been read. `names` are all the files of the history."""
    if isinstance(call, GetMany):
        found = zip(call.names, call.result.contents, strict=True)
        return [Step(get(name), contents or Refusal.NOT_FOUND) for name, contents in found]
    entries = {info.name: info for info in call.result}
    return [Step(stat(name), entries.get(name, Refusal.NOT_FOUND)) for name in names if name.startswith(call.prefix)]


def _by_file(call: Operation) -> dict[str, list[Step]]:
    steps = defaultdict(list)
    for step in call.steps:
        steps[step.command.name].append(step)
    return steps


def _sighting(call: Operation, steps: list[Step]) -> Sighting:
    end = math.inf if call.outcome is Outcome.UNKNOWN else call.end
    made = [step.result.version for step in steps if isinstance(step.result, Receipt)]
    return Sighting(call, call.start, end, steps, version=made[0] - 1 if made else None, writes=len(made))


def _read_since(call: Transaction, file: Timeline) -> tuple[float, int]:
    """Return the earliest time, and the least version, that an attempt may have seen of a file.

    An optimistic attempt may start from the file as its client's last optimistic commit has left it. Only its own
    commit would show that this is still the latest version. Any other attempt reads the file.
    """
    own = [it.call for it in file.sightings if it.call.client == call.client]
    commits = list(filter(_committed_optimistically, own)) if call.optimistic else []
    last = max((it for it in commits if it.end < call.start), key=lambda it: it.end, default=call)
    least = max((it.version + it.writes for it in file.sightings if it.call is last and it.writes), default=0)
    return min([last.start, *(it.start for it in commits if it.end >= call.start)]), least


def _committed_optimistically(call: Call) -> bool:
    """A single write with a fence is an optimistic transaction too, which commits even if the write is refused."""
    if isinstance(call, Transaction):
        return call.optimistic and call.outcome is Outcome.DONE
    return call.fence is not None and call.outcome in (Outcome.DONE, Outcome.REFUSED)


def _glimpses(call: Transaction, steps: list[Step], start: float, least: int) -> Iterator[Sighting]:
    """One for each step, since the file may move on under a transaction that has lost its lock."""
    end = math.inf if call.end is None else call.end
    pending: tuple[Command, ...] = ()
    for step in steps:
        yield Sighting(call, start, end, [step], pending=pending, least=least)
        if isinstance(step.result, Receipt):
            pending += (step.command,)


def _add_unacknowledged_writes(file: Timeline) -> None:
    for version, author in enumerate(file.authors):
        if version + 1 not in file.writers:
            step = Step(author.command, model.receipt(file.states[version], author.command))
            call = author.call
            file.add(Sighting(call, call.start, math.inf, [step], version, writes=1, guessed=author.guessed))
