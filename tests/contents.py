"""Random extents and writes, and the plain bytes that they stand for."""

from tdfs.contents.edits import Kind
from tdfs.contents.extents import Extent, chunk_id
from tdfs.entries import Write


class Shelf(dict):
    """A chunk store in memory: the bytes of each chunk, by its id."""

    def put(self, data):
        self[chunk := chunk_id(data)] = data
        return chunk

    async def save(self, data):
        return self.put(data)

    def paint(self, canvas, extents, start=0):
        """Copy the bytes of each extent into a bytearray, which grows by zeros as far as it must."""
        for it in extents:
            data = self[it.chunk][it.skip :][: it.length] if it.chunk else it.data or bytes(it.length)
            assert len(data) == it.length > 0
            resize(canvas, max(len(canvas), start + it.stop))
            canvas[start + it.offset : start + it.stop] = data
        return canvas

    def joined(self, extents, start):
        """Return the bytes of the extents, which must follow each other from `start` with no gap and no overlap."""
        extents = list(extents)
        assert [it.offset for it in extents] == [start, *(it.stop for it in extents)][:-1]
        return bytes(self.paint(bytearray(), extents, -start))


def resize(canvas, size):
    canvas[:] = canvas[:size].ljust(size, b"\0")
    return canvas


def some_bytes(random, length):
    """Return random bytes. None of them is zero, so they cannot pass for a hole."""
    return random.randbytes(length).replace(b"\0", b"\1")


def some_range(random, size):
    return sorted([random.randint(0, size), random.randint(0, size)])


def some_extent(random, shelf, offset):
    length, form = random.randint(1, 9), random.random()
    if form < 0.7:
        return Extent(offset, length, some_bytes(random, length))
    if form < 0.8:
        return Extent(offset, length)
    skip = random.randint(0, 2)
    data = some_bytes(random, skip + length + random.randint(0, 2))
    shared = [chunk for chunk, old in list(shelf.items())[-8:] if len(old) >= skip + length]
    return Extent(offset, length, b"", random.choice([shelf.put(data), *shared[:1]]), skip)


_KINDS = [Kind.APPEND] * 7 + [Kind.WRITE] * 4 + [Kind.TRUNCATE] * 2 + [Kind.PUT, Kind.CREATE, Kind.DELETE]


def some_write(random, shelf, size):
    """Draw a write to a file of about `size` bytes. It may have holes, a condition, or a key that others have too."""
    kind = random.choice(_KINDS)
    options = {"create": random.random() < 0.8, "if_version": random.choice([None] * 30 + [0, 1, 2, 3])}
    options["exact"] = options["if_version"] is not None and random.random() < 0.5
    place = random.choice([0, size, random.randint(0, size), random.randint(0, size + 9)])
    if kind in (Kind.DELETE, Kind.TRUNCATE):
        return Write(kind, place if kind is Kind.TRUNCATE else 0, **options)
    extents, stop = [], place if kind is Kind.WRITE else 0
    for _ in range(random.choice([0, 1, 1, 1, 1, 2, 4])):
        extents.append(some_extent(random, shelf, stop + random.choice([0] * 8 + [1, 5])))
        stop = extents[-1].stop
    if kind is Kind.APPEND and random.random() < 0.3:
        options |= {"key": random.choice(KEYS), "digest": random.choice([b"same", b"same", b"other"])}
    return Write(kind, stop, tuple(extents), **options)


KEYS = ["k", "k1", "k2", "é"]
