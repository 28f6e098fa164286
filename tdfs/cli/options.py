"""The options that say which cluster to talk to. They may stand before the command or after it."""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self, TypeVar

import click

from tdfs import limits
from tdfs.client.session import Session, open_session
from tdfs.cluster.address import DEFAULT_ADDRESS, Address, default_addresses, parse_addresses
from tdfs.cluster.config import load_config
from tdfs.contents.names import normalise_prefix
from tdfs.entries import Role
from tdfs.net.tls import open_network
from tdfs.runtime.host import Host

F = TypeVar("F", bound=Callable[..., Any])

PATH = click.Path(path_type=Path, readable=False)  # Tab completes it. Whoever opens it says what is wrong.


@dataclass
class Target:
    """The cluster that the command line names, and how to connect to it."""

    connect: str | None = None
    cluster: Path | None = None
    timeout: float = limits.DEFAULT_TIMEOUT
    tls: Path | None = None

    @classmethod
    def current(cls) -> Self:
        return click.get_current_context().find_root().ensure_object(cls)

    def seeds(self) -> list[Address]:
        if self.connect is not None and self.cluster:
            raise click.UsageError("give --connect or --cluster, not both")
        if self.cluster:
            return [member.address for member in load_config(self.cluster).initial_members]
        return default_addresses() if self.connect is None else parse_addresses(self.connect)

    def host(self) -> Host:
        return Host(open_network(self.tls))

    def open(self, role: Role = Role.CLIENT) -> AbstractAsyncContextManager[Session]:
        return open_session(self.host(), self.seeds(), self.timeout, role)

    def open_as_operator(self) -> AbstractAsyncContextManager[Session]:
        """Connect for a command that must work even while the coordinators turn clients away."""
        return open_session(replace(self.host(), operator=True), self.seeds(), self.timeout)


def checked_prefixes(given: Sequence[str], holder: str) -> list[str]:
    """Return the normal forms of the prefixes to which a certificate or an access key is to be limited."""
    if "" in given:  # It is more likely a variable that was not set than a wish for every name.
        raise click.UsageError("a prefix is empty: give / if you mean every name")
    prefixes = list(map(normalise_prefix, given))
    for prefix in prefixes:
        if "*" in prefix or {"", ".", ".."}.intersection(prefix.split("/")[:-1]):
            raise click.UsageError(f"bad prefix {prefix!r}: give the plain start of some names, such as team-a/")
    if len(prefixes) > limits.SCOPE_PREFIXES or len("".join(prefixes).encode()) > limits.SCOPE_BYTES:
        raise click.UsageError(
            f"{holder} has at most {limits.SCOPE_PREFIXES} prefixes, of {limits.SCOPE_BYTES} bytes in all"
        )
    return prefixes


def _remember(context: click.Context, option: click.Parameter, value: object) -> None:
    if isinstance(value, float) and not 0 < value < math.inf:
        raise click.BadParameter(f"{value:g} is not a time above zero")
    if value is not None and option.name:
        setattr(context.find_root().ensure_object(Target), option.name, value)


def _option(name: str, kind: Any, metavar: str, help: str) -> Callable[[F], F]:
    return click.option(name, type=kind, metavar=metavar, help=help, callback=_remember, expose_value=False)


def timeout_option(function: F) -> F:
    help = f"How long a call keeps trying. [default: {limits.DEFAULT_TIMEOUT:g}]"
    return _option("--timeout", float, "SECONDS", help)(function)


def connection_options(function: F, *, timeout: bool = True) -> F:
    """A command whose `--timeout` has a meaning of its own leaves that option out."""
    function = _option("--tls", PATH, "FILE", "A certificate from `tdfs certs`. [default: $TDFS_TLS]")(function)
    function = _option("--cluster", PATH, "FILE", "A cluster file.")(timeout_option(function) if timeout else function)
    help = f"Any live coordinators. [default: $TDFS_CONNECT, then {DEFAULT_ADDRESS}]"
    return _option("--connect", str, "HOST:PORT,...", help)(function)
