"""The names of the files that tdfs keeps for itself.

Each has a "." part, so no user's file can have one. They are replicated, moved and backed up like any other file, but
no listing or listener shows them, and no certificate with prefixes reaches them.
"""

RESERVED = "./"
# Coordinators let only nodes and admins read or write these.
SECRETS = f"{RESERVED}secrets/"


def is_reserved(name: str) -> bool:
    return name.startswith(RESERVED)
