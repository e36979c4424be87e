"""Real mounts to put backends and state on, and the ways in which they go wrong."""

import contextlib
import os
import subprocess
import sys

from tests.support.mounts import environment, eventually


def mount(*arguments):
    subprocess.run(["mount", *map(os.fspath, arguments)], check=True)


def unplug(path):
    subprocess.run(["umount", "--lazy", path], capture_output=True)


@contextlib.contextmanager
def small_disk(path, mebibytes):
    path.mkdir(exist_ok=True)
    mount("-t", "tmpfs", "-o", f"size={mebibytes}m,mode=700", "tmpfs", path)
    try:
        yield path
    finally:
        unplug(path)


def fill(path):
    """Take all the room that is left; returns the file that holds it."""
    with contextlib.suppress(OSError), open(path / "ballast", "ab", buffering=0) as file:
        while file.write(bytes(1 << 20)):
            pass
    return path / "ballast"


class Disk:
    """A pass-through filesystem on `path`, whose files lie beside it."""

    def __init__(self, path):
        self.path, self.store = path, path.with_suffix(".store")
        self._switch = path.with_suffix(".switch")
        path.mkdir()
        self.store.mkdir()
        self.suffer("")
        module = "tests.mounted.posix.passthrough"
        self._process = subprocess.Popen(
            [sys.executable, "-m", module, self.store, path, self._switch], env=environment()
        )
        eventually(path.is_mount)

    def suffer(self, illness):
        """`hang`, `stall`, the name of an errno, or nothing to be well again."""
        draft = self._switch.with_suffix(".draft")
        draft.write_text(illness)
        draft.replace(self._switch)

    def close(self):
        self._process.kill()
        self._process.wait()
        unplug(self.path)
