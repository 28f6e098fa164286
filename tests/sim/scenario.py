"""What one seed stands for: the cluster's shape, the workload, the fault rates, and the product's limits."""

from dataclasses import dataclass, replace
from random import Random

from tdfs.limits import Timing
from tests.proof.workloads import Config, random_mix

# Small enough that a short run pages, evicts, folds and forgets.
TINY_LIMITS = {
    "BATCH_ENTRIES": (1, 3),
    "CATCH_UP_FILES": (1, 3),
    "CLIENT_CACHE_BYTES": (0, 1500),
    "FOLD_BYTES": (500, 5000),
    "FOLD_FILES": (1, 3),
    "KEPT_BALLOTS": (1, 4),
    "KEPT_REPLICAS": (1, 4),
    "KEPT_SENDERS": (0, 2),
    "KEPT_VERDICTS": (1, 3),
    "PAGE_BYTES": (16, 200),
    "PAGE_ROWS": (2, 6),
    "READ_BYTES": (16, 64),
}

FAULTS = ("crash", "power_cut", "pause", "partition", "isolate", "cut", "disk", "wipe", "clock")


@dataclass(frozen=True)
class Weather:
    """What the network does to each frame while faults are on. All but `delay` are chances."""

    delay: float = 0.001
    loss: float = 0.0
    duplication: float = 0.0
    reordering: float = 0.0
    stall: float = 0.0
    tear: float = 0.0  # Half of it arrives, and the connection breaks.


@dataclass(frozen=True)
class Scenario:
    coordinators: int
    per_file: int
    twopc: int
    clients: int
    callers: int  # In each client.
    operations: int  # Of each caller.
    workload: Config
    timeout: float
    lock_timeout: float
    timing: Timing
    skew: float  # One node's timers may run this many times as fast as the usual rate, or as slow.
    limits: dict[str, int]
    weather: Weather
    faults: dict[str, float]  # Weights.
    fault_gap: float  # The longest time between two faults.
    fault_time: float  # The longest that one lasts.
    gentle: bool  # Faults hit one coordinator alone, so no call may fail.


def draw(random: Random) -> Scenario:
    coordinators, per_file = random.choice([(3, 3)] * 6 + [(4, 3), (5, 3), (5, 3), (5, 5), (1, 1), (2, 1)])
    clients, callers = random.choice([(2, 1), (2, 2), (3, 1), (3, 1), (3, 2), (4, 1), (5, 1)])
    gentle = per_file > 1 and random.random() < 0.1

    def sometimes(chance: float, most: float) -> float:
        return random.uniform(0, most) if random.random() < chance and not gentle else 0.0

    timing = replace(
        Timing(),
        fold=random.choice([0.05, 0.3, 1.0]),
        forget_commits=random.choice([0.05, 0.5, 5.0]),
        carry=random.choice([0.0, 0.1]),
    )
    if random.random() < 0.3 and not gentle:
        forget = random.choice([0.02, 0.1, 0.5])
        timing = replace(timing, forget_senders=forget, fresh_slot=random.choice([0.3, 60.0]))

    kinds = ("crash", "pause", "isolate") if gentle else FAULTS
    faults = {kind: random.random() for kind in kinds if random.random() < 0.6} or {"crash": 1.0}
    return Scenario(
        coordinators=coordinators,
        per_file=per_file,
        twopc=random.choice([0, 1, 1, 2]),
        clients=clients,
        callers=callers,
        operations=random.randint(30, 60) // (clients * callers),
        workload=Config(
            files=random.choice([1, 2, 2, 3]),
            mix=random_mix(random),
            think_time=random.choice([0.005, 0.03, 0.1, 0.3]),
            cancel_chance=sometimes(0.5, 0.2),
        ),
        timeout=10.0 if gentle else random.choice([0.2, 1.0, 3.0]),
        lock_timeout=5.0 if gentle else random.choice([0.1, 0.3, 1.0]),
        timing=timing,
        skew=1.0 + sometimes(0.5, 2.0),
        limits={name: random.randint(*span) for name, span in TINY_LIMITS.items() if random.random() < 0.3},
        weather=Weather(
            delay=random.choice([0.001, 0.002, 0.005]),
            loss=sometimes(0.4, 0.06),
            duplication=sometimes(0.4, 0.1),
            reordering=sometimes(0.4, 0.1),
            stall=sometimes(0.5, 0.05),
            tear=sometimes(0.3, 0.02),
        ),
        faults=faults,
        fault_gap=random.choice([0.05, 0.2, 0.6]),
        fault_time=random.choice([0.03, 0.3, 1.5]),
        gentle=gentle,
    )
