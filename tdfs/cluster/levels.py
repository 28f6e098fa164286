"""Levels, which let the nodes of two releases work together.

Each release that adds to the protocol or to the log gets the next level. A cluster's level is part of its view, and no
node says or logs anything of a higher level unless an older node can safely pass over it. `tdfs upgrade` raises the
level once every coordinator understands the next one. It never falls.

Clients and twopc nodes of every level stay welcome. So what a coordinator sends them may gain fields at the end, but no
new tag and no new value of an enumeration, and replay must refuse whatever would make them lose data.
"""

from enum import Enum

VERSION = "0.2.0"
FIRST_VERSION = "0.1.0"  # The first release does not state its version.

FIRST_LEVEL = 1
NEWEST_LEVEL = 2


class Feature(Enum):
    """Something that a client may use only from some level on. Its words complete an error message."""

    ATTRIBUTES = 2, "attributes"
    DIRECTORIES = 2, "making, removing or renaming a directory"
    COPIES = 2, "copying or concatenating files"
    OPTIMISTIC = 2, "optimistic transactions"
    FAST_ROUNDS = 2, "fast rounds"
    LEASES = 2, "leases"
    LOCKS = 2, "locks"
    SNAPSHOTS = 2, "snapshot listings"
    PREFIXES = 2, "certificates with prefixes"
    REVOCATION = 2, "revoking certificates"
    S3 = 2, "the S3 gateway and its access keys"
    NEWER_BACKUP = 2, "a backup with attributes, directories or revocations"

    def __init__(self, level: int, words: str) -> None:
        self.level = level
        self.words = words
