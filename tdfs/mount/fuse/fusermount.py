"""Mounting and unmounting through `fusermount3`, which is the only part that needs root."""

import errno
import os
import shutil
import socket
import stat
import subprocess
from collections.abc import Sequence
from pathlib import Path

from tdfs.errors import ConfigError

PROGRAM = "fusermount3"
DEVICE = Path("/dev/fuse")


def check_machine() -> None:
    """Raise `ConfigError` with advice, unless this machine can mount."""
    if not shutil.which(PROGRAM):
        raise ConfigError(f"a mount needs {PROGRAM}: install the package fuse3, as with `apt install fuse3`")
    if not DEVICE.exists():
        raise ConfigError(
            f"a mount needs {DEVICE}: install the package fuse3 and run `modprobe fuse`, "
            f"or start the container with `--device {DEVICE} --cap-add SYS_ADMIN`"
        )
    if not os.access(DEVICE, os.R_OK | os.W_OK):
        raise ConfigError(f"this user may not open {DEVICE}: it usually has the mode 666, which root can give it")


def check_mount_point(path: Path) -> None:
    try:
        mode = path.stat().st_mode
    except OSError as error:
        if error.errno == errno.ENOTCONN:
            raise ConfigError(f"{path} is a mount that was killed: run `{PROGRAM} -u {path}` first") from None
        raise ConfigError(f"cannot mount on {path}: {error.strerror}") from None
    if not stat.S_ISDIR(mode):
        raise ConfigError(f"cannot mount on {path}: it is not a directory")
    if path.is_mount():
        raise ConfigError(f"cannot mount on {path}: something is mounted there already")


def mount(path: Path, options: Sequence[str]) -> int:
    """Mount on an absolute path, and return the descriptor of the device, which the program sends over a socket."""
    ours, theirs = socket.socketpair()
    with ours:
        with theirs:
            done = _run("-o", ",".join(options), "--", path, socket=theirs.fileno())
        descriptors = [] if done.returncode else socket.recv_fds(ours, 1, 1)[1]
    if not descriptors:
        raise ConfigError(f"cannot mount on {path}: {' '.join(done.stderr.split())}")
    os.set_inheritable(descriptors[0], False)
    return descriptors[0]


def unmount(path: Path) -> str:
    """Take the mount out of the tree, even if it is in use. Return the program's complaint, if it has one."""
    done = _run("-u", "-z", "--", path)
    return " ".join(done.stderr.split()) if done.returncode else ""


def _run(*arguments: str | Path, socket: int | None = None) -> subprocess.CompletedProcess[str]:
    return subprocess.run(
        [PROGRAM, *arguments],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        errors="replace",
        pass_fds=() if socket is None else (socket,),
        env=None if socket is None else os.environ | {"_FUSE_COMMFD": str(socket)},
        start_new_session=True,  # A second Ctrl-C must not end it halfway.
    )
