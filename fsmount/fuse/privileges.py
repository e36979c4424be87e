"""Clearing setuid and setgid where the kernel leaves that to a FUSE filesystem."""

import contextlib
import stat

from pyfuse3 import RequestContext, get_sup_groups

from dispersal.catalog.view import Inode


def may_keep_setgid(inode: Inode, ctx: RequestContext) -> bool:
    if ctx.uid == 0 or ctx.gid == inode.gid:
        return True
    # The caller may be gone, or in a namespace that we cannot see into.
    with contextlib.suppress(OSError, RuntimeError):
        return inode.gid in get_sup_groups(ctx.pid)
    return False


def mode_after_change(inode: Inode, ctx: RequestContext) -> int | None:
    """For a file whose content or owner the caller changes. None if it loses nothing."""
    if ctx.uid == 0 or stat.S_ISDIR(inode.mode):
        return None
    mode = inode.mode & ~stat.S_ISUID
    if mode & stat.S_ISGID and (mode & stat.S_IXGRP or not may_keep_setgid(inode, ctx)):
        mode &= ~stat.S_ISGID
    return None if mode == inode.mode else mode
