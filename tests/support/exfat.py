"""Real exFAT (exfat-fuse on a loop device): no links, no modes, no rename flags, no case."""

import os
import shutil
import subprocess
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

_TOOLS = ("mkfs.exfat", "mount.exfat-fuse", "losetup")


def why_unavailable():
    if missing := [tool for tool in _TOOLS if not shutil.which(tool)]:
        return f"exFAT tests need {', '.join(missing)} (packages exfatprogs and exfat-fuse)"
    if os.geteuid() != 0 or not all(map(os.path.exists, ("/dev/loop-control", "/dev/fuse"))):
        return "exFAT tests need root, loop devices and /dev/fuse"
    return None


def _run(*command):
    result = subprocess.run(command, capture_output=True, text=True, timeout=60)
    if result.returncode:
        raise RuntimeError(f"{command[0]} failed: {result.stderr.strip()}")
    return result.stdout.strip()


@contextmanager
def mounted_exfat(folder, size_mib=256):
    """Yield the mount point of a new filesystem, whose sparse image lies in `folder` meanwhile."""
    image, mount_point = Path(folder, "exfat.img"), Path(folder, "exfat")
    mount_point.mkdir(exist_ok=True)
    with ExitStack() as stack:
        with open(image, "xb") as file:
            file.truncate(size_mib << 20)
        stack.callback(image.unlink)
        _run("mkfs.exfat", image)
        device = _run("losetup", "--find", "--show", image)
        stack.callback(_run, "losetup", "--detach", device)
        _run("mount.exfat-fuse", device, mount_point)
        stack.callback(_unmount, mount_point)
        yield mount_point


def _unmount(mount_point):
    for _ in range(20):
        try:
            return _run("umount", mount_point)
        except RuntimeError:
            time.sleep(0.1)  # A process that is ending may still hold a file.
    _run("umount", "--lazy", mount_point)
    raise RuntimeError(f"{mount_point} was still in use")


@pytest.fixture
def exfat():
    """An empty exFAT filesystem of 256 MiB; skips the test where none can be made."""
    if reason := why_unavailable():
        pytest.skip(reason)
    with tempfile.TemporaryDirectory(prefix="exfat-") as folder, mounted_exfat(folder) as path:
        yield path
