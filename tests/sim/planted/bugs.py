"""The bugs that the simulator must be able to find."""

from tdfs import log
from tdfs.admin import backup
from tdfs.admin.cut import Cut
from tdfs.client import leases
from tdfs.client.listening.poller import FilePoller
from tdfs.client.reading import baseline, latest, pages, snapshot
from tdfs.client.renewal import Renewer, Tenure
from tdfs.client.transactions import copying
from tdfs.client.transactions.fences import Fences
from tdfs.client.transactions.optimistic import OptimisticOwner
from tdfs.client.transactions.owner import Owner
from tdfs.contents import edits
from tdfs.coordinator.consensus.acceptor import AcceptorService
from tdfs.coordinator.gc.active import ActiveFileCollector
from tdfs.coordinator.leases.expiry import Expiry
from tdfs.coordinator.leases.queues import LockQueues
from tdfs.coordinator.membership.handoff import Handoff
from tdfs.coordinator.membership.joining import Joiner
from tdfs.coordinator.reads.answers import ReadService
from tdfs.coordinator.reads.feed import Feed
from tdfs.coordinator.reads.listing import ListService
from tdfs.coordinator.repair.anti_entropy import AntiEntropy
from tdfs.coordinator.repair.catch_up import CatchUp
from tdfs.coordinator.server import admission
from tdfs.coordinator.server.replies import ReplyQueue
from tdfs.coordinator.share import Share
from tdfs.paxos import Acceptor, Proposer, proposer
from tdfs.quorum.proposers import FileProposer
from tdfs.quorum.reader import Reader
from tdfs.quorum.writer import Writer
from tdfs.store.compaction import Compaction
from tdfs.store.disk.chunks import Chunks
from tdfs.store.replicas import Replicas
from tdfs.store.tables.files import Files
from tdfs.store.tables.leases import Leases
from tdfs.store.tables.tables import Tables
from tdfs.twopc import Resolver, may_still_vote
from tests.consistency.workloads import LEASE_MIX, SNAPSHOT_MIX
from tests.sim.planted.mutation import Edit
from tests.sim.scenario import CONTENDED_LOCKS, EXPIRING_KEYS, INQUIRY, Scenario

LOG_BUGS = {
    "a reply before its sync": [
        Edit(ReplyQueue._take_durable, "self._journal.sync_to(self._lsn)", "0"),
        Edit(ReplyQueue.send_forever, "on_sent()", "on_sent()\nself._journal.sync_to(self._lsn)"),
    ],
    "a promise lost in a restart": [Edit(Replicas.recover, "replica.acceptor.prepare(record.message)", "pass")],
    "a restart that ignores the slot before an accept": [
        Edit(Replicas.recover, "_learn_again(replica, record.message.after)", "pass")
    ],
    "an accept below the promise": [Edit(Acceptor.rejects, "request.proposal.ballot < self.promised or ", "")],
    "two values under one ballot": [
        Edit(
            FileProposer._next_proposer,
            "elif proposer.in_flight is None:",
            "elif proposer.in_flight is None or self._batch:\n    proposer.in_flight = None",
        ),
    ],
    "an accepted value that is not adopted": [Edit(Proposer._adopt, "if rival := ", "if rival := None and ")],
    "a read from one coordinator": [
        Edit(
            Reader.latest,
            "slot = max([reply.highest for reply in replies.values()])",
            "slot = next(iter(replies.values())).highest",
        ),
    ],
    "a read that ignores an unlearned slot": [Edit(Reader.latest, "reply.highest", "reply.slot")],
    "a listing that ignores an unlearned slot": [Edit(pages.merge, "row.highest >", "row.slot >")],
    "an id applied twice": [
        Edit(log.replay, "if last and log_request.serial == last.serial:", "if False:"),
    ],
    "an id applied again below the horizon": [Edit(log.replay, "log_request.since < state.horizon", "False")],
    "a doubt reported as a failure": [Edit(Writer.send, "if pending.done:", "pending.sent = False\nif pending.done:")],
    "a wiped store that serves": [
        Edit(
            Joiner._attempt,
            "await refresh_view(peers)",
            "if old := peers.view.member(me.name):\n"
            "    self._identity.record, me = type(self._identity.record)(me.name, old.store_id), old",
        ),
    ],
    "a listener that skips on failover": [
        Edit(
            FilePoller._change_source,
            "return news.deltas",
            "self.delivered += len(news.deltas[:-1])\nreturn news.deltas[-1:]",
        ),
    ],
}

