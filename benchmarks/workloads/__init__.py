"""Each workload sets up its files, measures, and checks that the data is what its calls should have left.

The same code drives every system. Each client process runs it once, for its share of the callers.
"""

from random import Random

VALUE = Random(0).randbytes(256)


class WrongData(Exception):
    pass


def expect(found: object, wanted: object) -> None:
    if found != wanted:
        raise WrongData(f"found {found!r:.200}, and not {wanted!r:.200}")


def stamped(caller: int, serial: int, filler: bytes = VALUE) -> bytes:
    """No two writes are alike, so that no system can store them as one, and a lost one shows."""
    return (caller << 40 | serial).to_bytes(8) + filler[8:]


def stamp_of(data: bytes) -> tuple[int, int]:
    return divmod(int.from_bytes(data[:8]), 1 << 40)
