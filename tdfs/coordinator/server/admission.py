"""Which requests a coordinator takes: by the caller's rights, and by the epoch that it names."""

from enum import Enum, auto

from tdfs.cluster.reserved import SECRETS
from tdfs.cluster.view import CONFIG_LOG, ClientAccess, View, bucket_of
from tdfs.coordinator.calls import Caller
from tdfs.coordinator.server.scopes import permits
from tdfs.coordinator.share import Share
from tdfs.entries import Role
from tdfs.net import messages
from tdfs.net.messages import Call
from tdfs.paxos import Accept, Chosen, FastAccept

_ADMINISTERING = (
    messages.ListChanges
    | messages.ListMoving
    | messages.AwaitHandoff
    | messages.Announce
    | messages.PinHistory
    | messages.GetUnresolved
    | messages.CheckLeases
    | messages.ListDeadlines
    | messages.Revoke
    | messages.Vouch
)
_WRITING = (
    messages.Proposing | Chosen | messages.PutChunk | messages.Heartbeat | messages.RenewLeases | messages.PauseWrites
)
_LISTING = messages.List | messages.ListPast
_ANY_EPOCH = (
    messages.Ping
    | messages.ListPast
    | messages.PauseWrites
    | messages.Status
    | messages.Heartbeat
    | messages.GetUnresolved
    | messages.Announce
    | messages.PinHistory
    | messages.Revoke
    | messages.Vouch
)


class Ruling(Enum):
    TAKE = auto()
    DENY = auto()
    REDIRECT = auto()
    WAIT = auto()  # Wait for the next view. Either the caller has it already, or it will open a sealed bucket.


def rule(view: View, share: Share, call: Call, caller: Caller) -> Ruling:
    """Decide what to do with a call.

    A reply that counts toward a majority is given only at the bucket's current epoch, and never while the bucket is
    sealed. That keeps the majorities of two epochs from mixing.
    """
    if not (caller.rights.administers or _allowed(call, caller)):
        return Ruling.DENY
    if caller.level < view.level and caller.role is Role.COORDINATOR:
        return Ruling.DENY  # It connected before the level was raised, and must not join now.
    name, request = call.name, call.request
    if view.client_access is not ClientAccess.OPEN and _shut_out(view.client_access, call, caller):
        return Ruling.REDIRECT
    if name and share.serves(name, call.epoch):
        return Ruling.TAKE
    if isinstance(request, _ANY_EPOCH):
        return Ruling.TAKE

    epoch = view.bucket(name).epoch if name else view.number
    if call.epoch > epoch:
        return Ruling.WAIT
    if call.epoch < epoch:
        # A peer may go on copying during a move, and a slot that was chosen stays chosen.
        lasting = isinstance(request, Chosen) or (
            caller.role is Role.COORDINATOR and isinstance(request, messages.Fact)
        )
        return Ruling.TAKE if lasting and call.epoch >= view.generation.since else Ruling.REDIRECT
    if not name:
        listing = isinstance(request, messages.ListUnsettled) or (
            isinstance(request, messages.List) and not request.as_is
        )
        return Ruling.WAIT if view.moving and listing else Ruling.TAKE
    if isinstance(request, messages.Fact):
        return Ruling.TAKE
    return Ruling.WAIT if bucket_of(name) in view.moving else Ruling.REDIRECT


def _allowed(call: Call, caller: Caller) -> bool:
    request = call.request
    if call.name.startswith(SECRETS) or (isinstance(request, _LISTING) and request.reserved):
        return False
    if caller.scope and not permits(caller.scope, call):
        return False
    if isinstance(request, _WRITING) or (isinstance(request, messages.RenewPins) and request.chunks):
        return caller.rights.writes and call.name != CONFIG_LOG
    return not isinstance(request, _ADMINISTERING)


def _shut_out(access: ClientAccess, call: Call, caller: Caller) -> bool:
    """Whether a restore that is under way keeps this call out."""
    if caller.role is Role.CLIENT:
        return bool(call.name) or isinstance(call.request, messages.List | messages.ListUnsettled)
    # A lead that has not heard of the restore would go on writing for clients.
    return (
        access is ClientAccess.CLOSED
        and caller.role is not Role.RESTORE
        and isinstance(call.request, Accept | FastAccept)
        and call.name != CONFIG_LOG
    )
