"""Starting and ending `tdfs mount`."""

import errno
import os
import signal
import subprocess
from contextlib import closing, suppress
from pathlib import Path

import pytest

from tdfs.errors import ConfigError
from tdfs.mount.fuse import fusermount
from tests.mount.harness import Mount, fails, is_mounted, ls
from tests.real.harness import PATIENCE, TDFS, run


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_unmounts_even_while_a_file_is_open(cluster, mount, fs, name, number):
    machine = mount(cluster, f"{name}/a,b\\c d")
    file = os.open(machine.path / "f", os.O_WRONLY | os.O_CREAT)
    os.write(file, b"half")
    assert machine.finish(number).status == 0
    assert not is_mounted(machine.path)
    assert "f is still open, and loses" in machine.err
    with fails(errno.ENOTCONN):
        os.close(file)
    assert fs.get(f"{name}/a,b\\c d/f") == b""


def test_it_ends_when_somebody_else_unmounts(cluster, mount, name):
    machine = mount(cluster, name)
    subprocess.run(["fusermount3", "-u", machine.path], check=True)
    assert machine.wait(PATIENCE) == 0
    assert machine.err == f"tdfs: {name}/ is mounted at {machine.path}\n"


def test_it_unmounts_a_directory_that_has_moved(cluster, mount, name, tmp_path):
    old, new = tmp_path / "old", tmp_path / "new \\ é"
    old.mkdir()
    with closing(Mount(cluster, old / "point", name)) as machine:
        machine.ready()
        old.rename(new)
        try:
            machine.send_signal(signal.SIGTERM)
            assert machine.wait(PATIENCE) == 0
            assert ls(new / "point") == []
        finally:
            fusermount.unmount(new / "point")
            new.rename(old)


def test_it_leaves_a_later_mount_on_its_directory_alone(cluster, mount, fs, name):
    fs.create(f"{name}/f", "text")
    first = mount(cluster, name)
    file = os.open(first.path / "f", os.O_RDONLY)  # This keeps the first mount running once it is out of the tree.
    subprocess.run(["fusermount3", "-uz", first.path], check=True)
    with closing(Mount(cluster, first.path, name)) as second:
        second.ready()
        assert first.finish(signal.SIGTERM).status == 0
        with suppress(OSError):
            os.close(file)
        assert (second.path / "f").read_text() == "text"


def test_it_says_so_if_it_is_covered_and_leaves_the_cover_alone(cluster, mount, name):
    machine = mount(cluster, name)
    cover = fusermount.mount(machine.path, ["ro"])
    try:
        assert machine.finish(signal.SIGTERM).status == 0
        assert "another mount covers" in machine.err
        assert Path("/proc/self/mounts").read_text().count(f" {machine.path} ") == 2
    finally:
        os.close(cover)
        fusermount.unmount(machine.path)


def test_a_read_only_mount_refuses_every_change(cluster, mount, fs, name):
    fs.create(f"{name}/f", "text")
    root = mount(cluster, name, "--read-only").path
    assert (root / "f").read_text() == "text"
    for change in ((root / "f").unlink, (root / "d").mkdir, (root / "f").touch, lambda: (root / "f").open("a")):
        with fails(errno.EROFS):
            change()


def test_the_top_of_a_mount_takes_a_mode(cluster, mount, a, name):
    mount(cluster, f"{name}/new").path.chmod(0o711)
    assert (a / "new").stat().st_mode & 0o777 == 0o711


@pytest.mark.parametrize(
    ("prefix", "directory", "spool", "words"),
    [
        ("/", "missing", "", "No such file or directory"),
        ("/", "file", "", "it is not a directory"),
        ("a//b", "empty", "", "it has an empty part"),
        (".flock", "empty", "", "holds the locks of flock"),
        ("/", "empty", "empty/tmp", "inside the mount: set TMPDIR"),
        ("/", "empty", "missing", "unsaved bytes cannot wait in"),
    ],
)
def test_what_cannot_be_mounted_is_explained(machines, tmp_path, prefix, directory, spool, words):
    (tmp_path / "file").touch()
    (tmp_path / "empty").mkdir()
    assert words in run(TDFS, "mount", prefix, tmp_path / directory, env={"TMPDIR": str(tmp_path / spool)}).failed(2)


def test_a_mount_point_in_use_is_refused(machines):
    assert "mounted there already" in run(TDFS, "mount", "/", machines[0].path).failed(2)


def test_nothing_is_mounted_without_a_cluster(machines, tmp_path):
    run(TDFS, "mount", "/", tmp_path, "--timeout", 0.2).failed(3)
    assert not is_mounted(tmp_path)


def test_a_missing_program_is_named_with_its_package(tmp_path):
    assert "install the package fuse3" in run(TDFS, "mount", "/", tmp_path, env={"PATH": str(tmp_path)}).failed(2)


def test_a_missing_device_is_named_with_its_remedy(monkeypatch, tmp_path):
    monkeypatch.setattr(fusermount, "PROGRAM", "sh")
    monkeypatch.setattr(fusermount, "DEVICE", tmp_path / "fuse")
    with pytest.raises(ConfigError, match="modprobe fuse"):
        fusermount.check_machine()
