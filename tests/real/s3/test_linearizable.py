"""Every condition is linearizable across gateways, while nodes and gateways are killed.

For a longer run, which prints what it has done: S3_FAULT_ROUNDS=10 pytest -s --timeout=0 THIS_FILE
"""

import os
import sys
from collections import Counter
from itertools import count
from pathlib import Path
from random import Random

import pytest

from tests.consistency.checkers import Violation
from tests.consistency.history import Outcome
from tests.real.harness import eventually
from tests.real.s3.gateways import new_key
from tests.real.s3.judging import judge
from tests.real.s3.racing import Race

ROUNDS = int(os.environ.get("S3_FAULT_ROUNDS", 1))
# The files are replayed from their first version, so nothing may be compacted.
SETTINGS = {"lock_timeout": 1.0, "retention": 1e9, "retained_versions": 10**9}
# How many coordinators, twopc nodes and gateways are killed together. A round has each of these once.
FAULTS = [(1, 0, 0), (0, 1, 0), (0, 0, 1), (2, 0, 0), (0, 2, 1), (1, 1, 1), (3, 0, 0), (0, 0, 2)]
ANSWERED = (Outcome.DONE, Outcome.REFUSED)


def strike(race, cluster, nodes, gateways):
    for gateway in gateways:
        gateway.close()
    cluster.kill(*nodes)
    if len(set(nodes) & set(cluster.coordinators)) > 1:
        race.wait_for(3, Outcome.UNKNOWN, Outcome.NOT_DONE)  # Some calls run out of time, and others outlast the fault.
    elif len(gateways) < len(race.gateways):
        race.wait_for(40, *ANSWERED)
    cluster.restart(*nodes)
    for gateway in gateways:
        gateway.start()
    cluster.wait_ready()


def test_racing_callers_see_one_order_while_nodes_and_gateways_are_killed(new_cluster, new_gateway):
    cluster, random = new_cluster(twopc=2, **SETTINGS), Random(0)
    key = new_key(cluster)
    gateways = [new_gateway(cluster, key, "--timeout", "1") for _ in range(2)]
    eventually(lambda: gateways[0].call("PUT", "/race").status == 200)
    race = Race(gateways, "race")
    with race.running():
        for coordinators, twopc, killed_gateways in FAULTS * ROUNDS:
            race.wait_for(80, *ANSWERED)
            nodes = random.sample(cluster.coordinators, coordinators) + random.sample(cluster.twopc, twopc)
            strike(race, cluster, nodes, random.sample(gateways, killed_gateways))
        race.wait_for(80, *ANSWERED)
        race.wait_until(lambda: not race.untried())
    for gateway in gateways:
        gateway.close()

    judge(cluster, race)
    print(Counter(f"{it.outcome} ({it.answer.status if it.answer else 'no answer'})" for it in race.requests))


def test_a_gateway_that_checks_first_and_writes_later_is_caught(new_cluster, new_gateway):
    cluster, numbers = new_cluster(**SETTINGS), count(1)
    key, program = new_key(cluster), (sys.executable, Path(__file__).with_name("careless_gateway.py"))
    gateways = [new_gateway(cluster, key, program=program) for _ in range(2)]

    def race_once():
        bucket = f"race{next(numbers)}"
        assert gateways[0].call("PUT", f"/{bucket}").status == 200
        race = Race(gateways, bucket)
        with race.running():
            race.wait_for(200, *ANSWERED)
        judge(cluster, race)

    with pytest.raises(Violation) as caught:
        eventually(race_once)
    print(caught.value)
