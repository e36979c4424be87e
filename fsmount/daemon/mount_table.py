"""The system's table of mounts, and the programs that change it."""

import contextlib
import errno
import os
import re
import shutil
import subprocess
import threading
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote, unquote_to_bytes

from backends.protocol import StrewfsError

# A fixed path, because the user's may lead through the very mount in question.
_TOOLS = "/usr/local/bin:/usr/bin:/bin:/usr/sbin:/sbin:/run/wrappers/bin"
_ENVIRONMENT = {"LC_ALL": "C", "PATH": _TOOLS}


@dataclass(frozen=True, slots=True)
class Mounted:
    mountpoint: Path
    volume_file: Path
    # As `major:minor`.
    device: str


def strewfs_mounts() -> list[Mounted]:
    found = []
    for line in Path("/proc/self/mountinfo").read_bytes().splitlines():
        fields = line.split(b" ")
        kind, source = fields[fields.index(b"-") + 1 :][:2]
        if kind == b"fuse.strewfs":
            found.append(
                Mounted(
                    _path(fields[4]),
                    Path(os.fsdecode(unquote_to_bytes(source))),
                    fields[2].decode(),
                )
            )
    return found


def source_name(volume_file: Path) -> str:
    """What the table shows as the device. FUSE's options take only ASCII, and split at commas."""
    return quote(os.fsencode(volume_file), safe="/@+=:")


def mounted_at(name: str | Path) -> Mounted | None:
    path = Path(os.path.realpath(name))
    return next((each for each in reversed(strewfs_mounts()) if each.mountpoint == path), None)


def is_dead(mountpoint: Path) -> bool:
    """Its process has gone, and left the mount behind."""
    try:
        os.statvfs(mountpoint)
    except OSError as error:
        return error.errno in (errno.ENOTCONN, errno.ECONNABORTED)
    return False


def detach(mountpoint: Path, *, lazy: bool = False) -> str:
    """Returns what went wrong, or nothing."""
    return _run("fusermount3", "-uz" if lazy else "-u", "--", str(mountpoint))


class MountShell:
    """Syncs and detaches for a mount's own process, and ends along with it.

    That process must not wait on its own mount. Nor can it start a program once it has files open
    on backends, since the child would flush them to a disk that may hang. So this starts first.
    """

    _SCRIPT = """trap '' TERM INT HUP
        while read -r verb; do
            case $verb in
                sync) sync -f -- "$1"; stat -f -- "$1" >/dev/null ;;
                detach) fusermount3 -uz -- "$1" ;;
            esac
            echo
        done"""

    def __init__(self, mountpoint: Path) -> None:
        self.mountpoint = mountpoint
        self._turn = threading.Lock()
        self._shell = subprocess.Popen(
            ["/bin/sh", "-c", self._SCRIPT, "strewfs-valet", mountpoint],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            bufsize=0,
            env=_ENVIRONMENT,
            cwd="/",
        )

    def write_back(self) -> None:
        """Have the kernel send dirty pages. The `stat` queues behind them, so they have arrived."""
        self._ask(b"sync\n")

    def detach(self) -> None:
        self._ask(b"detach\n")

    def _ask(self, line: bytes) -> None:
        assert self._shell.stdin and self._shell.stdout
        with self._turn, contextlib.suppress(BrokenPipeError):
            self._shell.stdin.write(line)
            self._shell.stdout.read(1)


def _run(program: str, *arguments: str) -> str:
    if (path := shutil.which(program, path=_TOOLS)) is None:
        raise StrewfsError(f"{program} is missing; install the fuse3 and coreutils packages")
    done = subprocess.run(
        [path, *arguments],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        env=_ENVIRONMENT,
        cwd="/",
    )
    return (done.stderr.decode(errors="replace").strip() or "failed") if done.returncode else ""


def _path(field: bytes) -> Path:
    return Path(os.fsdecode(re.sub(rb"\\([0-7]{3})", lambda m: bytes([int(m[1], 8)]), field)))
