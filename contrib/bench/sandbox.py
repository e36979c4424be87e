"""Network, mount and process namespaces for a whole run, which the kernel clears when it ends."""

import ctypes
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

_VARIABLE = "STREWFS_BENCH_SCRATCH"
_MNT_DETACH = 2
_ENTER = [
    *("setpriv", "--pdeathsig", "KILL"),
    *("unshare", "--net", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"),
    # The first process must reap orphans, and outlive Ctrl-C while the tables are printed.
    *("sh", "-c", 'trap : INT; ip link set lo up && "$@"; exit $?', "sh"),
]


def scratch() -> Path | None:
    """The run's directory, or None outside the namespaces."""
    if _VARIABLE not in os.environ:
        return None
    folder = Path(os.environ[_VARIABLE])
    # Our copy of somebody else's FUSE mount would keep it alive after they unmount it.
    for line in Path("/proc/self/mounts").read_bytes().splitlines():
        _, where, kind, *_ = line.split()
        if kind in (b"fuse.strewfs", b"fuseblk") and not folder.is_relative_to(os.fsdecode(where)):
            ctypes.CDLL(None).umount2(where, _MNT_DETACH)
    return folder


def run_inside(parent: Path) -> int:
    if os.geteuid():
        sys.exit("the benchmark drops caches and makes namespaces; run it with sudo")
    folder = tempfile.mkdtemp(prefix="strewfs-bench-", dir=parent.absolute())
    foreign = ("AWS_", "STREWFS_STATE", "STREWFS_KEY_", "GIT_")
    environment = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(foreign) and not name.lower().endswith("_proxy")
    }
    environment[_VARIABLE] = folder
    environment["PATH"] = f"{Path(sys.executable).parent}:{os.environ['PATH']}:/usr/sbin:/sbin"
    try:
        child = subprocess.Popen([*_ENTER, sys.executable, *sys.orig_argv[1:]], env=environment)
        for number in (signal.SIGTERM, signal.SIGHUP):
            signal.signal(number, lambda *_: child.kill())
        signal.signal(signal.SIGINT, lambda *_: signal.alarm(10))
        signal.signal(signal.SIGALRM, lambda *_: child.kill())
        return abs(child.wait())
    finally:
        for _ in range(20):  # Killed servers may go on writing for a moment.
            shutil.rmtree(folder, ignore_errors=True)
            if not os.path.exists(folder):
                break
            time.sleep(0.25)
