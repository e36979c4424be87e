"""Network filesystems that show old listings or defer writes, and the options that stop them.

A writer learns that it has been replaced from a listing, and counts on fsync having reached the
server. The kernel shows the options of NFS and SMB. Those of a FUSE program are only on its
command line, so a program that cannot be found counts as caching.
"""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from backends.directory.mounts import Mount

_PROC = Path("/proc")
_NO_TIME = re.compile(r"0+(\.0*)?(ms|s|m|h)?")
_RCLONE_VARIABLES = (b"RCLONE_DIR_CACHE_TIME=", b"RCLONE_VFS_CACHE_MODE=")
_BUCKET_PROGRAMS = ("s3fs", "gcsfuse", "goofys", "geesefs", "mountpoint-s3")


def hazard(mount: Mount, proc: Path = _PROC) -> str:
    """Empty for a filesystem that is safe, or that we know nothing of."""
    if mount.kind in ("nfs", "nfs4"):
        return _nfs(mount)
    if mount.kind in ("cifs", "smb3"):
        return _smb(mount)
    if mount.kind == "fuse.sshfs":
        return max(_sshfs(mount, options) for options in _program_options(mount, proc))
    if mount.kind == "fuse.rclone":
        return max(_rclone(mount, options) for options in _program_options(mount, proc))
    if mount.kind.removeprefix("fuse.") in _BUCKET_PROGRAMS or mount.source in _BUCKET_PROGRAMS:
        return f"{mount.point} is a mounted bucket, whose listings are cached; name it as s3://"
    return ""


def _nfs(mount: Mount) -> str:
    if "noac" in mount.options or mount.options.get("acdirmax") == "0":
        return ""
    return f"NFS caches listings; mount {mount.point} with -o acdirmin=0,acdirmax=0"


def _smb(mount: Mount) -> str:
    options, faults = mount.options, {}
    if options.get("acdirmax", options.get("actimeo")) != "0":
        faults["actimeo=0"] = "caches listings"
    if options.get("cache") == "loose":
        faults["cache=strict"] = "caches files"
    if "nostrictsync" in options:
        faults["strictsync"] = "defers writes"
    if not faults:
        return ""
    return f"SMB {' and '.join(faults.values())}; mount {mount.point} with -o {','.join(faults)}"


def _sshfs(mount: Mount, options: Mapping[str, str]) -> str:
    if "no" in (options.get("dir-cache"), options.get("cache")):
        return ""
    return f"sshfs caches listings; mount {mount.point} with -o dir_cache=no"


def _rclone(mount: Mount, options: Mapping[str, str]) -> str:
    faults = {}
    if not _NO_TIME.fullmatch(options.get("dir-cache-time", "5m")):
        faults["--dir-cache-time 0"] = "caches listings"
    if options.get("vfs-cache-mode", "off").lower() not in ("off", "minimal"):
        faults["--vfs-cache-mode off"] = "answers fsync before the remote has the file"
    if not faults:
        return ""
    return f"rclone {' and '.join(faults.values())}; mount {mount.point} with {' '.join(faults)}"


def _program_options(mount: Mount, proc: Path) -> list[dict[str, str]]:
    """Of each process that may be serving the mount; the defaults if none is in sight."""
    found = [
        (arguments, _options([*_rclone_variables(process), *arguments]))
        for process, arguments in _processes(mount.kind.removeprefix("fuse."), proc)
    ]
    exact = [
        options for arguments, options in found if mount.point in map(os.path.normpath, arguments)
    ]
    # A program in the background has left the directory that a relative path started from.
    likely = [
        options
        for arguments, options in found
        if any(_may_name(argument, mount.point) for argument in arguments)
    ]
    return exact or likely or [{}]


def _may_name(argument: str, point: str) -> bool:
    tail = re.sub(r"^(\.\./)+", "", os.path.normpath(argument))
    return point.endswith("/" + tail) or (os.path.isabs(tail) and _link_target(tail) == point)


def _link_target(path: str) -> str:
    """Resolves the parents only, since the mount point itself may hang."""
    return os.path.join(os.path.realpath(os.path.dirname(path)), os.path.basename(path))


def _processes(program: str, proc: Path) -> Iterator[tuple[Path, list[str]]]:
    for process in proc.glob("[0-9]*"):
        with suppress(OSError):
            if program.encode() in (process / "comm").read_bytes():
                yield process, os.fsdecode((process / "cmdline").read_bytes()).split("\0")[1:-1]


def _rclone_variables(process: Path) -> list[str]:
    """As arguments. Started from fstab, rclone moves its options into its environment."""
    try:
        variables = (process / "environ").read_bytes().split(b"\0")
    except OSError:
        return []
    return [
        "--" + os.fsdecode(each).removeprefix("RCLONE_").lower()
        for each in variables
        if each.startswith(_RCLONE_VARIABLES)
    ]


def _options(arguments: Sequence[str]) -> dict[str, str]:
    """Reads `-o a=1,b=2`, `-oa=1`, `--a=1` and `--a 1`. The last one wins."""
    settings: list[str] = []
    for argument, following in zip(arguments, [*arguments[1:], ""], strict=False):
        if argument.startswith("--"):
            settings.append(argument[2:] if "=" in argument else f"{argument[2:]}={following}")
        elif match := re.fullmatch(r"-[dfsvC]*o(.*)", argument):
            settings += (match[1] or following).split(",")
    pairs = (setting.partition("=") for setting in settings)
    return {name.replace("_", "-"): value for name, _, value in pairs}
