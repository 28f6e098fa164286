"""Draws what one seed stands for: the cluster's shape, the workload, the fault rates, and the product's limits.

`draw` starts from a plain scenario, and then applies variations that each make some rare state common.
"""

from dataclasses import dataclass, replace
from random import Random

from msgspec import structs

from tdfs import limits
from tdfs.cluster.config import Settings
from tdfs.codec import encode
from tdfs.entries import OPTIMISTIC, TryTXAbort, TryTXCommit, TXStart
from tdfs.limits import Timing
from tdfs.net.messages import GetKeys, List, ListUnsettled, Read
from tests.consistency.workloads import LEASE_MIX, SNAPSHOT_MIX, Config, random_mix

# These ranges are so small that even a short run pages, evicts, checkpoints and forgets.
TINY_LIMITS = {
    "ANSWERS_AT_ONCE": (2, 6),
    "BATCH_ENTRIES": (1, 3),
    "CATCH_UP_FILES": (1, 3),
    "BACKGROUND_TASKS_AT_ONCE": (1, 3),
    "CLIENT_CACHE_BYTES": (0, 1500),
    "FEW_FILES": (1, 2),
    "FILES_IN_FLIGHT": (1, 2),
    "FIRST_PAGE_ROWS": (1, 3),
    "CHECKPOINT_BYTES": (500, 5000),
    "CHECKPOINT_WORK": (1, 35),
    "KEPT_BALLOTS": (1, 4),
    "KEPT_CHANGES": (1, 4),
    "KEPT_REPLICAS": (1, 4),
    "KEPT_SENDERS": (0, 2),
    "KEPT_VERDICTS": (1, 3),
    "PAGE_BYTES": (16, 200),
    "PAGE_ROWS": (2, 6),
    "PIECE_BYTES": (0, 20),
    "READ_BYTES": (16, 64),
    "ROUNDS_AT_ONCE": (1, 3),
    "STEP_ROWS": (2, 6),
}

FAULTS = (
    "crash",
    "power_cut",
    "pause",
    "partition",
    "isolate",
    "cut",
    "disk",
    "full",
    "wipe",
    "clock",
    "rot",
    "backup",
    "slow_disks",
    "slow_network",
)
CHANGES = ("join", "remove", "remove_dead")

# With few files and short locks, these make owners, resolvers and readers race.
RACES = {"tx_append": 6, "tx_read_only": 1, "ledger_append": 2, "read_two_files": 6}

# Each pair is the start of a sender's name and the start of an encoded request or entry. The names of coordinators
# start with c, those of twopc nodes with t, and those of clients with u (for user).
_IDS = ("0" * 16, OPTIMISTIC + "0" * 16)
_START = (("u", encode(TXStart(_IDS[0]))[:3]),)
_VOTE = tuple(("u", encode(TryTXCommit(tx, ("a",), ()))[:3]) for tx in _IDS)
_EXPIRY = tuple(("", encode(TryTXAbort(tx))[:3]) for tx in _IDS)
INQUIRY = tuple(("u", encode((tx,))[:2]) for tx in _IDS)
STALLED_REQUESTS = [_START, _VOTE, _VOTE + _EXPIRY, _VOTE + _EXPIRY, INQUIRY, INQUIRY, _START + _VOTE]

# This mix replaces and trims versions while others are reading them.
SLOW_READS = {"write_at": 3, "stream": 2, "rename": 0.5}

# In this mix nobody reads, and a file is seldom written again. Either would finish the slot that a writer left open.
LAST_WRITES = {"overwrite": 1}

# Keys come and go while a lagging coordinator copies them. `_KEY_COPY` matches its request for their first page.
EXPIRING_KEYS = {"key_reuse": 1}
_KEY_COPY = ("c", encode(GetKeys(("", 0), 0))[:-1])

# Callers queue for one lock, and break the other while its holder's votes are on their way.
CONTENDED_LOCKS = {"take_lock": 2, "take_fragile_lock": 3}

# These match a client's read of contents, its request for a page of a snapshot, and the check that follows the pages.
_READ = ("u", encode(Read(0, 0, 1))[:2])
_PAGE = ("u", encode(List("", "", live=True, directories=True))[:2])
_CHECK = ("u", encode(ListUnsettled("", "", 0))[:2])