FAST_ROUND_BUGS = {
    "a fast round won with a majority": [Edit(Proposer.on_fast_accepted, "< self._size", "< self._majority")],
    "a fast round won in different slots": [
        Edit(Proposer.on_fast_accepted, "list(self._fast_slots.values()).count(slot)", "len(self._fast_slots)")
    ],
    "a fast proposal that displaces an accepted value": [Edit(Acceptor.fast_accept, "self.accepted or ", "")],
    "a fast proposal that is never adopted": [
        Edit(proposer.possibly_chosen, "return accepted[0] if", "return None if")
    ],
    "a fast proposal adopted from a minority": [
        Edit(proposer.possibly_chosen, "if proposal and not proposal.fast]", "if proposal]")
    ],
    "a fast proposal lost in a restart": [Edit(Replicas.recover, "replica.fast_accept(record.message, batch)", "pass")],
    "a fast proposal without its chunks": [Edit(Replicas.fast_accept, "all(map(self.chunks.has, chunks))", "True")],
    "a fast proposal that a hand-off drops": [Edit(Handoff._inherit_if_unanimous, "if proposal := ", "if None and ")],
}

TRANSACTION_BUGS = {
    # A file that is wanted after another is only read at first, and locked just before its own vote.
    "voting before every TXStart is chosen": [
        Edit(
            Owner._wait_for_lock,
            "wait = LockWait(self._session, name)",
            "if self.participants and not (seen := await self._session.quorum.reader.latest("
            "name, __import__('tdfs').quorum.reader.STAT, deadline)).lock:\n"
            "    self.participants[name] = Participant(self._session, name, seen.slot, seen.stat)\n"
            "    return\n"
            "wait = LockWait(self._session, name)",
        ),
        Edit(
            Owner._vote,
            "try:",
            "try:\n"
            "    if name not in self._tried:\n"
            "        locked = self.participants[name]\n"
            "        if await self._try_lock(deadline, None, name) or self.participants[name].stat != locked.base:\n"
            "            return lost_lock(name)\n"
            "        self.participants[name] = locked",
        ),
    ],
    "applying a TXStart twice": [
        Edit(
            log.replay,
            "last = state.senders.get(log_request.sender)",
            "last = state.senders.get(log_request.sender)\n"
            "if last and isinstance(log_request.entries[-1], TXStart) and not isinstance(last.results[-1], Busy):\n"
            "    state, _ = apply(state, log_request.entries[-1], slot, log_request.time, effects)",
        ),
    ],
    # Resolvers learn a transaction's files from its votes, so the bug needs a side channel that tells them.
    "resolving before a vote is seen": [
        Edit(Owner.lock, "self._check_file_count(len(names))", "self._session.host.counts[self.tx, *names] = 0"),
        Edit(
            latest.read_committed,
            "lock = reply.lock",
            "lock = reply.lock\n"
            "for key in [k for k in session.host.counts if lock and k[0] == lock.tx and lock.phase is Phase.LOCKED]:\n"
            "    phases = [(await session.resolver._read_phase(lock.tx, deadline, file))[0] for file in key[1:]]\n"
            "    if Phase.ABSENT in phases and Phase.COMMITTED not in phases:\n"
            "        session.resolver.record(__import__('tdfs').entries.TXAbort(lock.tx))",
        ),
    ],
    "reading a file in doubt instead of writing TryTXAbort": [
        Edit(
            Resolver.resolve,
            "in_doubt = self._findings_of(lock.tx).in_doubt",
            "in_doubt = self._findings_of(lock.tx).in_doubt\n"
            "if in_doubt and await self._has_expired(in_doubt, lock.tx, deadline):\n"
            "    if may_still_vote(lock.tx, (await self._read_phase(lock.tx, deadline, in_doubt))[0]):\n"
            "        return await self._write_outcome(name, abort_of(lock.tx), deadline)",
        ),
    ],
    "answering an expiry with TXAbort": [Edit(Resolver.shut_out, "[TryTXAbort(tx)]", "[abort_of(tx)]")],
    "forgetting a commit on a timer": [Edit(ActiveFileCollector._spent, " if tx not in needed", "")],
    "answering a read from a verdict": [
        Edit(
            latest.read_committed,
            "if not await session.resolver.settle(name, lock, deadline):",
            "if type(await session.resolver._decide(name, lock, deadline)).__name__ == 'TXAbort':\n"
            "    return reply\n"
            "if not await session.resolver.settle(name, lock, deadline):",
        ),
    ],
    "a read that ignores a vote": [
        Edit(latest.read_committed, "if lock is None or lock.phase is not Phase.VOTED:", "if True:"),
    ],
}

