"""Start an S3 server (SeaweedFS) on loopback, and mount a 4+2 volume on six of its buckets.

`contrib/s3-demo --stop` unmounts it, stops the server and deletes all that it stored.
"""

import argparse
import fcntl
import os
import shlex
import shutil
import signal
import subprocess
import sys
import threading
from pathlib import Path
from typing import TextIO

from fsmount.daemon.detaching import fork_until_released
from fsmount.daemon.mount_table import strewfs_mounts
from tests.support.s3 import S3Server

HOME = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "strewfs-s3-demo"
# The process that keeps the server holds a lock on this file, and writes its id in it.
LOCK = HOME.with_suffix(".pid")
VOLUME = HOME / "volume.toml"
STREWFS = Path(sys.executable).with_name("strewfs")


def strewfs(*arguments: object) -> None:
    environment = os.environ | {"STREWFS_STATE_DIR": str(HOME / "state")}
    command = [STREWFS, *map(str, arguments)]
    if subprocess.run(command, env=environment, stdout=subprocess.DEVNULL).returncode:
        sys.exit(1)


def is_free(lock: TextIO) -> bool:
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def clear() -> None:
    for mount in strewfs_mounts():
        if mount.volume_file == VOLUME:
            strewfs("unmount", "--force", mount.mountpoint)
    shutil.rmtree(HOME, ignore_errors=True)


def start(mountpoint: Path) -> None:
    release_caller = fork_until_released()
    os.setsid()
    stopping = threading.Event()
    signal.signal(signal.SIGTERM, lambda *_: stopping.set())
    with LOCK.open("a+") as lock:
        if not is_free(lock):
            sys.exit("the demo is running already; end it with: contrib/s3-demo --stop")
        lock.truncate(0)
        print(os.getpid(), file=lock, flush=True)
        clear()
        HOME.mkdir(mode=0o700)
        mountpoint.mkdir(parents=True, exist_ok=True)
        with S3Server(HOME) as server:
            variables = server.environment() | {"STREWFS_STATE_DIR": str(HOME / "state")}
            os.environ.update(variables)
            lines = [f"export {name}={shlex.quote(value)}\n" for name, value in variables.items()]
            (HOME / "env").write_text("".join(lines))
            strewfs("create", VOLUME, *(server.new_bucket() for _ in range(6)))
            strewfs("mount", VOLUME, mountpoint)
            check = shlex.join([str(STREWFS), "verify", str(mountpoint)])
            print(
                f"A volume on six buckets at {server.endpoint} is mounted on {mountpoint}.\n"
                f"Check it: (. {shlex.quote(str(HOME / 'env'))}; {check})\n"
                "Stop it and delete its data: contrib/s3-demo --stop",
                flush=True,
            )
            release_caller()
            while not stopping.wait(1):
                pass


def stop() -> None:
    with LOCK.open("a+") as lock:
        if not is_free(lock):
            for mount in strewfs_mounts():
                if mount.volume_file == VOLUME:
                    strewfs("unmount", mount.mountpoint)
            os.kill(int(LOCK.read_text()), signal.SIGTERM)
            fcntl.flock(lock, fcntl.LOCK_EX)
        clear()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="contrib/s3-demo", description=__doc__)
    default = Path.home() / "strewfs-s3-demo"
    parser.add_argument("mountpoint", nargs="?", type=Path, default=default, help=f"[{default}]")
    parser.add_argument("--stop", action="store_true")
    options = parser.parse_args()
    try:
        HOME.parent.mkdir(parents=True, exist_ok=True)
        stop() if options.stop else start(options.mountpoint.absolute())
    except (OSError, RuntimeError) as error:
        sys.exit(f"contrib/s3-demo: {error}")
