from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from tdfs.cluster.placement import place
from tdfs.cluster.view import View, bucket_of
from tdfs.codec import Decoder, Malformed, encode
from tdfs.limits import BUCKETS
from tests.cluster.views import config_of, members_in, view_of

FIVE = config_of([""] * 5)


def test_placement_and_the_cluster_id_never_change_since_stores_depend_on_them():
    view = view_of(FIVE)
    placed = {name: (bucket_of(name), view.bucket(name).group) for name in ["f1", "conf/app.toml", "日本語"]}
    assert placed == {"f1": (740, (1, 0, 4)), "conf/app.toml": (245, (3, 4, 2)), "日本語": (741, (4, 2, 1))}
    assert view.cluster_id == "4714fb156442c7fe"


@pytest.mark.parametrize("pattern", ["f{}", "logs/{:06}.json"])
def test_similar_names_spread_evenly_over_coordinators(pattern):
    view = view_of(FIVE)
    files = Counter(member.name for n in range(5000) for member in view.group(pattern.format(n)))
    assert list(files.values()) == pytest.approx([3000] * 5, rel=0.1)


@pytest.mark.parametrize(("size", "per_file"), [(3, 3), (5, 1), (5, 3), (9, 5)])
def test_copies_and_leads_spread_evenly_over_coordinators(size, per_file):
    groups = [bucket.group for bucket in view_of(config_of([""] * size, per_file)).buckets]
    copies = Counter(position for group in groups for position in group)
    leads = Counter(group[0] for group in groups)
    assert list(copies.values()) == pytest.approx([BUCKETS * per_file / size] * size, rel=0.15)
    assert list(leads.values()) == pytest.approx([BUCKETS / size] * size, rel=0.25)


@given(st.lists(st.sampled_from("abcd"), min_size=5, max_size=9), st.sampled_from([1, 3, 5]), st.integers(0, BUCKETS))
def test_no_zone_gets_another_copy_while_one_with_fewer_has_room(zones, per_file, bucket):
    group = place(bucket, members_in(zones), per_file)
    assert len(set(group)) == per_file
    copies = Counter(zones[position] for position in group)
    for zone in zones:
        assert copies[zone] == zones.count(zone) or copies[zone] >= max(copies.values()) - 1


def test_coordinators_without_a_zone_do_not_count_as_one_zone():
    assert view_of(config_of(["a", "", "", "", ""])).buckets == view_of(FIVE).buckets


def test_a_new_coordinator_moves_copies_only_to_itself():
    for before, after in zip(view_of(FIVE).buckets, view_of(config_of([""] * 6)).buckets, strict=True):
        assert set(after.group) - set(before.group) <= {5}


def test_the_cluster_id_depends_on_stores_and_shape_but_not_on_addresses():
    others = [view_of(FIVE, "wiped store"), view_of(config_of([""] * 5, 5)), view_of(config_of("abcde"))]
    assert view_of(FIVE).cluster_id not in [view.cluster_id for view in others]
    assert view_of(FIVE).cluster_id == view_of(config_of([""] * 5, host="moved")).cluster_id


@pytest.mark.parametrize("group", [(), (0, 1), (0, 1, 1), (0, 1, 5), (0, 1, 2, 3)], ids=str)
def test_a_view_whose_group_does_not_fit_the_membership_is_malformed(group):
    view = view_of(FIVE)
    buckets = [replace(view.buckets[0], group=group), *view.buckets[1:]]
    with pytest.raises(Malformed, match="does not fit"):
        Decoder(View)(encode([view.cluster_id, view.per_file, view.members, buckets]))