OPTIMISTIC_BUGS = {
    "a vote that does not check the version": [Edit(log.apply, " and version == state.stat.version", "")],
    "a vote that takes a locked file": [Edit(log.apply, "if not state.lock and version", "if version")],
    "a counter that is refreshed within an attempt": [
        Edit(
            OptimisticOwner._send_vote,
            "vote = replace(vote, seen=file.seen)",
            "await trio.sleep(self._session.host.random.choice([0, 0.3]))\n"
            "counter = (await self._session.quorum.reader.latest(name, STAT, deadline + 1)).counter\n"
            "vote = replace(vote, seen=Seen(file.seen.version, counter))",
        ),
    ],
    "a TryTXAbort that leaves the counter of a free file": [
        Edit(log.apply, "Phase.ABSENT if is_optimistic(tx):", "Phase.ABSENT if is_optimistic(tx) and state.lock:"),
    ],
    "a TryTXAbort that leaves the counter of a missing or locked file": [
        Edit(
            log.apply,
            "Phase.ABSENT if is_optimistic(tx):",
            "Phase.ABSENT if is_optimistic(tx) and state.stat.exists and not state.lock:",
        ),
    ],
    # A refusal does not raise the counter, and the owner, which has reported the abort, sends the vote once more.
    "a refused vote that takes when it is repeated": [
        Edit(log.apply, "counter=counter + 1)", "counter=counter + (not state.lock))"),
        Edit(
            OptimisticOwner._send_vote,
            "return lost_race(name)",
            "await trio.sleep(0.05)\n"
            "await self._writer.send(name, [vote], deadline)\n"
            "await trio.sleep(0.1)\n"
            "return lost_race(name)",
        ),
    ],
    "a file that was only read and does not vote": [
        Edit(
            Owner._first_and_rest,
            "names = sorted(self.participants)",
            "names = sorted(name for name, it in self.participants.items() if it.writes or not hasattr(it, 'seen'))",
        ),
    ],
    "a missing optimistic vote that is taken for an abort": [
        Edit(may_still_vote, " or (phase is Phase.ABSENT and is_optimistic(tx))", ""),
    ],
    "a forgotten commit that is taken for a missing vote": [
        Edit(Resolver.settle, "return is_optimistic(lock.tx) and ", "return False and "),
    ],
}

STORAGE_BUGS = {
    "a snapshot that drops command ids": [
        Edit(
            ReadService.snapshot, " oldest.state)", " __import__('msgspec').structs.replace(oldest.state, senders={}))"
        ),
    ],
    "a snapshot that drops append keys": [Edit(CatchUp._install_snapshot, "await self._copy_keys(snapshot)", "pass")],
    "a chunk collected under an accepted entry or a vote": [
        Edit(Chunks.needed, "any(chunk in pinned for pinned in self.retained.values())", "False"),
    ],
    "an accept without the entry's chunks": [Edit(Replicas.accept, "all(map(self.chunks.has, set(chunks)))", "True")],
    "a version trimmed under its reader": [Edit(Compaction._trim, "self._readers.get(header.name, ())", "()")],
    "a forgotten tombstone": [
        Edit(
            Files._replica,
            "acceptor = Acceptor(row.promised, Chosen(row.slot, row.promised))",
            "return Replica(name, Acceptor(), FileState(), self._keys, stored=True)",
        ),
    ],
    "a listener that skips what was trimmed": [
        Edit(ReadService._poll_reply, "if not edits or edits[0].stat.version != request.after + 1:", "if not edits:"),
        Edit(
            FilePoller.follow,
            "assert delta.stat.version == self.delivered + 1",
            "self.delivered = delta.stat.version - 1",
        ),
    ],
}

