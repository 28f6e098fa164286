"""Many writers on two machines append to one file."""

import errno
import os
import re
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from itertools import groupby

import pytest

from tdfs.limits import MIB
from tests.mount.harness import fails, opened, shell


def test_every_append_lands_once_and_whole(a, b):
    """The kernel cuts a write at page boundaries, and into pieces of 1 MiB."""
    sizes = [1, 3000, 4096, 10_000, 10 * MIB + 1, *[5000] * 20]

    def write(writer):
        for size in sizes:
            with opened((a, b)[writer % 2] / "log", os.O_WRONLY | os.O_APPEND | os.O_CREAT) as file:
                assert os.write(file, bytes([writer]) * size + b"\n") == size + 1

    with ThreadPoolExecutor(4) as threads:
        list(threads.map(write, range(4)))
    records = (a / "log").read_bytes().split(b"\n")[:-1]
    assert all(record.count(record[0]) == len(record) for record in records)
    by_writer = groupby(sorted(records, key=lambda record: record[0]), lambda record: record[0])
    assert {writer: list(map(len, mine)) for writer, mine in by_writer} == dict.fromkeys(range(4), sizes)


def test_processes_that_share_a_descriptor_tear_no_line(a, b):
    script = """
        for log in "$A/log" "$B/log"; do
            (for writer in 1 2 3; do (for n in $(seq 10); do /bin/echo $writer$LINE; done) & done; wait) >> "$log" &
        done
        wait
    """
    shell(script, a, A=a, B=b, LINE=(line := "x" * 3000))
    assert Counter((b / "log").read_text().split()) == {f"{writer}{line}": 20 for writer in "123"}


@pytest.mark.parametrize("machines_that_append", [1, 2])
def test_readers_see_only_whole_lines_while_the_file_grows(a, b, machines_that_append):
    def write(number, directory):
        for line in range(60):
            with (directory / "log").open("a") as file:
                file.write(f"<{number} {line} {'x' * line}>")

    def read(directory):
        while not all(writer.done() for writer in writers):
            with opened(directory / "log", os.O_RDONLY) as file:
                text = b"".join(os.read(file, MIB) for _ in range(30)).decode()
            lines = re.findall(r"<\d \d+ x*>", text)
            assert "".join(lines) == text
            assert len(set(lines)) == len(lines)

    (a / "log").touch()
    with ThreadPoolExecutor(6) as threads:
        writers = [threads.submit(write, *it) for it in enumerate([a, b][:machines_that_append])]
        list(threads.map(read, [a, b, b, b]))
    assert [writer.result() for writer in writers] == [None] * machines_that_append


def test_a_reader_that_has_seen_an_unsaved_append_never_sees_it_move(a, b):
    (a / "log").write_text("0 ")
    with opened(a / "log", os.O_RDONLY) as reader, opened(a / "log", os.O_WRONLY | os.O_APPEND) as writer:
        os.write(writer, b"ours ")
        assert os.read(reader, 100) == b"0 ours "
        with (b / "log").open("a") as file:
            file.write("theirs ")
        for more in (b"", b"more "):
            os.write(writer, more)
            os.fsync(writer)
            assert os.read(reader, 100) == more
    assert (a / "log").read_text() == "0 theirs ours more "


def test_an_append_spares_a_link_that_has_taken_the_name(a, b):
    file = os.open(a / "log", os.O_WRONLY | os.O_APPEND | os.O_CREAT)
    (b / "link").symlink_to("log.2")
    (b / "link").rename(b / "log")
    os.write(file, b"late")
    with fails(errno.ESTALE):
        os.close(file)
    assert str((b / "log").readlink()) == "log.2"
