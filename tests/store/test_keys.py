"""The table of append keys finds what a dict would, and no lost row passes for a key that was never used."""

from random import Random

import pytest

from tdfs.entries import KeyUse
from tdfs.store.faults import Damaged

NAMES = ["a", "a/b", "é"]
KEYS = ["k", "k\0", "kk", "\uffff", "🌍"]
PLACES = [(name, key, version) for name in NAMES for key in KEYS for version in (1, 2, 300)]


def use_at(version):
    return KeyUse(b"digest", version, 0, 1)


@pytest.mark.parametrize("seed", range(3))
async def test_rows_are_found_whatever_the_order_of_adding_and_dropping(replicas, seed):
    random, keys, kept = Random(seed), replicas.tables.keys, set()
    for _ in range(200):
        name, key, version = place = random.choice(PLACES[: random.choice([3, None])])
        if random.random() < 0.5:
            keys.add(name, [(key, use_at(version))], 0.0)
            kept.add(place)
        else:
            keys.drop([place])
            kept.discard(place)
        name, key, version = place = random.choice(PLACES)
        earlier = [it[2] for it in kept if it[:2] == (name, key) and it <= place]
        assert keys.last_use(*place) == (use_at(max(earlier)) if earlier else None)
        later = [(it[1], use_at(it[2])) for it in sorted(kept) if it[0] == name and it > place]
        assert keys.page(name, (key, version), 4) == later[:4]


@pytest.mark.parametrize("seed", range(5))
async def test_a_key_is_linked_in_rightly_whatever_has_changed_since_it_was_looked_for(replicas, seed):
    random, keys, kept = Random(seed), replicas.tables.keys, set()
    for version in range(1, 300):
        name, some = random.choice(NAMES), [str(key) for key in random.sample(range(40), 3)]
        for key in random.sample(range(40), 10):
            keys.last_use(random.choice(NAMES), str(key), random.randint(0, version))
        if random.random() < 0.4:
            keys.add(name, [(key, use_at(version)) for key in some], 0.0)
            kept.update((name, key, version) for key in some)
        else:
            keys.drop(gone := random.sample(sorted(kept), min(len(kept), 2)))
            kept.difference_update(gone)
        keys.check()
    assert set(replicas.database.query("SELECT name, key, version FROM keys")) == kept


@pytest.mark.parametrize("lost", [PLACES[:1], PLACES[20:21], PLACES[-1:], PLACES], ids=["first", "one", "last", "all"])
async def test_a_lost_row_is_noticed_by_whoever_needs_it(replicas, lost):
    keys = replicas.tables.keys
    for name, key, version in PLACES:
        keys.add(name, [(key, use_at(version))], 0.0)
    replicas.database.execute_many("DELETE FROM keys WHERE name = ? AND key = ? AND version = ?", lost)
    with pytest.raises(Damaged):
        keys.last_use(*lost[-1])
    with pytest.raises(Damaged):
        keys.page(lost[-1][0], ("", 0), 100)