MOVE_BUGS = {
    "a move without the seal": [Edit(Share.update, " and number not in view.moving", "")],
    "a hand-off that drops accepted values": [Edit(Handoff._take_file, "if last.accepted is None:", "if True:")],
    "a hand-off from a minority": [Edit(Handoff._take_over_group, "majority(len(old))", "1")],
    "a hand-off without the accepted values that were checkpointed": [
        Edit(Handoff.list_moving, ", *self._learner.unlearned()", "")
    ],
    "an epoch opened by a minority": [Edit(Handoff._open, "majority(len(new))", "1")],
    "a hand-off that is not synced": [Edit(Handoff._take_over_group, "self._replicas.journal.sync()", "pass")],
    "a hand-off of the first page alone": [Edit(Handoff._take_over_from, "if not page.more:", "if True:")],
    "an accepted value inherited without its chunks": [
        Edit(Handoff._inherit, "not await self._chunk_service.obtain(name, chunks) or ", ""),
    ],
    "a parked accept that passes the seal": [
        Edit(AcceptorService._accept_when_caught_up, "if self._peers.view is not view:", "if False:"),
    ],
    "a read at an old epoch": [
        Edit(
            admission.rule, "if isinstance(request, _ANY_EPOCH):", "if isinstance(request, _ANY_EPOCH | messages.Read):"
        ),
    ],
    "a backup that cuts a transaction": [Edit(Cut._choose, "while execute(_ADVANCE).rowcount:", "while False:")],
}

CATCH_UP_BUGS = {
    "a seqno kept when the share grows": [Edit(AntiEntropy.seqno, " if gained == self._gained() else 0", "")],
    "a seqno that passes a failed copy": [Edit(AntiEntropy._match, "if any(map(lacks, names)):", "if False:")],
    "a seqno saved before what it covers": [Edit(AntiEntropy._advance, "self._replicas.journal.sync()", "pass")],
    "a snapshot that drops the promise": [
        Edit(Replicas.install_snapshot, "Acceptor(old.acceptor.promised)", "Acceptor()"),
    ],
    "a snapshot whose keys expire while it is copied": [
        Edit(CatchUp._copy_keys, "if page.key_horizon != snapshot.state.key_horizon:", "if False:"),
    ],
}

COLLECTION_BUGS = {
    "a checkpoint that unpins an undecided value's chunks": [
        Edit(Tables._mark_checkpointed, "self._chunks.retain(replica.name, replica.open_chunks())", "pass"),
    ],
    "a restart that unpins an undecided value's chunks": [
        Edit(Replicas.recover, "self.chunks.retain(name, self[name].open_chunks())", "pass"),
    ],
    "a chunk collected under a retained slot": [Edit(Tables.refers_to, " or self.runs.refers_to(chunk)", "")],
    "a collection before the pins are renewed": [Edit(Compaction.run, "timing.pin_ttl / 2", "0")],
    "a dropped file that still retains its chunks": [
        Edit(Replicas.remove, "retained.pop(name, ())", "retained.get(name, ())")
    ],
}

LISTING_BUGS = {
    "a listing that believes the one replica that has a name": [Edit(pages.merge, "if partial and ", "if False and ")],
    "a live name that is not indexed": [Edit(Files.save, "if replica.live else", "if state.stat.exists else")],
    "a listener that starts a deleted file from the beginning": [
        Edit(baseline.Baseline.version_of, "if gap := ", "if gap := None and ")
    ],
    "a listing for a listener without the latest deletes": [
        Edit(ListService.list, "dirty=request.recent", "dirty=False")
    ],
    "a backup that misses a delete": [Edit(Feed.names_since, "{name for name, _ in changes}", "set()")],
}

METADATA_BUGS = {
    "attributes that outlive a delete": [Edit(edits.attrs_after, " or not edit.stat.exists", "")],
    "a rename without the attributes": [Edit(copying.move_contents, "old.attrs", "None")],
    "a concatenation that overlaps its sources": [Edit(copying._adopt_extents, "extent.moved(base)", "extent")],
    "a backup without attributes": [Edit(backup._read_file, ", first.attrs)", ")")],
}

LEASE_BUGS = {
    "a renewal acknowledged before its sync": [Edit(Replicas.renew, "must_sync=True", "must_sync=False")],
    "a renewal counted from one coordinator": [Edit(Renewer._renew, ">= g.majority", ">= 1")],
    "a late acknowledgement that is counted": [Edit(Tenure.acknowledge, "not self.is_lost()", "not self._cause")],
    "a term that ignores the renewals before it": [Edit(Tenure.term, "+ self.ttl - self._peers.now()", "* 0")],
    "an expiry without asking a majority": [Edit(Expiry._check, "[group.majority - 1]", "[0]")],
    "a hand-off without the renewals": [
        Edit(Handoff._take_over_group, "await self._deadlines.copy_from(link)", "pass")
    ],
    "a restart that starts the ttl anew": [Edit(Leases.recover, "    else:", "    elif False:")],
    "a term that is not looked at after a restart": [Edit(Expiry.__init__, "self._plan((lease, name))", "pass")],
    "an expiry that comes late": [Edit(Expiry._is_our_turn, "turn = due + ", "turn = due + 3 + ")],
    "a waiter that leaves an orphan": [
        Edit(leases.LockAttempt.give_up, "if self._entered else", "if self._entered and not self.waited else"),
        Edit(leases._give_up, "more or tenure.renewed or not released", "more"),
    ],
    "a backup that keeps a leased file": [Edit(backup._read_file, "if stat.leased:", "if False:")],
}

