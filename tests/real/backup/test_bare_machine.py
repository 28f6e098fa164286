"""Trimming and backups need no temporary directory. `make test-old-sqlite` runs this on the oldest SQLite too."""

import subprocess

import pytest

from tests.real.backup.tools import SINGLE, contents_of_backup
from tests.real.faults.tools import logged, run_under
from tests.real.files.tools import HASTY, compacted, noise
from tests.real.harness import TDFS, run

# In a mount namespace of its own, the command finds every temporary directory read-only, all but its first argument.
SHUT_IN = """
set -e
mount --bind "$1" "$1"
for directory in /tmp /var/tmp /usr/tmp; do
    if [ -d $directory ]; then mount --rbind $directory $directory; mount -o remount,bind,ro $directory; fi
done
shift
cd /proc
exec env -u TMPDIR -u SQLITE_TMPDIR "$@"
"""


def shut_in(path):
    wrapper = ["unshare", "--mount", "sh", "-c", SHUT_IN, "sh", str(path)]
    trial = subprocess.run([*wrapper, "sh", "-c", "test ! -w /tmp"], capture_output=True, text=True)
    if "not permitted" in trial.stderr:
        pytest.skip(f"a mount namespace is not permitted here: {trial.stderr.strip()}")
    assert trial.returncode == 0, trial.stderr
    return wrapper


@pytest.mark.parametrize("temporary", ["writable", "read-only"])
async def test_a_coordinator_trims_and_is_backed_up(new_cluster, tmp_path, temporary):
    cluster = new_cluster(**SINGLE, start=False, retention=0, timing=HASTY)
    data, backups = cluster.path / "c1", tmp_path / "backups"
    data.mkdir()
    backups.mkdir()
    wrapper = shut_in if temporary == "read-only" else lambda path: []
    run_under(cluster, "c1", *wrapper(data))
    cluster.restart("c1")
    async with cluster.connect() as fs:
        for number in range(40):
            last = await fs.append("log", noise(number, 20_000), create=True)
        await fs.get("log", version=last.version)
        await fs.put("log", "short")
        first = await fs.create("large", noise(0, 200_000))
        await fs.put("large", "small")
        await compacted(fs, "log", last.version)
        await compacted(fs, "large", first.version)
    run(*wrapper(backups), TDFS, "--connect", cluster.seeds, "backup", backups / "saved").ok()
    assert contents_of_backup(backups / "saved") == {"log": b"short", "large": b"small"}
    assert [path.name for path in backups.iterdir()] == ["saved"]
    assert not logged(cluster, "c1", "out of service")
