"""Real volumes, driven through the `strewfs` command as a user would."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from dispersal.base.process import start_time
from fsmount.daemon import mount_table

REPOSITORY = Path(__file__).parents[2]
COMMAND = [sys.executable, "-m", "strewfs"]


def environment(**extra):
    return os.environ | {"PYTHONPATH": str(REPOSITORY)} | {k: str(v) for k, v in extra.items()}


def strewfs(*arguments, expect=0, env=None, timeout=300, **options):
    """Run the command. `expect` None takes any exit code; a traceback always fails the test."""
    done = subprocess.run(
        [*COMMAND, *map(os.fspath, arguments)],
        env=environment(**(env or {})),
        capture_output=True,
        text=True,
        timeout=timeout,
        **{"stdin": subprocess.DEVNULL, **options},
    )
    assert "Traceback" not in done.stderr, done.stderr
    assert expect in (None, done.returncode), f"exit {done.returncode}: {done.stdout}{done.stderr}"
    return done


def eventually(condition, timeout_s=60):
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.1)
    return result


def require_fuse():
    if not os.access("/dev/fuse", os.R_OK | os.W_OK):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("/dev/fuse is not available")


class Site:
    """One host's view of a volume: a volume file, a state directory and a mount point."""

    def __init__(self, root, backends=None, env=None):
        root.mkdir(exist_ok=True)
        self.root = root
        self.file = root / "volume.toml"
        self.state = root / "state"
        self.path = root / "mnt"
        self.backends = backends or [root / f"d{n}" for n in range(6)]
        self.env = {"STREWFS_STATE_DIR": self.state, **(env or {})}
        self.path.mkdir(exist_ok=True)

    def run(self, *arguments, **options):
        return strewfs(*arguments, env=self.env, **options)

    def create(self, *options):
        self.run("create", self.file, *self.backends, *options)
        return self

    def mount(self, *options, **run_options):
        require_fuse()
        return self.run("mount", self.file, self.path, *options, **run_options)

    def unmount(self):
        self.run("unmount", self.path)

    def remount(self, *options):
        self.unmount()
        self.mount(*options)

    def status(self):
        return json.loads(self.run("status", self.file, "--json").stdout)

    def verify(self, *options, expect=0):
        return json.loads(self.run("verify", self.file, "--json", *options, expect=expect).stdout)

    def pids(self):
        """Of the mounts that this site started, from the names of their control sockets."""
        pids = [int(path.name.split("-")[1]) for path in self.state.glob("mounts/*-*")]
        return [pid for pid in pids if os.fsencode(self.root) in _command_line(pid)]

    def kill(self, number=signal.SIGKILL):
        for pid in self.pids():
            started = start_time(pid)
            os.kill(pid, number)
            eventually(lambda pid=pid, started=started: start_time(pid) != started or not started)

    def stored_bytes(self):
        return sum(path.stat().st_size for path in self.objects())

    def objects(self, backends=None):
        roots = [Path(each) for each in backends or self.backends]
        return [path for root in roots for path in sorted(root.rglob("*")) if path.is_file()]

    def log(self):
        return "".join(path.read_text() for path in self.state.glob("*/mount.log"))

    def close(self):
        self.kill()
        for entry in mount_table.strewfs_mounts():
            if entry.mountpoint.is_relative_to(self.root):
                mount_table.detach(entry.mountpoint, lazy=True)

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.close()


def _command_line(pid):
    try:
        return Path(f"/proc/{pid}/cmdline").read_bytes()
    except OSError:
        return b""