LOCK_BUGS = {
    "a queue served out of order": [Edit(log._acquire, "(*state.waiters, acquire)", "(acquire, *state.waiters)")],
    "a waiter that believes a lagging coordinator": [
        Edit(LockQueues._status, " or replica.slot < request.at_least", "")
    ],
    "a waiter that takes another's token": [Edit(LockQueues._status, " and state.term.lease == request.lease", "")],
    "a token that does not grow": [Edit(log._grant, "token=state.stat.version", "token=1")],
    "a fence that does not vote": [
        Edit(
            Fences._check,
            "(await owner.join(lock.name)).base",
            "(await self._session.quorum.reader.latest("
            "lock.name, __import__('tdfs').quorum.reader.STAT, self._session.deadline())).stat",
        ),
    ],
    "a fence that ignores the token": [Edit(Fences._check, "lock._check_token(self._session, stat.token)", "pass")],
}

SNAPSHOT_BUGS = {
    "a get_many without its second look": [Edit(snapshot.read_unchanged, "if len(names) > 1 else", "if False else")],
    "a snapshot listing without its check": [
        Edit(snapshot.SnapshotListing._settle, "for _ in range(attempts):", "return True\nfor _ in range(attempts):")
    ],
    "a listing check that ignores unlearned files": [
        Edit(ListService.list_unsettled, "self._learner.unlearned(), ", "")
    ],
    "a listing check that ignores voted files": [Edit(ListService.list_unsettled, ", self._locks.voted()", "")],
}

BUGS = (
    LOG_BUGS
    | FAST_ROUND_BUGS
    | LISTING_BUGS
    | METADATA_BUGS
    | TRANSACTION_BUGS
    | OPTIMISTIC_BUGS
    | STORAGE_BUGS
    | MOVE_BUGS
    | CATCH_UP_BUGS
    | COLLECTION_BUGS
    | LEASE_BUGS
    | LOCK_BUGS
    | SNAPSHOT_BUGS
)

# These do harm only to an accepted value that is still unlearned at a move or a restart.
NEED_STRANDED_ACCEPTS = (
    "a hand-off without the accepted values that were checkpointed",
    "a hand-off of the first page alone",
    "an accepted value inherited without its chunks",
    "a restart that unpins an undecided value's chunks",
    "a dropped file that still retains its chunks",
)


def may_show(name: str, scenario: Scenario) -> bool:
    """A hunt passes over the seeds that are unlikely to reach its bug. That saves time, and finds nothing more."""
    if name in SNAPSHOT_BUGS:
        return scenario.workload.mix == SNAPSHOT_MIX and not scenario.single_victim
    if name in LOCK_BUGS:
        return scenario.workload.mix == CONTENDED_LOCKS
    if name in LEASE_BUGS:
        calm = name in ("an expiry that comes late", "a waiter that leaves an orphan")  # Only these have a bound.
        moves = scenario.spares > 0 or name != "a hand-off without the renewals"
        alone = scenario.per_file == 1 or name != "a term that is not looked at after a restart"  # No peer steps in.
        return scenario.workload.mix == LEASE_MIX and scenario.single_victim == calm and moves and alone
    if name in ("a version trimmed under its reader", "a listener that skips what was trimmed"):
        return scenario.workload.compacts
    if name.startswith("a backup "):
        return "backup" in scenario.faults
    if name in NEED_STRANDED_ACCEPTS:
        return scenario.strands_accepts
    if name == "a snapshot whose keys expire while it is copied":
        return scenario.workload.mix == EXPIRING_KEYS
    if name in TRANSACTION_BUGS or name in OPTIMISTIC_BUGS:
        races = scenario.network_faults.stalled_requests or scenario.network_faults.delays_votes
        if name in ("answering a read from a verdict", "a forgotten commit that is taken for a missing vote"):
            races = scenario.network_faults.stalled_requests == INQUIRY  # A reader's look at another file is late.
        return bool(races) and (scenario.optimistic > 0 if name in OPTIMISTIC_BUGS else scenario.optimistic < 1)
    return name not in MOVE_BUGS or scenario.spares > 0
