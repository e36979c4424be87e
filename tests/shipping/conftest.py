import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.mounts import REPOSITORY, require_fuse

STREWFS = Path(sys.executable).with_name("strewfs")
PATH = f"{STREWFS.parent}:{os.environ['PATH']}:/usr/sbin:/sbin"


def run(*command, expect=0, env=None, **options):
    done = subprocess.run(
        list(map(str, command)),
        env=os.environ | {"PATH": PATH} | {name: str(value) for name, value in (env or {}).items()},
        capture_output=True,
        text=True,
        **({} if "input" in options else {"stdin": subprocess.DEVNULL}),
        **options,
    )
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == expect, f"exit {done.returncode}: {done.stdout}{done.stderr}"
    return done


def require(program="", *, root=False):
    give_up = pytest.fail if os.environ.get("CI") else pytest.skip
    if program and not shutil.which(program, path=PATH):
        give_up(f"{program} is not installed; run: contrib/setup check")
    if root and os.geteuid():
        give_up("this needs root")


@pytest.fixture(scope="session")
def staged(tmp_path_factory):
    """The files that contrib/system/install puts in place, by name."""
    destination = tmp_path_factory.mktemp("staged")
    # The checkout's own path may be one that a unit cannot hold.
    (program := tmp_path_factory.mktemp("bin") / "strewfs").symlink_to(STREWFS)
    listing = run(REPOSITORY / "contrib/system/install", program, env={"DESTDIR": destination})
    paths = list(map(Path, listing.stdout.splitlines()))
    assert all(path.is_relative_to(destination) for path in paths)
    return {path.name: path for path in paths}


@pytest.fixture
def machine(staged, tmp_path):
    """Runs commands where the helpers are in /sbin and root's home is `tmp_path`/home.

    That is in mount and process namespaces of its own, so the real machine sees none of it.
    """
    require(root=True)
    require_fuse()
    sbin = shutil.copytree(staged["mount.strewfs"].parent, tmp_path / "sbin")
    shutil.copy(shutil.which("fsck", path=PATH), sbin)
    (tmp_path / "home").mkdir()
    (tmp_path / "passwd").write_text(f"root:x:0:0::{tmp_path}/home:/bin/sh\n")
    # Copies of other tests' FUSE mounts would keep those alive, so they go first.
    script = """set -e
        umount --all --lazy --internal-only --no-canonicalize -t fuse.strewfs,fuseblk || true
        mount -n -t tmpfs run /run
        mount --bind sbin /sbin
        mount --bind passwd /etc/passwd
        echo ready
        cat; exit"""
    unshare = ["unshare", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([*unshare, "sh", "-c", script], cwd=tmp_path, **pipes) as holder:
        assert holder.stdout.readline() == b"ready\n"
        spaces = f"/proc/{holder.pid}/ns"
        enter = ["nsenter", f"--mount={spaces}/mnt", f"--pid={spaces}/pid_for_children"]
        # As bare as the environment at boot.
        yield lambda *command, **options: run(
            *enter, "env", "-i", "PATH=/usr/bin:/bin:/sbin", *command, **options
        )
