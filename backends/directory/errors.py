"""From an errno to the error that says whose fault it is, and what to do."""

import errno
import os
import pwd
import resource
from contextlib import suppress

from backends.protocol import BackendError, Denied, Full, Unreachable

FULL = {errno.ENOSPC, errno.EDQUOT, errno.EFBIG}


def explain(root: str, action: str, error: OSError, name: str = "") -> BackendError:
    """`name` is the object or folder that the action was about."""
    if error.errno == errno.ENOENT and not os.path.isdir(root):
        return Unreachable(f"backend {root} does not exist; is the disk mounted?")
    text = f"backend {root} cannot {action}: {error.strerror}"
    if error.errno in FULL:
        cause = " (it is out of inodes)" if _is_out_of_inodes(root) else ""
        return Full(f"{text}{cause}; free some space there, or run strewfs gc")
    if error.errno in (errno.EACCES, errno.EPERM):
        return Denied(f"{text}; {_permission_advice(root, name)}")
    if error.errno == errno.EMFILE:
        limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        return Denied(f"{text}; raise this process's limit of {limit} (ulimit -n, LimitNOFILE=)")
    if error.errno == errno.ENFILE:
        return Denied(f"{text}; raise this host's limit (sysctl fs.file-max)")
    return Unreachable(f"{text}; check the disk and its mount")


def _is_out_of_inodes(root: str) -> bool:
    try:
        found = os.statvfs(root)
    except OSError:
        return False
    return found.f_files > 0 and not found.f_favail


def _permission_advice(root: str, name: str) -> str:
    path, me = root, os.geteuid()
    with suppress(OSError):
        if (owner := os.stat(root).st_uid) != me:
            return f"its owner is {_user(owner)}: run as that user, or change its permissions"
        for step in name.split("/"):
            path = os.path.join(path, step)
            if (owner := os.lstat(path).st_uid) != me:
                return f"the owner of {path} is {_user(owner)}; run: chown -R {_user(me)}: {root}"
    return "check its owner and permissions, and those of the directories above it"


def _user(uid: int) -> str:
    try:
        return pwd.getpwuid(uid).pw_name
    except KeyError:
        return str(uid)
