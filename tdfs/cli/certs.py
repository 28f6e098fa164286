"""`tdfs certs`. The library that it needs is slow to import, so no other command does."""

from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING

import click

from tdfs.cli.options import PATH, checked_prefixes
from tdfs.cli.printable import printable
from tdfs.cluster.rights import Rights
from tdfs.cluster.scope import Scope
from tdfs.errors import ConfigError, Error
from tdfs.util.paths import exists

if TYPE_CHECKING:
    from tdfs.admin.certs import Authority, Issued

_EXAMPLES = """\b
Example:
  tdfs certs certs
  tdfs certs certs --role read-only --name dashboard --days 90 --replace
  tdfs certs certs --role read-write --name team-a --prefix team-a/ --read-prefix shared/ --replace"""


@click.command(epilog=_EXAMPLES)
@click.argument("directory", metavar="DIR", type=PATH)
@click.option("--role", type=click.Choice([rights.value for rights in Rights]), help="Issue one more certificate.")
@click.option("--name", metavar="NAME", help="Call it NAME.pem. [default: the role]")
@click.option("--days", type=click.IntRange(1, 10_000), default=730, metavar="N", help="Its life. [default: 730]")
@click.option("--replace", is_flag=True, help="Renew it: write over the file of that name.")
@click.option("--prefix", "prefixes", multiple=True, metavar="PREFIX", help="Limit it to such names. It may repeat.")
@click.option("--read-prefix", "read_prefixes", multiple=True, metavar="PREFIX", help="The same, for reading only.")
def certs(
    directory: Path,
    role: str | None,
    name: str | None,
    prefixes: tuple[str, ...],
    read_prefixes: tuple[str, ...],
    days: int,
    replace: bool,
) -> None:
    """Make an authority in DIR, and a certificate for each role. What is there already is kept."""
    from tdfs.admin.certs import identity_path

    if role is None and (name is not None or replace):
        raise click.UsageError("--name and --replace need --role")
    scope = _scope(Rights(role) if role else None, name, prefixes, read_prefixes)
    wanted = {role if name is None else name: Rights(role)} if role else {rights.value: rights for rights in Rights}
    paths = {name: identity_path(directory, name) for name in wanted}
    authority = _authority(directory, create=role is None and not any(exists(path) for path in paths.values()))
    until = datetime.now(UTC) + timedelta(days=days)
    for name, path in paths.items():
        if replace or not exists(path):
            _issue(authority, path, name, wanted[name], scope, until, replace=replace)
        elif role:
            raise Error(f"{path} exists: give --replace to renew it, or another --name")
        else:
            _say(f"kept {path}")


def _scope(rights: Rights | None, name: str | None, prefixes: tuple[str, ...], read: tuple[str, ...]) -> Scope | None:
    if not (prefixes or read):
        return None
    if rights is None or rights.administers or name is None:
        raise click.UsageError("--prefix and --read-prefix need a --name, and the --role read-write or read-only")
    every = checked_prefixes((*prefixes, *read), "a certificate")
    return Scope.of(every[: len(prefixes)], every[len(prefixes) :]) if rights.writes else Scope.of(read=every)


def _issue(
    authority: "Authority",
    path: Path,
    name: str,
    rights: Rights,
    scope: Scope | None,
    until: datetime,
    *,
    replace: bool,
) -> None:
    from tdfs.admin.certs import write_private

    old = _issued(path) if replace else None
    if old and old.grant.scope and not scope:  # A renewal must not widen a certificate by accident.
        if rights is not old.grant.rights:
            raise Error(f"{path} has prefixes: to change its role, give them again, or delete the file first")
        scope = old.grant.scope
    write_private(path, authority.issue(name, rights, until, scope), replace=replace)
    _say(f"wrote {path}: {rights}, until {until:%Y-%m-%d}" + (f"; it {scope.describe()}" if scope else ""))
    if old and old.until > datetime.now(UTC):
        _say(f"the old one works until {old.until:%Y-%m-%d}, or `tdfs revoke --serial {old.grant.serial}`")


def _issued(path: Path) -> "Issued | None":
    from tdfs.admin.certs import Issued

    with suppress(ConfigError):  # A missing or damaged file may be replaced too.
        return Issued.load(path)
    return None


def _authority(directory: Path, *, create: bool) -> "Authority":
    from tdfs.admin.certs import AUTHORITY, Authority, write_private

    path = directory / f"{AUTHORITY}.pem"
    if exists(path):
        return Authority.load(path)
    if not create:
        raise ConfigError(f"{path} is missing: put it back, or run `tdfs certs` on a new directory for a new authority")
    directory.mkdir(0o700, parents=True, exist_ok=True)
    authority = Authority.create()
    write_private(path, authority.text())
    _say(f"wrote {path}: it issues certificates, and no node or client needs it")
    return authority


def _say(line: str) -> None:
    click.echo(printable(line))


COMMANDS: list[click.Command] = [certs]
