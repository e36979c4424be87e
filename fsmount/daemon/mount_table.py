"""The system's table of mounts, and the programs that change it."""

import errno
import os
import re
import shutil
import subprocess
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import quote, unquote_to_bytes

from backends.protocol import StrewfsError

# A fixed path, because the user's may lead through the very mount in question.
_TOOLS = "/usr/local/bin:/usr/bin:/bin:/usr/sbin:/sbin:/run/wrappers/bin"
TOOL_ENVIRONMENT = {"LC_ALL": "C", "PATH": _TOOLS}


@dataclass(frozen=True, slots=True)
class Mounted:
    mountpoint: Path
    volume_file: Path
    # As `major:minor`.
    device: str
    # A remount changes these, and it is still the same mount.
    read_only: bool = field(default=False, compare=False)
    owner_uid: int = field(default=0, compare=False)


def strewfs_mounts() -> list[Mounted]:
    found = []
    for line in Path("/proc/self/mountinfo").read_bytes().splitlines():
        fields = line.split(b" ")
        kind, source, options = fields[fields.index(b"-") + 1 :][:3]
        if kind == b"fuse.strewfs":
            owner = re.search(rb"user_id=(\d+)", options)
            found.append(
                Mounted(
                    _path(fields[4]),
                    Path(os.fsdecode(unquote_to_bytes(source))),
                    fields[2].decode(),
                    read_only=options.startswith(b"ro"),
                    owner_uid=int(owner[1]) if owner else 0,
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


def _run(program: str, *arguments: str) -> str:
    if (path := shutil.which(program, path=_TOOLS)) is None:
        raise StrewfsError(f"{program} is missing; install the fuse3 and coreutils packages")
    done = subprocess.run(
        [path, *arguments],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        env=TOOL_ENVIRONMENT,
        cwd="/",
    )
    return (done.stderr.decode(errors="replace").strip() or "failed") if done.returncode else ""


def _path(escaped: bytes) -> Path:
    return Path(os.fsdecode(re.sub(rb"\\([0-7]{3})", lambda m: bytes([int(m[1], 8)]), escaped)))
