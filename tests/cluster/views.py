"""Clusters of any shape."""

from tdfs.cluster.address import Address
from tdfs.cluster.config import ClusterConfig, Founder
from tdfs.cluster.placement import found
from tdfs.cluster.view import Member


def config_of(zones, per_file=3, host="host"):
    founders = (Founder(f"c{n}", Address(host, 7400 + n), zone) for n, zone in enumerate(zones, 1))
    return ClusterConfig(per_file, tuple(founders))


def member(name, zone="", store="store"):
    return Member(name, Address(name, 1), zone, f"{store} of {name}")


def members_in(zones):
    return [member(f"c{n}", zone) for n, zone in enumerate(zones, 1)]


def view_of(config, store="store"):
    return found(config, {founder.name: f"{store} of {founder.name}" for founder in config.founders})
