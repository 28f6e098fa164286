"""Real programs, across two mounts."""

import os
import sqlite3
import time
from contextlib import closing
from random import Random

import pytest

from tdfs.limits import MIB, MOUNT_STALENESS
from tests.mount.harness import ls, need, shell

GIT = {
    "GIT_CONFIG_GLOBAL": os.devnull,
    "GIT_CONFIG_NOSYSTEM": 1,
    **{f"GIT_{who}_NAME": "Test" for who in ("AUTHOR", "COMMITTER")},
    **{f"GIT_{who}_EMAIL": "test@example.com" for who in ("AUTHOR", "COMMITTER")},
}
DESCRIBE = r"find . -mindepth 1 -printf '%p %M %T@ %l\n' | sort; find . -type f -exec sha256sum {} + | sort"


@pytest.fixture
def tree(tmp_path):
    random, root = Random(0), tmp_path / "tree"
    for directory in ("src/deep/er", "empty", "with space"):
        (root / directory).mkdir(parents=True)
    for number in range(20):
        path = root / random.choice(["src", "src/deep/er", "with space", "."]) / f"file {number} é"
        path.write_bytes(random.randbytes(random.choice([0, 10, 5000, 100_000])))
        path.chmod(random.choice([0o644, 0o755, 0o444, 0o600]))
    (root / "large").write_bytes(random.randbytes(3 * MIB))
    (root / "src/link").symlink_to("../large")
    (root / "dangling").symlink_to("nowhere")
    for path in root.rglob("*"):
        os.utime(path, ns=(0, random.randrange(10**18)), follow_symlinks=False)
    return root


def test_git_commits_on_both_machines_and_packs_on_one(a, b, tree):
    need("git")
    shell('cp -a "$TREE/." .; git init -q --template=; git add .; git commit -qm one', a, TREE=tree, **GIT)
    assert shell("git status --short; git fsck --strict", b, **GIT) == ""
    shell("echo more >> large; git mv src lib; git commit -qam two; git gc -q --prune=now", b, **GIT)
    time.sleep(MOUNT_STALENESS)  # Git goes by `lstat`, which may show the old attributes for this long.
    assert shell("git fsck --strict; git status --short; git log --format=%s", a, **GIT) == "two\none\n"
    shell('git checkout -q HEAD~; diff -r --no-dereference -x .git . "$TREE"', a, TREE=tree, **GIT)


def test_tar_unpacks_on_one_machine_and_compares_on_the_other(a, b, tree, tmp_path):
    need("tar")
    shell('tar -C "$TREE" --format=posix -cf "$TAR" .; tar -xpf "$TAR"', a, TREE=tree, TAR=tmp_path / "tree.tar")
    assert shell(DESCRIBE, b) == shell(DESCRIBE, tree)
    assert shell("tar -cf - * | tar -df - -C ../$(basename $PWD)", b) == ""


def test_rsync_finds_nothing_to_do_on_the_other_machine(a, b, tree):
    need("rsync")
    shell('rsync -a "$TREE/" copy', a, TREE=tree)
    assert shell('rsync -aic "$TREE/" copy', b, TREE=tree) == ""
    shell("echo more >> large; rm -r src/deep; touch -d 2020-01-01 src", tree)
    shell('rsync -a --delete --inplace --no-whole-file "$TREE/" copy', b, TREE=tree)
    assert shell(DESCRIBE, a / "copy") == shell(DESCRIBE, tree)


@pytest.mark.parametrize("journal", ["delete", "wal"])
def test_sqlite_serves_several_processes_on_one_mount(a, b, journal):
    need("sqlite3")
    script = f"""
        sqlite3 db 'pragma journal_mode={journal}; create table t(writer, data)'
        for writer in 1 2 3; do
            yes "insert into t values($writer, randomblob(20000));" | head -8 | sqlite3 -bail -cmd '.timeout 60000' db &
        done
        wait
        sqlite3 db 'delete from t where writer = 2; vacuum'
    """
    shell(script, a)
    with closing(sqlite3.connect(b / "db")) as database:
        assert database.execute("pragma integrity_check").fetchall() == [("ok",)]
        assert database.execute("select writer, count(*) from t group by 1").fetchall() == [(1, 8), (3, 8)]


def test_a_reader_never_misses_a_file_that_an_editor_saves_by_rename(a, b, spawn):
    """`sed -i` writes a new file and renames it over the old one, as editors do."""
    (a / "f").write_text("0\n" * 20_000)
    (a / "f").chmod(0o640)
    editor = spawn("bash", "-ec", 'for n in $(seq 15); do sed -i "s/.*/$n/" "$0"; done', a / "f")
    seen = []
    while editor.poll() is None:
        lines = (b / "f").read_text().split()
        assert lines == lines[:1] * 20_000 != []
        seen.append(int(lines[0]))
    editor.finish().ok()
    assert seen == sorted(seen)
    assert ((b / "f").read_text(), (b / "f").stat().st_mode & 0o777, ls(b)) == ("15\n" * 20_000, 0o640, ["f"])


@pytest.mark.parametrize(
    "job", ["--rw=write --bs=1m", "--rw=randwrite --bsrange=512-64k", "--rw=randwrite --ioengine=mmap"]
)
def test_fio_verifies_on_one_machine_what_it_wrote_on_the_other(a, b, job):
    need("fio")
    command = f"fio --name=job --size=8m --verify=crc32c --verify_fatal=1 --verify_state_save=0 {job}"
    shell(f"{command} --end_fsync=1", a)
    assert "READ:" in shell(f"{command} --verify_only", b)


def test_a_program_runs_from_a_mount(a, b):
    shell("cp /bin/echo echo", a)
    assert shell("./echo hello", b) == "hello\n"
