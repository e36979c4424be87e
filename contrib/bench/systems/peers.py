"""GlusterFS, JuiceFS, and the pyfuse3 filesystem that does nothing."""

import os
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from contrib.bench import machine
from contrib.bench.model import Bench
from contrib.bench.systems.base import System, require
from fsmount.daemon import tuning

# GlusterFS refuses bricks on loopback. This address exists only in the run's own namespace.
_ADDRESS = "192.0.2.1"
_GLUSTER = ("gluster", "--mode=script", "volume")


@contextmanager
def _gluster_volume(bench: Bench) -> Iterator[None]:
    require("glusterd")
    machine.run("ip", "link", "add", "name", "brick0", "type", "veth", "peer", "name", "brick1")
    machine.run("ip", "address", "add", f"{_ADDRESS}/32", "dev", "brick0")
    for link in ("brick0", "brick1"):
        machine.run("ip", "link", "set", link, "up")
    # The machine's own GlusterFS, if it has one, is neither seen nor changed.
    for place in ("/var/lib/glusterd", "/var/log/glusterfs", "/run"):
        private = bench.folder / f"gluster-{Path(place).name}"
        private.mkdir()
        machine.run("mount", "--no-mtab", "--bind", private, place)
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    daemon = subprocess.Popen(["glusterd", "-N"], start_new_session=True, **quiet)
    try:
        while subprocess.run([*_GLUSTER, "list"], **quiet).returncode:
            if daemon.poll() is not None:
                raise RuntimeError(f"glusterd ended with {daemon.returncode}")
            time.sleep(0.2)
        bricks = [f"{_ADDRESS}:{bench.folder}/brick{number}" for number in range(6)]
        machine.run(*_GLUSTER, "create", "ec", "disperse", 6, "redundancy", 2, *bricks, "force")
        machine.run(*_GLUSTER, "start", "ec")
        yield
        with suppress(RuntimeError):
            machine.run(*_GLUSTER, "stop", "ec", "force")
    finally:
        daemon.kill()
        daemon.wait()


class Gluster(System):
    """Disperse 4+2. Making a volume is slow, so trials share one and empty it."""

    def create(self) -> None:
        self.bench.shared(_gluster_volume)
        self.mount()
        self._empty()
        self.unmount()

    def server_command(self) -> list[object]:
        server = f"--volfile-server={_ADDRESS}"
        return ["glusterfs", "-N", "--log-file=/dev/stderr", server, "--volfile-id=ec", self.path]

    def unmount(self) -> None:
        if self.process is not None:
            machine.run("umount", self.path)
            self.process.wait(60)  # It ends itself with a signal, so its code says nothing.
            self.process = None

    def _empty(self) -> None:
        for path in self.path.iterdir():
            (shutil.rmtree if path.is_dir() else os.unlink)(path)


class JuiceFS(System):
    """With neither redundancy nor encryption."""

    def storage(self) -> list[str]:
        return ["--storage", "file", "--bucket", f"{self.folder}/objects/"]

    def create(self) -> None:
        require("juicefs")
        self._catalog = f"sqlite3://{self.folder}/catalog.db"
        options = [*self.storage(), "--trash-days", "0"]
        machine.run("juicefs", "format", *options, self._catalog, "vol", env=self.environment)

    def server_command(self) -> list[object]:
        options = ["--no-usage-report", "--cache-size", "0", "--cache-dir", self.folder / "cache"]
        return ["juicefs", "mount", *options, self._catalog, self.path]


class Nothing(System):
    keeps_data = False

    def server_command(self) -> list[object]:
        return [sys.executable, "-m", "contrib.bench.systems.nothing", self.path]

    def mount(self) -> None:
        super().mount()
        device = self.path.stat().st_dev
        tuning.widen_read_ahead(f"{os.major(device)}:{os.minor(device)}")

    def go_cold(self) -> None:
        """Its names live in its process, so it cannot be mounted afresh."""
        machine.drop_caches(self.folder)
