"""What workloads need of a filesystem; as it stands, a directory on the disk itself."""

import os
import shutil
import subprocess
import time
from contextlib import ExitStack
from pathlib import Path

from contrib.bench import machine
from contrib.bench.model import Bench

_PATIENCE_S = 120


class Missing(Exception):
    """A peer is not installed."""


def require(program: str) -> None:
    if shutil.which(program) is None:
        raise Missing(f"{program} is not installed; run: contrib/setup bench")


class System:
    keeps_data = True

    def __init__(self, bench: Bench, folder: Path) -> None:
        self.bench = bench
        self.folder = folder
        self.path = folder / "mnt"
        self.path.mkdir(parents=True)
        self.environment = dict(os.environ)
        self.stack = ExitStack()
        self.process: subprocess.Popen[bytes] | None = None
        self.peak_bytes = 0

    def create(self) -> None:
        pass

    def server_command(self) -> list[object]:
        """Serves `path` in the foreground until it is unmounted."""
        return []

    def mount(self) -> None:
        if not (command := self.server_command()):
            return
        with (self.folder / "log").open("ab") as log:
            self.process = subprocess.Popen(
                list(map(str, command)),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env=self.environment,
                start_new_session=True,
            )
        while not os.path.ismount(self.path):
            if self.process.poll() is not None:
                raise RuntimeError(f"the mount ended with {self.process.returncode}")
            time.sleep(0.005)
        os.statvfs(self.path)

    def unmount(self) -> None:
        if self.process is not None:
            machine.run("umount", self.path)
            if code := self.process.wait(_PATIENCE_S):
                raise RuntimeError(f"the mount ended with {code}")
            self.process = None

    def go_cold(self) -> None:
        self.unmount()
        self.mount()
        machine.drop_caches(self.folder)

    def make_durable(self) -> None:
        """All closed files. The disk is flushed too, for peers that leave that to the kernel."""
        with machine.opened(self.path) as fd:
            os.fsync(fd)
        machine.flush_disk(self.folder)

    def bytes_sent(self) -> int | None:
        """To backends since mounting, if the system counts them."""
        return None

    def finish(self) -> None:
        self.unmount()

    def kill(self) -> None:
        if (process := self.process) is not None and process.poll() is None:
            os.killpg(process.pid, 9)
            # One that waits for its own mount cannot die until the connection is cut.
            subprocess.run(["umount", "-f", "--no-canonicalize", self.path], capture_output=True)
            process.wait()

    def close(self) -> None:
        self.kill()
        subprocess.run(["umount", "--lazy", "--no-canonicalize", self.path], capture_output=True)
        self.stack.close()

    def log_tail(self) -> str:
        log = self.folder / "log"
        return log.read_text(errors="replace")[-3000:] if log.exists() else ""
