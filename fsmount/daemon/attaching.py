"""The system call that puts a mount into the kernel's table, or changes its flags there."""

import ctypes
import os
import stat
from collections.abc import Set
from pathlib import Path

from backends.protocol import StrewfsError
from fsmount.daemon import mount_table
from fsmount.daemon.mount_table import Mounted

_FLAGS = {"ro": 1, "nosuid": 2, "nodev": 4, "noexec": 8, "sync": 16, "dirsync": 128}
_MS_REMOUNT, _MS_NOATIME, _MS_POSIXACL = 32, 1024, 1 << 16


def mount_device(source: str, mountpoint: Path, flags: Set[str]) -> int | None:
    """Returns the open FUSE device, or None where only fusermount3 may mount.

    libfuse could do this too, but has no way to pass MS_POSIXACL. Without that flag the kernel
    applies the umask before a default ACL can override it.
    """
    try:
        device = os.open("/dev/fuse", os.O_RDWR | os.O_CLOEXEC)
    except OSError:
        return None
    options = [f"fd={device}", f"rootmode={stat.S_IFDIR:o}", "default_permissions"]
    options += [f"user_id={os.getuid()}", f"group_id={os.getgid()}", *flags & {"allow_other"}]
    try:
        _mount(source, mountpoint, _bits(flags) | _MS_POSIXACL, ",".join(options))
    except OSError:
        os.close(device)
        return None
    return device


def remount(entry: Mounted, flags: Set[str]) -> None:
    """`suid` and `dev` stay as they are unless they are named, as mount(8) never passes them."""
    source, now = mount_table.source_name(entry.volume_file), os.statvfs(entry.mountpoint).f_flag
    kept = {name for name, bit in (("suid", os.ST_NOSUID), ("dev", os.ST_NODEV)) if not now & bit}
    try:
        _mount(source, entry.mountpoint, _bits({*flags, *kept}) | _MS_REMOUNT, "")
    except PermissionError:
        raise StrewfsError("only root may remount; unmount the volume and mount it again") from None
    except OSError as error:
        raise StrewfsError(
            f"cannot remount {entry.mountpoint} ({error.strerror}); "
            f"see who has files open for writing with: fuser -vm {entry.mountpoint}"
        ) from None


def _bits(flags: Set[str]) -> int:
    """As with any FUSE filesystem, `suid` and `dev` have to be asked for."""
    safe = {f"no{name}" for name in ("suid", "dev") if name not in flags}
    return sum(_FLAGS.get(name, 0) for name in {*flags, *safe}) | _MS_NOATIME


def _mount(source: str, mountpoint: Path, bits: int, options: str) -> None:
    libc, place = ctypes.CDLL(None, use_errno=True), os.fsencode(mountpoint)
    if libc.mount(source.encode(), place, b"fuse.strewfs", ctypes.c_ulong(bits), options.encode()):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
