import re
import sys

from tests.real.harness import ROOT


def test_the_promises_hold_while_processes_are_killed_stopped_and_cut_off(spawn, tmp_path):
    environment = {"PYTHONPATH": str(ROOT), "TMPDIR": str(tmp_path)}
    soak = spawn(sys.executable, "-m", "tests.real.faults.soak", "--seconds", 6, "--seed", 1, env=environment)
    assert soak.wait() == 0, soak.err
    for figure in ("calls: done", "fault: ", "changes heard"):
        assert re.search(rf"\d  {figure}", soak.out.decode())
