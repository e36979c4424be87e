"""strewfs from this checkout, driven by its command line."""

import json
import signal
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path

from contrib.bench import machine
from contrib.bench.model import Bench
from contrib.bench.systems.base import System, require

COMMAND = [sys.executable, "-m", "strewfs"]


class Strewfs(System):
    def __init__(self, bench: Bench, folder: Path, create_options: Sequence[str] = ()) -> None:
        super().__init__(bench, folder)
        self.file, self.state = folder / "volume.toml", folder / "state"
        self.directories = [folder / f"d{slot}" for slot in range(6)]
        self.launcher = COMMAND
        self.options = bench.mount_options
        self._create_options = create_options
        self._profiler: subprocess.Popen[bytes] | None = None
        self._mount_count = 0
        (folder / "key").write_text("only a benchmark\n")
        (folder / "key").chmod(0o600)
        self.environment["STREWFS_STATE_DIR"] = str(self.state)
        if "key" in create_options:
            self.environment["STREWFS_KEY_FILE"] = str(folder / "key")

    def run(self, *arguments: object) -> str:
        return machine.run(*COMMAND, *arguments, env=self.environment)

    def backends(self) -> Sequence[object]:
        return self.directories

    def create(self) -> None:
        self.run("create", self.file, *self.backends(), *self._create_options)

    def server_command(self) -> list[object]:
        return [*self.launcher, "mount", "-f", self.file, self.path, "-o", self.options]

    def mount(self) -> None:
        super().mount()
        self._mount_count += 1
        if self.bench.profile:
            require("py-spy")
            stacks = self.bench.profile / f"{self.folder.name}-mount{self._mount_count}.txt"
            record = ["py-spy", "record", "--nonblocking", "--threads", "-r", "200", "-f", "raw"]
            self._profiler = subprocess.Popen(
                [*record, "-o", stacks, "-p", str(self.process.pid)], stdout=subprocess.DEVNULL
            )
            time.sleep(0.5)

    def unmount(self) -> None:
        if self._profiler is not None:
            self._profiler.send_signal(signal.SIGINT)
            self._profiler.wait()
            self._profiler = None
        if self.process is not None:
            self.peak_bytes = max(self.peak_bytes, machine.memory_bytes(self.process.pid, "VmHWM"))
        super().unmount()

    def bytes_sent(self) -> int:
        status = json.loads(self.run("status", self.file, "--json"))
        return sum(backend["bytes_written"] for backend in status["backends"])
