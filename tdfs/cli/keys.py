"""`tdfs keys`, for the access keys of the S3 gateway."""

from collections.abc import Sequence
from datetime import UTC, datetime

import click

from tdfs.cli.command import command, json_option
from tdfs.cli.options import Target, checked_prefixes, connection_options
from tdfs.cli.printable import printable
from tdfs.cli.reports import Report, print_all
from tdfs.cli.streams import Output
from tdfs.client.session import open_session
from tdfs.cluster.address import Address
from tdfs.runtime.host import Host
from tdfs.runtime.tasks import iterate
from tdfs.s3.storage.keys import AccessKey, Keys

_EXAMPLE = """\b
Example:
  tdfs keys create app --json
  tdfs keys list
  tdfs keys delete app"""


@command("create", "tdfs keys create app --json\ntdfs keys create viewer --prefix photos/ --read-only", strict=True)
@click.argument("name")
@click.option(
    "--prefix", "prefixes", multiple=True, metavar="BUCKET/START", help="Limit it to such objects. It may repeat."
)
@click.option("--read-only", is_flag=True, help="Let it change nothing.")
@json_option
async def create(name: str, prefixes: tuple[str, ...], read_only: bool, as_json: bool) -> None:
    """Make an access key, and print it with its secret. No other command shows that secret again."""
    checked = tuple(checked_prefixes(prefixes, "a key"))
    async with Target.current().open() as session:
        key = await Keys(session).create(name, checked, read_only=read_only)
    report = Report(environment_for(key, "\n"), {**_describe(key).data, "secret_key": key.secret_key})
    await Output().write(report.encode(as_json))


@command("list", "tdfs keys list", strict=True)
@json_option
async def list_keys(as_json: bool) -> None:
    """Show the access keys, without their secrets."""
    async with Target.current().open() as session:
        await print_all(Output().write, iterate(map(_describe, await Keys(session).all())), as_json)


@command("delete", "tdfs keys delete app", strict=True)
@click.argument("name")
@json_option
async def delete(name: str, as_json: bool) -> None:
    """Delete the key with this NAME, or this access key. Every gateway refuses it within a second."""
    async with Target.current().open() as session:
        key = await Keys(session).delete(name)
    await Output().write(Report(f"deleted {key.name}", _describe(key).data).encode(as_json))


def environment_for(key: AccessKey, separator: str) -> str:
    return f"AWS_ACCESS_KEY_ID={key.access_key}{separator}AWS_SECRET_ACCESS_KEY={key.secret_key}"


def _describe(key: AccessKey) -> Report:
    created = f"{datetime.fromtimestamp(key.created, UTC):%Y-%m-%d}"
    data = {"name": key.name, "access_key": key.access_key, "prefixes": key.prefixes, "read_only": key.read_only}
    text = printable(f"{key.access_key}  {created}  {key.name}: {key.scope.describe()}")
    return Report(text, {**data, "created": key.created})


@click.group(commands=[create, list_keys, delete], epilog=_EXAMPLE)
@connection_options
def keys() -> None:
    """Create, list and delete the access keys of the S3 gateway."""


async def advice_for_local_gateway(addresses: Sequence[Address], gateway: Address) -> list[str]:
    """Return the lines that show how to try the gateway of a local cluster, whose key stays the same between runs."""
    async with open_session(Host(), addresses, Target.current().timeout) as session:
        key = await Keys(session).named("local") or await Keys(session).create("local")
    return [
        f"an S3 gateway is running at http://{gateway}; to try it in another terminal:",
        f"  export {environment_for(key, ' ')}",
        f"  aws --endpoint-url http://{gateway} s3 mb s3://photos",
    ]


COMMANDS = [keys]
