"""strewfs on six modelled disks that seek, each with a real ext4 on a loop device."""

import json
import os
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path

from contrib.bench import machine
from contrib.bench.model import Bench
from contrib.bench.systems.base import require
from contrib.bench.systems.strewfs import Strewfs

_SEEK_S = 0.008
_BYTES_PER_S = 150e6
_IMAGE_BYTES = 16 << 30
# A new ext4 would otherwise spend its first minutes zeroing its tables.
_MKFS = ["mkfs.ext4", "-q", "-b", "4096", "-E", "assume_storage_prezeroed=1,nodiscard"]


class OnSeekingDisks(Strewfs):
    """`slowdown` stretches the disks' time, which is as if the processor were that much faster."""

    def __init__(self, bench: Bench, folder: Path, slowdown: int = 1) -> None:
        super().__init__(bench, folder)
        self.slowdown = slowdown
        self.disk_bytes_per_s = _BYTES_PER_S / slowdown
        self._platters = folder / "platters"

    def create(self) -> None:
        require("mkfs.ext4")
        images = self.folder / "images"
        self._mount(images, "-t", "tmpfs", "images")
        for directory in self.directories:
            with (images / directory.name).open("wb") as image:
                image.truncate(_IMAGE_BYTES)
            machine.run(*_MKFS, image.name)
        self._serve(images)
        for directory in self.directories:
            self._attach(directory)
        super().create()

    def backends(self) -> list[Path]:
        return [directory / "volume" for directory in self.directories]

    def counts(self) -> Counter[str]:
        """Seeks and flushes so far, of all disks together."""
        each = (os.getxattr(self._platters / d.name, "user.counts") for d in self.directories)
        return sum((Counter(json.loads(counts)) for counts in each), Counter())

    def go_cold(self) -> None:
        self.unmount()
        for directory in self.directories:
            machine.flush_disk(directory)
        super().go_cold()

    def _serve(self, images: Path) -> None:
        self._platters.mkdir()
        speeds = [str(_SEEK_S * self.slowdown), str(self.disk_bytes_per_s)]
        module = [sys.executable, "-m", "contrib.bench.systems.platters"]
        server = subprocess.Popen([*module, images, self._platters, *speeds])
        self.stack.callback(server.wait)
        self.stack.callback(server.kill)
        while not os.path.ismount(self._platters):
            if server.poll() is not None:
                raise RuntimeError(f"the disks' server ended with {server.returncode}")
            time.sleep(0.01)
        self.stack.callback(machine.run, "umount", "--lazy", self._platters)
        # By default FUSE would let all six disks have only twelve requests between them.
        self._mount(control := self.folder / "fusectl", "-t", "fusectl", "fusectl")
        for limit in ("max_background", "congestion_threshold"):
            (control / str(os.minor(self._platters.stat().st_dev)) / limit).write_text("1024")

    def _attach(self, directory: Path) -> None:
        # `mount -o loop` makes a device that goes with the mount, however the run ends.
        self._mount(directory, "-o", "loop,noatime", self._platters / directory.name)
        device = machine.run("findmnt", "-no", "SOURCE", directory).strip()
        machine.run("losetup", "--direct-io=on", device)

    def _mount(self, where: Path, *arguments: object) -> None:
        where.mkdir()
        machine.run("mount", *arguments, where)
        self.stack.callback(machine.run, "umount", "--lazy", where)
