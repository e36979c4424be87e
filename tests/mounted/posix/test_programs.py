"""Real programs, each checked by its own means after a remount."""

import contextlib
import os
import random
import shutil
import sqlite3
import subprocess

import pytest

from tests.mounted.posix.calls import ALICE, evict, opened, put
from tests.support.mounts import REPOSITORY

_GIT = {"GIT_CONFIG_GLOBAL": os.devnull, "GIT_CONFIG_SYSTEM": os.devnull}


def run(program, *arguments, cwd=None):
    if shutil.which(program) is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{program} is not installed")
    done = subprocess.run(
        [program, *arguments], cwd=cwd, env=os.environ | _GIT, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture
def source(tmp_path):
    """A tree with everything that an archive can hold."""
    root = tmp_path / "source"
    shutil.copytree(REPOSITORY / "dispersal", root, ignore=shutil.ignore_patterns("__pycache__"))
    put(root / "random", os.urandom(3 << 20), 0o4750)
    put(os.fsencode(root) + b"/\xff odd\n")
    with opened(root / "sparse") as fd:
        os.pwrite(fd, b"island", 20 << 20)
    os.link(root / "random", root / "files/same")
    os.symlink("../nowhere", root / "files/dangling")
    os.mkfifo(root / "fifo")
    os.setxattr(root / "random", "user.note", b"\0value")
    os.utime(root / "sparse", ns=(0, -(10**17) + 1))
    run("setfacl", "-m", f"u:{ALICE}:rx,d:u:{ALICE}:rwx", root / "catalog")
    if os.geteuid() == 0:
        os.chown(root / "sparse", ALICE, ALICE)
    return root


def differences(source, copy):
    return run("rsync", "-aHAXSnci", "--delete", f"{source}/", copy)


def test_git_clones_collects_and_checks(shared, folder, source):
    commit = ("-c", "user.name=A", "-c", "user.email=a@example.org", "commit", "-qam", "change")
    run("git", "init", "-q", cwd=source)
    os.chown(source / "sparse", os.geteuid(), os.getegid())
    run("git", "add", ".", cwd=source)
    run("git", *commit, cwd=source)
    run("git", "clone", "-q", "--no-local", source, folder)
    for number in range(3):
        put(folder / "__init__.py", b"%d" % number)
        run("git", *commit, cwd=folder)
    run("git", "gc", "-q", "--prune=now", cwd=folder)
    shared.cycle()
    run("git", "fsck", "--full", "--strict", cwd=folder)
    assert run("git", "status", "--porcelain", cwd=folder) == ""
    assert run("git", "rev-list", "--count", "HEAD", cwd=folder) == "4\n"


def test_second_rsync_changes_nothing(shared, folder, source):
    command = ("rsync", "-aHAXSi", f"{source}/", folder)
    assert "random" in run(*command)
    shared.cycle()
    assert run(*command) == differences(source, folder) == ""
    assert (folder / "sparse").stat().st_blocks * 512 <= 64 << 10


def test_tar_goes_in_and_comes_out(folder, source, tmp_path):
    tar = ("tar", "--format=posix", "--acls", "--xattrs", "--sparse", "--numeric-owner", "-p")
    (folder / "tree").mkdir()
    (tmp_path / "back").mkdir()
    for origin, target in [(source, folder / "tree"), (folder / "tree", tmp_path / "back")]:
        run(*tar, "-cf", folder / "archive.tar", "-C", origin, ".")
        evict(folder / "archive.tar")
        run(*tar, "-xf", folder / "archive.tar", "-C", target)
    assert differences(source, tmp_path / "back") == ""


@pytest.mark.parametrize("journal", ["wal", "delete"])
def test_sqlite_keeps_its_integrity(folder, journal, long):
    rng, model, path = random.Random(1), {}, folder / "db"
    connections = [sqlite3.connect(path) for _ in range(2)]
    assert connections[0].execute(f"PRAGMA journal_mode = {journal}").fetchone() == (journal,)
    connections[0].execute("CREATE TABLE t(key INTEGER PRIMARY KEY, value BLOB UNIQUE)")
    for turn in range(500 if long else 15):
        connection = connections[turn % 2]
        connection.execute("PRAGMA cache_size = 60")  # Spills, so rollbacks restore pages.
        rows = {rng.randrange(500): rng.randbytes(rng.randint(16, 9000)) for _ in range(30)}
        connection.executemany("INSERT OR REPLACE INTO t VALUES (?, ?)", rows.items())
        if turn % 5 == 3:
            connection.rollback()
        else:
            connection.commit()
            model |= rows
    connections[0].execute("VACUUM")
    for connection in connections:
        connection.close()
    evict(path)
    with contextlib.closing(sqlite3.connect(path)) as connection:
        assert connection.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
        assert dict(connection.execute("SELECT * FROM t")) == model


@pytest.mark.parametrize(
    "job",
    [
        "--rw=randwrite --bsrange=512-128k --bs_unaligned --numjobs=2",
        "--rw=randwrite --bs=16k --direct=1 --ioengine=posixaio --iodepth=8",
        "--rw=randwrite --bs=8k --ioengine=mmap",
    ],
)
def test_fio_verifies_what_it_wrote(folder, job, long):
    common = (
        "--name=job",
        f"--size={256 if long else 6}m",
        "--verify=crc32c",
        "--fallocate=truncate",
    )
    run("fio", *common, *job.split(), "--do_verify=0", "--end_fsync=1", cwd=folder)
    for path in folder.glob("job*"):
        evict(path)
    assert "READ:" in run("fio", *common, *job.split(), "--verify_only", cwd=folder)


def test_program_is_compiled_and_run(folder):
    for answer in (41, 42):
        put(folder / "a.c", b'#include <stdio.h>\nint main() { printf("%d"); }\n' % answer)
        run("cc", "-c", "a.c", cwd=folder)
        run("cc", "-o", "program", "a.o", cwd=folder)
        evict(folder / "program")
        assert run(folder / "program") == str(answer)
