"""Mounts whose certificates allow only some things."""

import errno
import os
from datetime import UTC, datetime, timedelta
from fcntl import LOCK_EX, flock

from tdfs.admin.certs import Authority
from tdfs.cluster.rights import Rights
from tests.mount.harness import fails, is_mounted, ls, opened
from tests.real.harness import PATIENCE
from tests.real.security.conftest import _secure_cluster, certs, secure  # noqa: F401


def test_a_mount_does_what_its_prefixes_allow(secure, certs, mount):  # noqa: F811
    secure.tdfs("--tls", certs / "admin.pem", "create", "shared/note", "hello").ok()
    machine = mount(secure, "/", "--tls", certs / "team-a.pem")
    root = machine.path
    (root / "team-a").mkdir()
    (root / "team-a/d").mkdir()
    (root / "team-a/d/f").write_text((root / "shared/note").read_text())
    (root / "team-a/d").rename(root / "team-a/e")
    assert (ls(root), (root / "team-a/e/f").read_text()) == (["shared", "team-a"], "hello")
    for refused in ((root / "shared/note").unlink, (root / "shared/new").touch, (root / "ready").read_text):
        with fails(errno.EACCES):
            refused()
    with fails(errno.EACCES):
        os.open(root / "shared/note", os.O_WRONLY)
    with opened(root / "team-a/e/f", os.O_RDONLY) as file, fails(errno.ENOLCK):
        flock(file, LOCK_EX)
    assert "may not write .flock/team-a/e/f" in machine.err


def test_a_read_only_certificate_needs_a_read_only_mount(secure, certs, mount, machines, tmp_path):  # noqa: F811
    tls = ("--tls", certs / "read-only.pem")
    assert "mount with --read-only" in secure.tdfs(*tls, "mount", "/", tmp_path).failed(1)
    assert (mount(secure, "/", "--read-only", *tls).path / "ready").read_text() == "yes"


def test_a_revoked_certificate_ends_the_mount(secure, certs, mount, tmp_path):  # noqa: F811
    authority, pem = Authority.load(certs / "authority.pem"), tmp_path / "leaving.pem"
    pem.write_bytes(authority.issue("leaving", Rights.READ_WRITE, datetime.now(UTC) + timedelta(days=1)))
    machine = mount(secure, "/", "--tls", pem)
    secure.tdfs("--tls", certs / "admin.pem", "revoke", pem).ok()
    assert machine.wait(PATIENCE) != 0
    assert "certificate is revoked" in machine.err
    assert not is_mounted(machine.path)
