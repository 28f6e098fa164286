"""The programs in examples/."""

import signal
import sys
from itertools import groupby

from tests.fronts.locks import waiters
from tests.real.harness import PATIENCE, ROOT, eventually, run


def example(name):
    return sys.executable, ROOT / "examples" / f"{name}.py"


def test_live_config_reloads_and_survives_a_bad_file(spawn, other, name):
    program = spawn(*example("live_config"), name)
    eventually(lambda: program.out == b"running with {'workers': 1}\n")
    other.create(name, "workers = ")
    eventually(lambda: b"keeping the last settings" in program.out)
    other.put(name, "workers = 8")
    eventually(lambda: program.out.endswith(b"running with {'workers': 8}\n"))
    assert program.finish(signal.SIGTERM).err == ""


def test_transfers_keep_the_total(other, name):
    assert run(*example("transfers"), name).ok().endswith(b"total 300\n")
    accounts = list(other.list(name))
    assert min(int(other.get(account.name)) for account in accounts) >= 0
    assert max(account.version for account in accounts) > 1


def test_the_ledger_enters_an_order_once(name):
    for _ in range(2):
        assert run(*example("ledger"), "order-17", 250, name).ok() == b"order-17 is at byte 0, and the total is 250\n"
    assert "another amount" in run(*example("ledger"), "order-17", 1, name).failed(1)


def test_a_service_is_found_while_it_runs(spawn, name):
    watcher = spawn(*example("discovery"), "watch", name)
    eventually(lambda: watcher.out == b"up: nobody\n")
    worker = spawn(*example("discovery"), "serve", name, "host-a:80", PATIENCE)
    eventually(lambda: watcher.out.endswith(b"up: host-a:80\n"))
    eventually(lambda: worker.out.endswith(b"\n"))  # The watcher may hear of the write before the worker does.
    assert worker.finish(signal.SIGINT).ok() == b"registered host-a:80\n"
    eventually(lambda: watcher.out == b"up: nobody\nup: host-a:80\nup: nobody\n")


def test_a_leader_that_is_deposed_writes_no_more_and_follows(spawn, other, name):
    first = spawn(*example("leader"), "a", name, PATIENCE)
    eventually(lambda: other.exists(f"{name}/log"))
    second = spawn(*example("leader"), "b", name, PATIENCE)
    eventually(lambda: waiters(other, f"{name}/leader"))
    other.delete(f"{name}/leader")
    eventually(lambda: b"b 3\n" in other.get(f"{name}/log") and b"a no longer leads" in first.out)
    assert second.finish(signal.SIGINT).ok() == b"b leads with token 3\n"
    eventually(lambda: b"a 5\n" in other.get(f"{name}/log"))
    assert [line for line, _ in groupby(other.get(f"{name}/log").splitlines())] == [b"a 1", b"b 3", b"a 5"]


def test_a_dataset_replaces_its_earlier_self_whole(other, name, tmp_path):
    (tmp_path / "a.csv").write_text("1")
    (tmp_path / "b.csv").write_text("2")
    assert run(*example("dataset"), tmp_path, name).ok() == b"a.csv ok\nb.csv ok\n"
    (tmp_path / "a.csv").unlink()
    assert run(*example("dataset"), tmp_path, name).ok() == b"b.csv ok\n"
    assert [info.name for info in other.list(name)] == [f"{name}/manifest.json", f"{name}/parts/b.csv"]
