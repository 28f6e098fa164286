"""Which requests a certificate with prefixes may send. A kind of request that is not listed here is denied.

Such a caller may have altered code, and must still not reach beyond its scope. These rules see to that:

- It is never a proposer. One that breaks the rules of Paxos could replace a chosen vote of a wider transaction, and a
  promise would show it that vote. It sends `Forward`, and a coordinator proposes the entries.
- Its entries name only transactions whose ids bear its scope's mark. Resolvers and heartbeats go by the id alone, so
  an outcome under another's id could split that transaction.
- Its votes name only files that it may write, since a resolver writes to the files that a vote names.

`tdfs.coordinator.server.restricted` has the checks that need the store, and hides the names in replies.
"""

from collections.abc import Callable
from typing import Any

from tdfs import limits
from tdfs.cluster.scope import Scope
from tdfs.codec import encode
from tdfs.contents.names import normalise_either
from tdfs.entries import NO_EFFECT, Acquire, Entry, Release, TryTXAbort, TryTXCommit, TXAbort, TXCommit, TXStart, Write
from tdfs.errors import InvalidName
from tdfs.net import messages
from tdfs.net.messages import Call
from tdfs.paxos import Accept, Chosen, FastAccept, Prepare

Rule = Callable[[Scope, str, Any], bool]  # It is given the name in the call, and the request.


def permits(scope: Scope, call: Call) -> bool:
    return RULES.get(type(call.request), _never)(scope, call.name, call.request)


def _never(scope: Scope, name: str, request: object) -> bool:
    return False


def _always(scope: Scope, name: str, request: object) -> bool:
    return True


def _reads(scope: Scope, name: str, request: object = None) -> bool:
    return scope.reads(name)


def _writes(scope: Scope, name: str, request: object = None) -> bool:
    """A name such as `mine/../yours` would lead elsewhere once somebody downloads it, so it must be normal."""
    try:
        return scope.writes(name) and normalise_either(name) == name
    except InvalidName:
        return False


def _lists(scope: Scope, name: str, request: messages.List) -> bool:
    """Whoever answers leaves out the names that the scope does not cover."""
    return bool(scope.within(request.prefix))


def _pins(scope: Scope, name: str, request: messages.RenewPins) -> bool:
    source_is_readable = request.source is None or _reads(scope, request.source)
    return source_is_readable and (_writes if request.chunks else _reads)(scope, name)


def _forwards(scope: Scope, name: str, request: messages.Forward) -> bool:
    log_request = request.log_request
    return (
        _writes(scope, name)
        and all(_may_log(scope, entry) for entry in log_request.entries)
        # The result of each has the file's attributes, and the results must fit a frame.
        and sum(isinstance(entry, TXStart) for entry in log_request.entries) <= 1
        and 0 <= log_request.time <= limits.LATEST_TIME
        # `weight` is only an estimate. A peer would close the lead's connection over a value that is too large.
        and len(encode(log_request)) <= limits.VALUE_BYTES - limits.BATCH_BYTES
    )


def _may_log(scope: Scope, entry: Entry) -> bool:
    """`Forget` is not among these, since a commit that is forgotten too early looks like an abort."""
    match entry:
        case Write():
            return not entry.restored
        case Acquire() | Release():
            return True  # They act on this file alone, whichever lease they name.
        case TryTXCommit():
            return scope.owns(entry.tx) and all(_writes(scope, file) for file in entry.files)
        case TXStart() | TryTXAbort() | TXCommit() | TXAbort():
            return scope.owns(entry.tx) or entry == NO_EFFECT
    return False


RULES: dict[type, Rule] = {
    # Reading one file.
    messages.Read: _reads,
    messages.ReadAt: _reads,
    messages.GetExtents: _reads,
    messages.GetChunk: _reads,
    messages.GetKeys: _reads,
    messages.GetSnapshot: _reads,
    messages.History: _reads,
    messages.Fetch: _reads,
    messages.Poll: _reads,
    messages.Settle: _reads,
    messages.AwaitLock: _reads,
    messages.GetQueue: _reads,
    # Listing.
    messages.List: _lists,
    messages.ListPast: _lists,
    messages.ListUnsettled: _lists,
    messages.PollPrefix: _lists,
    # Writing.
    messages.Forward: _forwards,
    messages.PutChunk: _writes,
    messages.RenewPins: _pins,
    messages.PauseWrites: lambda scope, name, request: scope.writes(request.prefix),
    messages.Heartbeat: lambda scope, name, request: all(map(scope.owns, request.txs)),
    messages.CheckOwner: lambda scope, name, request: _reads(scope, name) and scope.owns(request.tx),
    messages.RenewLeases: lambda scope, name, request: bool(scope.writable),  # Each takes its lease's secret.
    # The cluster.
    messages.Ping: _always,
    messages.Status: _always,
    messages.GetView: _always,
    messages.GetProgress: _always,
    # Paxos.
    Prepare: _never,
    Accept: _never,
    FastAccept: _never,
    Chosen: _never,
    messages.GetAccepted: _never,
    # The work of nodes and operators.
    messages.Announce: _never,
    messages.AwaitHandoff: _never,
    messages.CheckLeases: _never,
    messages.GetUnresolved: _never,
    messages.ListChanges: _never,
    messages.ListDeadlines: _never,
    messages.ListMoving: _never,
    messages.PinHistory: _never,
    messages.Revoke: _never,
    messages.Vouch: _never,
}