@dataclass(frozen=True)
class NetworkFaults:
    """What the network does to each frame while faults are on.

    `delay` and `longest_stall` are in seconds. The other numbers are probabilities.
    """

    delay: float = 0.001
    loss: float = 0.0
    notice_loss: float = 0.0  # The loss of a frame that only tells what was chosen, or which view holds.
    duplication: float = 0.0
    reordering: float = 0.0
    stall: float = 0.0
    longest_stall: float = 0.5
    # A request is usually stalled if its sender's name starts with such a string, and it contains those bytes.
    stalled_requests: tuple[tuple[str, bytes], ...] = ()
    delays_votes: bool = False  # Heartbeats are lost, and some 2PC votes arrive late at their whole group.
    tear: float = 0.0  # Part of the frame arrives, and then the connection breaks.


@dataclass(frozen=True)
class Scenario:
    """All the parameters of one run."""

    coordinators: int
    spares: int  # Coordinators that may join.
    per_file: int
    twopc: int
    clients: int
    callers: int  # Each client runs this many callers at once.
    operations: int  # Each caller makes this many.
    workload: Config
    timeout: float
    settings: Settings
    timing: Timing
    skew: float  # One node's timers may run this many times as fast as the usual rate, or as slow.
    limits: dict[str, int]
    network_faults: NetworkFaults
    faults: dict[str, float]  # The weight of each fault, by the name of its method in `Nemesis`.
    fault_gap: float  # The longest time between two faults.
    fault_time: float  # The longest time that one fault lasts.
    single_victim: bool = False  # Faults hit one coordinator alone, so no call may fail.
    strands_accepts: bool = False  # Buckets move while their last accepted values are not yet learned.
    optimistic: float = 0.0  # The share of the transactions that take no locks.


def draw(random: Random) -> Scenario:
    """Leases and snapshots have a random source of their own, so they change nothing for the seeds that lack them."""
    scenario = _varied(random)
    if scenario.strands_accepts or scenario.workload.mix == EXPIRING_KEYS or scenario.workload.mix == SLOW_READS:
        return scenario
    own = Random(repr(scenario.network_faults) + repr(scenario.faults))
    share = own.random() * (3 if scenario.workload.mix == RACES else 0.5 if scenario.single_victim else 1)
    if share < 0.25:
        return _with_leases(scenario, own)
    return _with_snapshot_reads(scenario, own) if share < 0.4 else scenario


