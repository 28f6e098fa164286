"""Real mounts, and the few calls that the tests make on them again and again."""

import errno
import os
import shutil
import signal
import subprocess
import tempfile
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import pytest

from tdfs.errors import ConfigError
from tdfs.mount.fuse import fusermount
from tests.real.harness import PATIENCE, TDFS, Program, eventually


def missing(reason):
    """Skip a test for what this machine lacks. CI installs it all, so there a skip would hide a failure."""
    (pytest.fail if os.environ.get("TDFS_REQUIRE_FUSE") else pytest.skip)(reason)


def need(*programs):
    for program in programs:
        if not shutil.which(program):
            missing(f"{program} is not installed")


@cache
def why_fuse_is_missing():
    try:
        fusermount.check_machine()
        with tempfile.TemporaryDirectory() as path:
            os.close(fusermount.mount(Path(path), ["ro"]))
            fusermount.unmount(Path(path))
    except ConfigError as error:
        return str(error)
    return ""


class Mount(Program):
    """A `tdfs mount` process, which stands for one machine."""

    running = set()  # noqa: RUF012 - all of them, so that a hung test can be ended.

    def __init__(self, cluster, path, prefix="/", *options, timeout=PATIENCE, env=None, program=(TDFS,)):
        if reason := why_fuse_is_missing():
            missing(reason)
        path.mkdir(exist_ok=True)
        self.path = path
        command = [*program, "--connect", cluster.seeds, "--timeout", timeout, "mount", prefix, path, *options]
        super().__init__(command, path, env)
        self.running.add(self)

    def ready(self):
        eventually(lambda: "is mounted at" in self.err or self.poll() is not None)
        assert self.poll() is None, self.err
        return self

    def close(self):
        self.running.discard(self)
        try:
            if self.poll() is None:
                assert self.finish(signal.SIGTERM).status == 0, self.err
        finally:
            self.kill()
            self.wait()
            if is_mounted(self.path):
                fusermount.unmount(self.path)
            super().close()


def ls(directory):
    return sorted(path.name for path in directory.iterdir())


def is_mounted(path):
    return f" {path} " in Path("/proc/self/mounts").read_text()


@contextmanager
def fails(code):
    with pytest.raises(OSError) as caught:
        yield
    assert errno.errorcode[caught.value.errno] == errno.errorcode[code]


@contextmanager
def opened(path, flags, mode=0o644):
    descriptor = os.open(path, flags, mode)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def shell(script, cwd, **env):
    """Run a script that must succeed, and return what it prints."""
    command = ["bash", "-euo", "pipefail", "-c", script]
    env = os.environ | {key: str(value) for key, value in env.items()}
    done = subprocess.run(command, cwd=cwd, env=env, capture_output=True, text=True, timeout=2 * PATIENCE)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout
