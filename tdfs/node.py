"""`tdfs-node`: reads the options, and wires a role together."""

import gc
import logging
import os
import signal
import sys
from collections.abc import Awaitable, Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import click
import trio

from tdfs import limits
from tdfs.cli.exits import run_program
from tdfs.cli.options import PATH, Target, connection_options
from tdfs.cluster.address import Address, parse_address, parse_addresses
from tdfs.cluster.config import ClusterConfig, Joining, checked_initial_member, load_config
from tdfs.cluster.rights import Rights
from tdfs.entries import Role
from tdfs.errors import ConfigError
from tdfs.net.peers import Peers
from tdfs.net.renewal import Renewal
from tdfs.net.tls import Tls, open_network
from tdfs.runtime.host import Host, Network
from tdfs.runtime.meter import Gauges, Health
from tdfs.runtime.tasks import background
from tdfs.store.disk.directory import lock_directory
from tdfs.twopc import run_twopc
from tdfs.util.descriptors import descriptor_limit, raise_descriptor_limit

Work = Callable[[], Awaitable[None]]

_S3 = "s3"  # To the coordinators, a gateway is a client.
_EXAMPLES = """\b
Examples:
  tdfs-node --role coordinator --cluster cluster.toml --name c1 --data /var/lib/tdfs
  tdfs-node --role coordinator --join 127.0.0.1:7401 --name c4 --listen 127.0.0.1:7404 --data /var/lib/tdfs
  tdfs-node --role twopc --connect 127.0.0.1:7401
  tdfs-node --role s3 --connect 127.0.0.1:7401 --listen 127.0.0.1:7480
  tdfs-node --role client --connect 127.0.0.1:7401 script.tdfs"""


@click.command(epilog=_EXAMPLES)
@click.option("--role", required=True, type=click.Choice([*(role.value for role in Role), _S3]))
@connection_options
@click.option("--name", help="A coordinator's name, or a twopc node's name in `status`.")
@click.option("--data", type=PATH, metavar="DIR", help="A coordinator's data directory.")
@click.option("--listen", metavar="HOST:PORT", help="A gateway's address; or a coordinator's, if not as advertised.")
@click.option("--join", metavar="HOST:PORT,...", help="In place of --cluster: any member of the cluster to join.")
@click.option("--advertise", metavar="HOST:PORT", help="With --join: the address for others. [default: --listen]")
@click.option("--zone", help="With --join: copies of a file are spread over zones.")
@click.option("--metrics", metavar="HOST:PORT", help="Serve /metrics and /health there, over plain HTTP.")
@click.option("--insecure", is_flag=True, help="Let a port that has no TLS bind beyond loopback.")
@click.option("--verbose", is_flag=True, help="Log each message too.")
@click.option("--exit-with-stdin", is_flag=True, hidden=True)
@click.version_option(package_name="tdfs")
@click.argument("script", required=False, type=PATH)
@click.option("--https-cert", type=PATH, metavar="FILE", help="For a gateway: serve HTTPS with this certificate chain.")
@click.option("--https-key", type=PATH, metavar="FILE", help="Its private key, if that is not in the same file.")
@click.option("--domain", "domains", multiple=True, metavar="NAME", help="For a gateway: BUCKET.NAME names a bucket.")
@click.option(
    "--upload-expiry",
    type=click.IntRange(1, limits.LONGEST_TTL),
    metavar="SECONDS",
    help="For a gateway: how long an unfinished multipart upload is kept. [default: 7 days]",
)
def node(
    role: str,
    name: str | None,
    data: Path | None,
    listen: str | None,
    join: str | None,
    advertise: str | None,
    zone: str | None,
    metrics: str | None,
    insecure: bool,
    verbose: bool,
    exit_with_stdin: bool,
    script: Path | None,
    https_cert: Path | None,
    https_key: Path | None,
    domains: tuple[str, ...],
    upload_expiry: int | None,
) -> int:
    """Run one node of a tdfs cluster. It logs to standard error, and stops on SIGTERM."""
    target = Target.current()
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s", level=logging.WARNING)
    logging.getLogger("tdfs").setLevel(logging.DEBUG if verbose else logging.INFO)
    if role != Role.COORDINATOR and (data or join or (listen and role != _S3)):
        raise click.UsageError(f"--data, --listen and --join are for a coordinator, not for --role {role}")
    if role != _S3 and (https_cert or https_key or domains or upload_expiry):
        raise click.UsageError("--https-cert, --https-key, --domain and --upload-expiry are for --role s3")
    if not join and (advertise or zone):
        raise click.UsageError("--advertise and --zone go with --join: an initial member's are in the cluster file")
    if role == Role.CLIENT:
        if metrics is not None or insecure:
            raise click.UsageError("--metrics and --insecure are for a coordinator or a twopc node, not for a client")
        from tdfs.cli.shell.start import run_shell

        return trio.run(run_shell, target.host(), target.seeds(), target.timeout, script)
    if script:
        raise click.UsageError(f"only a client runs a script, and {str(script)!r} is not an option")

    host = Host(_node_network(target, role, insecure), descriptors=descriptor_limit)
    exporter = None if metrics is None else _Exporter(parse_address(metrics), insecure)
    if exporter:
        host = replace(host, meter=exporter.meter)

    def run(work: Work, gauges: Gauges, health: Health) -> None:
        if isinstance(host.network, Tls):
            work, gauges, health = _with_renewal(Renewal(host, host.network), work, gauges, health)
        if exporter:
            work = partial(exporter.run, host, work, gauges, health)
        _tune_gc()
        trio.run(_until_stopped, work, exit_with_stdin)

    if role == Role.TWOPC:
        name = name or f"twopc-{host.new_id()[:8]}"
        reach = _Reach()
        run(partial(run_twopc, host, target.seeds(), name, reach.follow), dict, reach.problem)
        return 0

    if role == _S3:
        if not listen or (https_key and not https_cert):
            raise click.UsageError("a gateway needs --listen HOST:PORT, and --https-key goes with --https-cert")
        try:
            from tdfs.s3.gateway import Gateway, Settings
        except ImportError as error:
            raise ConfigError(
                f"the gateway needs the library {error.name}: install tdfs with its extra, [s3]"
            ) from None
        lifetime, reach = upload_expiry or limits.S3_UPLOAD_SECONDS, _Reach()
        settings = Settings(
            target.seeds(), parse_address(listen), target.timeout, domains, https_cert, https_key, insecure, lifetime
        )
        gateway = Gateway(host, settings, reach.follow)
        raise_descriptor_limit(2 * limits.CONNECTIONS)
        run(gateway.run, gateway.gauges, reach.problem)
        return 0

    if not (name and data and bool(target.cluster) != bool(join)):
        raise click.UsageError("a coordinator needs --name NAME, --data DIR, and --cluster FILE or --join HOST:PORT")
    config = load_config(target.cluster) if target.cluster else _joining(join or "", name, advertise or listen, zone)
    address = parse_address(listen) if listen else None
    if isinstance(config, ClusterConfig):
        config.initial_member(name)  # Before the directory is made.
    raise_descriptor_limit(2 * limits.CONNECTIONS)
    # sqlite-utils imports these if they are installed, which would double the start-up time and the memory.
    for unused in {"numpy", "pandas"} - sys.modules.keys():
        sys.modules[unused] = None  # type: ignore[assignment]
    from tdfs.coordinator.role import Coordinator

    with lock_directory(data) as directory:
        coordinator = Coordinator(host, config, name, directory)
        run(partial(coordinator.run, address), coordinator.gauges, coordinator.health)
    return 0