def _with_leases(scenario: Scenario, random: Random) -> Scenario:
    """Leases are shorter than the faults, so they run out under holders that are dead, paused or cut off."""
    weight = sum(scenario.faults.values())
    workload = replace(scenario.workload, mix=LEASE_MIX, think_time=0.03, cancel_within=0.05)
    scenario = replace(scenario, operations=max(2, scenario.operations // 3))
    if scenario.single_victim:
        # These leases outlast any fault of one coordinator, and an orphan with the longer ttl would be noticed.
        workload = replace(workload, ttls=(2.0, 8.0), hold_time=0.5)
        return replace(scenario, workload=workload, faults=scenario.faults | {"desert": weight / 4})
    if random.random() < 0.3:
        return _with_contended_locks(replace(scenario, workload=workload), random)
    faults = {"desert": 0.05, "partition": 0.4, "pause": 0.15, "crash": 0.15, "backup": 0.1}
    return replace(
        scenario,
        workload=replace(workload, ttls=(random.choice([0.1, 0.2]), 0.5), hold_time=0.3),
        timing=replace(
            scenario.timing,
            lease_check=random.choice([0.03, 0.1]),
            stalled_lease=random.choice([0.03, 0.5]),
            forget_renewal=random.choice([1.0, 60.0]),
        ),
        faults=scenario.faults | {it: scenario.faults.get(it, 0.0) + weight * part for it, part in faults.items()},
        fault_gap=max(scenario.fault_gap, 0.2),
        fault_time=random.choice([0.3, 0.8]),
    )


def _with_contended_locks(scenario: Scenario, random: Random) -> Scenario:
    """Faults are few, so queues get long. Votes are late, so a lock often passes on during a fenced write."""
    return replace(
        scenario,
        clients=4,
        callers=1,
        operations=4,
        workload=replace(scenario.workload, mix=CONTENDED_LOCKS, ttls=(1.0,), hold_time=0.15),
        timeout=3.0,
        timing=replace(scenario.timing, slowest=0.0),
        network_faults=NetworkFaults(0.001, notice_loss=random.choice([0.0, 1.0]), stalled_requests=_VOTE),
        faults=_weights(("crash", "pause", "isolate", "cut"), random),
        fault_gap=0.6,
        fault_time=0.4,
    )


def _with_snapshot_reads(scenario: Scenario, random: Random) -> Scenario:
    """Snapshots read little at a time, over a network that stalls, so whole writes fall between their reads."""
    workload = replace(scenario.workload, files=random.choice([2, 3]), mix=SNAPSHOT_MIX, think_time=0.02)
    sizes = {"FILES_IN_FLIGHT": random.choice([1, 1, 2]), "PAGE_ROWS": 2, "SNAPSHOT_ATTEMPTS": random.randint(1, 3)}
    scenario = replace(scenario, clients=4, callers=1, operations=7, workload=workload, limits=scenario.limits | sizes)
    if scenario.single_victim:
        return scenario
    network_faults = NetworkFaults(
        delay=0.001,
        duplication=scenario.network_faults.duplication,
        notice_loss=random.choice([0.0, 1.0]),
        stalled_requests=random.choice([(_READ,), (_PAGE,), (_PAGE, _READ), (_PAGE, _CHECK)]),
        longest_stall=0.1,
    )
    return replace(scenario, network_faults=network_faults, fault_gap=max(scenario.fault_gap, 0.2))


def _varied(random: Random) -> Scenario:
    scenario = _plain(random)
    scenario = replace(scenario, optimistic=Random(repr(scenario.faults)).choice([0.0, 0.0, 0.5, 0.5, 1.0]))
    choice = Random(repr(scenario.limits)).choice
    sizes = {"ROW_BYTES": choice([0, 10, 30, limits.ROW_BYTES]), "BLOCK_BYTES": choice([4, 16, limits.BLOCK_BYTES])}
    scenario = replace(scenario, limits=scenario.limits | sizes)
    if random.random() < 0.5:
        scenario = _with_tiny_chunks(scenario, random)
    if random.random() < 0.4:
        scenario = _with_short_retention(scenario, random)
    variation = random.random()
    if variation < 0.1 and scenario.per_file > 1:
        scenario = _with_single_victim(scenario, random)
    else:
        if random.random() < 0.35:
            scenario = _with_short_memory(scenario, random)
        if variation > 0.7:
            scenario = _with_races(scenario, random)
        elif variation > 0.6:
            return _with_stranded_accepts(scenario, random)
        elif variation > 0.53:
            return _with_slow_snapshots(scenario, random)
    return _with_member_changes(scenario, random) if random.random() < (0.2 if variation > 0.7 else 0.45) else scenario


def _with_member_changes(scenario: Scenario, random: Random) -> Scenario:
    """Coordinators join, leave and are marked away, so buckets move while the callers work."""
    changes = {kind: random.random() * sum(scenario.faults.values()) for kind in CHANGES}
    return replace(
        scenario,
        spares=random.randint(1, 3),
        network_faults=replace(
            scenario.network_faults, notice_loss=0.0 if scenario.single_victim else random.choice([0.0, 0.7, 1.0])
        ),
        faults=scenario.faults | changes | {"join": sum(changes.values())},
        fault_gap=min(scenario.fault_gap, 0.2),
        settings=structs.replace(scenario.settings, heal_after=random.choice([0.2, limits.HEAL_AFTER])),
        timing=replace(scenario.timing, step=0.02, stalled_step=random.choice([0.01, 0.3]), reopen=0.2, watchdog=0.05),
        workload=replace(scenario.workload, think_time=random.choice([0.05, 0.1, 0.2])),
    )


def _with_stranded_accepts(scenario: Scenario, random: Random) -> Scenario:
    """No notice arrives and nobody finishes a slot in time, so acknowledged writes move as accepted values alone."""
    scenario = _with_member_changes(_with_tiny_chunks(scenario, random), random)
    return replace(
        scenario,
        coordinators=3,
        per_file=3,
        workload=replace(scenario.workload, files=12, mix=LAST_WRITES, think_time=0.2),
        timing=replace(scenario.timing, checkpoint=0.03, stalled_slot=4.0, pin_ttl=0.6, gc_interval=0.1),
        limits=scenario.limits | {"PAGE_ROWS": 2, "BUCKETS": random.choice([1, 2, 3])},
        network_faults=replace(scenario.network_faults, notice_loss=1.0),
        faults=_weights(("crash", "power_cut", "isolate", "pause"), random) | {"join": 1.0, "remove": 2.0},
        strands_accepts=True,
    )


def _with_slow_snapshots(scenario: Scenario, random: Random) -> Scenario:
    """Wiped coordinators copy snapshots slowly, from sources that go on writing and forgetting meanwhile."""
    return replace(
        scenario,
        coordinators=3,
        per_file=3,
        clients=2,
        callers=1,
        operations=50,
        workload=replace(scenario.workload, mix=EXPIRING_KEYS, think_time=0.1, compacts=True, keys_last=False),
        settings=structs.replace(scenario.settings, retention=0.0, retained_versions=0),
        timing=replace(scenario.timing, checkpoint=0.03, gc_interval=0.03, pin_ttl=0.6, forget_keys=0.15),
        network_faults=NetworkFaults(scenario.network_faults.delay, stalled_requests=(_KEY_COPY,), longest_stall=0.9),
        faults={"wipe": 1.0},
        fault_gap=0.2,
        fault_time=0.3,
    )


def _plain(random: Random) -> Scenario:
    coordinators, per_file = random.choice([(3, 3)] * 8 + [(4, 3), (5, 3), (5, 3), (5, 5), (1, 1), (2, 1)])
    clients, callers = random.choice([(2, 1), (2, 2), (3, 1), (3, 1), (3, 2), (4, 1), (5, 1)])

    def sometimes(chance: float, most: float) -> float:
        return random.uniform(0, most) if random.random() < chance else 0.0

    return Scenario(
        coordinators=coordinators,
        spares=0,
        per_file=per_file,
        twopc=random.choice([0, 1, 1, 2]),
        clients=clients,
        callers=callers,
        operations=random.randint(24, 48) // (clients * callers),
        workload=Config(
            files=random.choice([1, 1, 2, 2, 3]),
            mix=random_mix(random),
            think_time=random.choice([0.005, 0.03, 0.1, 0.3]),
            cancel_chance=sometimes(0.5, 0.2),
        ),
        timeout=random.choice([0.2, 1.0, 3.0]),
        settings=Settings(lock_timeout=random.choice([0.1, 0.3, 1.0])),
        timing=Timing(
            checkpoint=random.choice([0.05, 0.3, 1.0]),
            forget_commits=random.choice([0.05, 0.5, 5.0]),
            scrub=random.choice([0.7, 1e6, 1e6]),
            save_progress=random.choice([0.3, 60.0]),
            shared=random.choice([0.1, 10.0]),
            ask_peers=random.choice([0.02, 0.3]),
            carry=random.choice([0.0, 0.1]),
            last_history=limits.RETENTION,  # Unless the workload expects it, a full disk costs no history.
            relief=0.0,
        ),
        skew=1.0 + sometimes(0.5, 2.0),
        limits={"BUCKETS": random.choice([1, 2, 3, 6]), "FEW_DELETED": random.choice([0, 0, 1, limits.FEW_DELETED])}
        | {name: random.randint(*span) for name, span in TINY_LIMITS.items() if random.random() < 0.3},
        network_faults=NetworkFaults(
            delay=random.choice([0.001, 0.002, 0.005]),
            loss=sometimes(0.4, 0.06),
            duplication=sometimes(0.4, 0.1),
            reordering=sometimes(0.4, 0.1),
            stall=sometimes(0.5, 0.05),
            tear=sometimes(0.3, 0.02),
        ),
        faults=_weights(FAULTS, random),
        fault_gap=random.choice([0.05, 0.2, 0.6]),
        fault_time=random.choice([0.03, 0.3, 1.5]),
    )


def _weights(kinds: tuple[str, ...], random: Random) -> dict[str, float]:
    return {kind: random.random() for kind in kinds if random.random() < 0.6} or {"crash": 1.0}


def _with_tiny_chunks(scenario: Scenario, random: Random) -> Scenario:
    sizes = {"CHUNK_BYTES": random.randint(16, 64), "INLINE_BYTES": random.choice([0, 12, 12, 30])}
    return replace(scenario, limits=scenario.limits | sizes, workload=replace(scenario.workload, padding=70))


def _with_short_retention(scenario: Scenario, random: Random) -> Scenario:
    timing = replace(
        scenario.timing, checkpoint=random.choice([0.03, 0.1]), gc_interval=0.1, pin_ttl=random.choice([0.2, 0.6])
    )
    by_age = random.random() < 0.7
    return replace(
        scenario,
        settings=Settings(
            scenario.settings.lock_timeout,
            retention=random.choice([0.0, 0.1, 0.5]) if by_age else limits.RETENTION,
            retained_versions=random.randint(0, 3),
        ),
        timing=replace(timing, listener_lag=timing.listener_lag if by_age else 0.05, last_history=0.1),
        workload=replace(scenario.workload, compacts=True),
    )


def _with_short_memory(scenario: Scenario, random: Random) -> Scenario:
    timing = replace(
        scenario.timing,
        forget_senders=random.choice([0.02, 0.1, 0.5]),
        fresh_slot=random.choice([0.3, 30.0]),
        gc_interval=0.1,
    )
    if random.random() < 0.5:
        timing = replace(timing, forget_keys=random.choice([0.05, 0.3]))
        scenario = replace(scenario, workload=replace(scenario.workload, keys_last=False))
    return replace(scenario, timing=timing, limits=scenario.limits | {"KEPT_SENDERS": random.choice([0, 0, 1, 32])})


def _with_races(scenario: Scenario, random: Random) -> Scenario:
    """Locks expire while their owners live, and 2PC votes, locks and resolvers' questions arrive late."""
    grace = random.choice([0.01, 0.08])
    unpaced = replace(scenario.timing, slowest=0.0)  # Otherwise the resolvers would learn to wait for what is late.
    network_faults = NetworkFaults(
        delay=0.001,
        duplication=random.choice([0, 0.3]),
        stall=random.choice([0, 0.03]),
        longest_stall=random.choice([0.2, 0.5]),
        stalled_requests=random.choice(STALLED_REQUESTS),
    )
    if random.random() < 0.3:
        network_faults = NetworkFaults(delay=0.001, stalled_requests=random.choice([(), _EXPIRY]), delays_votes=True)
    return replace(
        scenario,
        workload=replace(scenario.workload, files=random.choice([2, 2, 3]), mix=RACES, think_time=0.03),
        timeout=3.0,
        settings=structs.replace(
            scenario.settings, lock_timeout=random.choice([0.1, 0.1, 0.1 if network_faults.delays_votes else 1.0])
        ),
        timing=replace(unpaced, watchdog=0.03, stalled_transaction=0.05, forget_commits=0.02, grace=grace),
        network_faults=network_faults,
        faults=_weights(("crash", "pause", "isolate", "partition", "backup"), random),
        fault_time=0.4,
        fault_gap=random.choice([0.2, 0.6]),
    )


def _with_single_victim(scenario: Scenario, random: Random) -> Scenario:
    """All faults hit one coordinator, and the timeouts are the real ones, so every plain call must succeed."""
    if scenario.workload.compacts:
        workload = replace(scenario.workload, files=1, mix=SLOW_READS, think_time=0.1, padding=70)
        timing = replace(scenario.timing, pin_ttl=0.4)
        scenario = replace(scenario, workload=workload, timing=timing, limits=scenario.limits | {"READ_BYTES": 8})
    return replace(
        scenario,
        workload=replace(scenario.workload, cancel_chance=0.0),
        timeout=limits.DEFAULT_TIMEOUT,
        settings=structs.replace(scenario.settings, lock_timeout=limits.LOCK_TIMEOUT),
        skew=1.0,
        network_faults=NetworkFaults(scenario.network_faults.delay),
        faults=_weights(("crash", "pause", "isolate", "rot", "wipe", "slow_disks", "full"), random),
        single_victim=True,
    )
