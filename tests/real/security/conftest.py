import sys
from contextlib import closing
from datetime import UTC, datetime, timedelta

import pytest

import tdfs
from tdfs.admin.certs import Authority
from tdfs.cli.main import main
from tdfs.client.session import open_session
from tdfs.cluster.rights import Rights
from tdfs.cluster.scope import Scope
from tdfs.net.tls import Tls
from tdfs.runtime.host import Host
from tests.real.harness import LOOPBACK, PATIENCE, Cluster, Result, eventually, reserve_ports

TEAMS = {team: Scope.of([f"{team}/"], ["shared/"]) for team in ("team-a", "team-b")}


class SecureCluster(Cluster):
    def __init__(self, path, ports, certs, **shape):
        super().__init__(path, ports, **shape)
        self.certs = certs
        self.metrics = {"c1": f"{LOOPBACK}:{ports[-1]}", "twopc1": f"{LOOPBACK}:{ports[-2]}"}

    def command(self, name):
        metrics = ["--metrics", self.metrics[name]] if name in self.metrics else []
        return [*super().command(name), "--tls", str(self.certs / "node.pem"), *metrics]

    def connect(self, timeout=PATIENCE, role="read-write"):
        return tdfs.connect(self.seeds, timeout=timeout, tls=self.certs / f"{role}.pem")

    def session(self, role):
        return open_session(Host(Tls(self.certs / f"{role}.pem")), self.addresses, PATIENCE)


@pytest.fixture(autouse=True)
def _no_certificate(monkeypatch):
    monkeypatch.delenv("TDFS_TLS", raising=False)


@pytest.fixture(scope="session")
def certs(tmp_path_factory):
    """A file for each role, and some that must not work."""
    path = tmp_path_factory.mktemp("certs")
    ours, theirs = Authority.create(), Authority.create()
    now = datetime.now(UTC)
    later = now + timedelta(days=1)
    for rights in Rights:
        (path / f"{rights}.pem").write_bytes(ours.issue(rights, rights, later))
    for team, scope in TEAMS.items():
        (path / f"{team}.pem").write_bytes(ours.issue(team, Rights.READ_WRITE, later, scope))
    (path / "viewer.pem").write_bytes(ours.issue("viewer", Rights.READ_ONLY, later, Scope.of(read=["shared/"])))
    (path / "authority.pem").write_bytes(ours.text())
    (path / "expired.pem").write_bytes(ours.issue("old", Rights.NODE, now - timedelta(hours=1)))
    foreign = theirs.issue("foreign", Rights.NODE, later)
    (path / "foreign.pem").write_bytes(foreign)
    # It trusts our nodes, so the refusal is theirs.
    begin = b"-----BEGIN CERTIFICATE"
    (path / "trusting.pem").write_bytes(foreign.rpartition(begin)[0] + begin + ours.text().partition(begin)[2])
    return path


@pytest.fixture(scope="session")
def _secure_cluster(tmp_path_factory, certs):
    with reserve_ports() as ports, closing(SecureCluster(tmp_path_factory.mktemp("secure"), ports, certs)) as cluster:
        cluster.restart(*cluster.coordinators, *cluster.twopc)
        cluster.tdfs("--tls", certs / "admin.pem", "create", "ready", "yes").ok()
        # A write needs only a majority, and the tests ask every coordinator.
        eventually(lambda: cluster.tdfs("--tls", certs / "admin.pem", "status").status == 0)
        yield cluster


@pytest.fixture
def secure(_secure_cluster):
    yield _secure_cluster
    _secure_cluster.check_logs()


@pytest.fixture
def as_role(secure, certs, monkeypatch, capfdbinary):
    """Runs `tdfs` inside this process."""

    def as_role(role, *arguments):
        options = ["--connect", secure.seeds, "--tls", certs / f"{role}.pem", "--timeout", PATIENCE]
        monkeypatch.setattr(sys, "argv", ["tdfs", *map(str, [*options, *arguments])])
        with pytest.raises(SystemExit) as exit:
            main()
        out, err = capfdbinary.readouterr()
        return Result(exit.value.code, out, err.decode())

    return as_role


@pytest.fixture
def unhurried(tmp_path, ports, certs):
    """A cluster that finishes no slot and no transaction unless it is asked to."""
    timing = {"stalled_slot": 1e6, "grace": 1e6}
    with closing(SecureCluster(tmp_path / "unhurried", ports, certs, twopc=0, timing=timing)) as cluster:
        cluster.restart(*cluster.coordinators)
        yield cluster