def _joining(seeds: str, name: str, advertised: str | None, zone: str | None) -> Joining:
    if not advertised:
        raise click.UsageError("--join needs --listen HOST:PORT")
    address = parse_address(advertised)
    if address.host in ("0.0.0.0", "::"):
        raise click.UsageError(f"others cannot connect to {address}: give --advertise HOST:PORT too")
    return Joining(checked_initial_member(name, address, zone or ""), tuple(parse_addresses(seeds)))


def _node_network(target: Target, role: str, insecure: bool) -> Network:
    network = open_network(target.tls, insecure=insecure)
    if isinstance(network, Tls) and (rights := network.own_rights()) is not Rights.NODE:
        raise ConfigError(f"--role {role} needs a node certificate, and the role of this one is {rights or 'missing'}")
    return network


def _with_renewal(renewal: Renewal, work: Work, gauges: Gauges, health: Health) -> tuple[Work, Gauges, Health]:
    async def both() -> None:
        await renewal.look()  # So that the first report has the warning.
        async with background() as nursery:
            nursery.start_soon(renewal.run)
            await work()

    return both, lambda: gauges() | renewal.gauges(), lambda: renewal.problem() or health()


class _Reach:
    """A twopc node or a gateway is healthy while it reaches a majority of every group."""

    def __init__(self) -> None:
        self._peers: Peers | None = None

    def follow(self, peers: Peers) -> None:
        self._peers = peers

    def problem(self) -> str | None:
        if self._peers is None:
            return "it has not reached the cluster yet"
        lost = (group for group in self._peers.groups.values() if not group.reachable())
        return next((f"some files are unavailable to it: {group.trouble()}" for group in lost), None)


class _Exporter:
    """Imports the library for metrics, which a node without them does not pay for."""

    def __init__(self, address: Address, insecure: bool) -> None:
        from tdfs.net.metrics import Histograms, serve_metrics

        self.meter = Histograms()
        self._serve = partial(serve_metrics, address, self.meter, insecure=insecure)

    async def run(self, host: Host, work: Work, gauges: Gauges, health: Health) -> None:
        def figures() -> dict[str, float]:
            return {**gauges(), "warnings": len(host.warnings.texts())}

        callers = max(2, min(limits.HTTP_CALLERS, host.descriptors() // limits.HTTP_SHARE))
        async with self._serve(host.counts, figures, health, callers=callers):
            await work()


async def _until_stopped(role: Work, exit_with_stdin: bool) -> None:
    async def await_signal() -> None:
        await anext(signals)
        scope.cancel()

    async def await_end_of_input() -> None:
        while await trio.to_thread.run_sync(os.read, sys.stdin.fileno(), 1, abandon_on_cancel=True):
            pass
        scope.cancel()

    with trio.open_signal_receiver(signal.SIGTERM, signal.SIGINT) as signals, trio.CancelScope() as scope:
        async with background() as nursery:
            nursery.start_soon(await_signal)
            if exit_with_stdin:
                nursery.start_soon(await_end_of_input)
            await role()


def _tune_gc() -> None:
    """The cycle collector stops all requests. Spare it the modules, and what a batch of requests frees by itself."""
    gc.freeze()
    gc.set_threshold(limits.YOUNG_OBJECTS)


def main() -> None:
    run_program(node, "tdfs-node")


if __name__ == "__main__":
    main()
