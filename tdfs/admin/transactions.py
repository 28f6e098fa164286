"""Aborting a transaction whose owner is alive, and stuck."""

from tdfs.client.session import Session
from tdfs.entries import Phase, Standing, TryTXAbort
from tdfs.errors import Error
from tdfs.net.messages import Report, Status
from tdfs.tasks import each


async def abort_transaction(session: Session, tx: str) -> None:
    """It does what an expiry does, so it cannot undo a commit."""
    session.peers.check_rights(governing=True)
    phases: dict[str, Phase] = {}

    async def stop(name: str) -> None:
        (result,) = await session.access.writer.send(name, [TryTXAbort(tx)], session.deadline())
        assert isinstance(result, Standing)
        phases[name] = result.phase

    while names := [name for name in await _some_files(session, tx) if name not in phases]:
        await each(stop, names)
        await each(lambda name: session.resolver.resolve(name, session.deadline()), names)
    if not phases:
        raise Error(f"no transaction {tx!r} is open: `tdfs status` lists those that are")
    if Phase.ABORTING not in phases.values():
        raise Error(f"transaction {tx} was not aborted: it has come to its own end meanwhile")


async def _some_files(session: Session, tx: str) -> list[str]:
    reports = await session.peers.gather(session.peers.links, "", Status(), Report)
    found = (it for report in reports.values() for it in report.transactions if it.tx == tx)
    return sorted({name for it in found for name in it.files})
