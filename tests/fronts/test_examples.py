"""The programs in examples/."""

import signal
import sys

from tests.real.harness import ROOT, eventually, run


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


def test_a_dataset_replaces_its_earlier_self_whole(other, name, tmp_path):
    (tmp_path / "a.csv").write_text("1")
    (tmp_path / "b.csv").write_text("2")
    assert run(*example("dataset"), tmp_path, name).ok() == b"a.csv ok\nb.csv ok\n"
    (tmp_path / "a.csv").unlink()
    assert run(*example("dataset"), tmp_path, name).ok() == b"b.csv ok\n"
    assert [info.name for info in other.list(name)] == [f"{name}/manifest.json", f"{name}/parts/b.csv"]
