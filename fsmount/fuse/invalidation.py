"""Telling a follower's kernel what the writer has changed."""

import contextlib
import queue

import pyfuse3

from dispersal.catalog.database import touched_keys
from fsmount.fuse.nodes import Nodes


class Invalidator:
    """Invalidating can wait for a request that we have yet to serve, and a request can be what
    brings a change in. So changes are only noted, and a thread that holds no lock does the rest."""

    def __init__(self, nodes: Nodes, changes: queue.SimpleQueue[bytes | None]) -> None:
        self._nodes = nodes
        self._changes = changes

    def drain(self) -> None:
        known = self._nodes.lookups
        while not self._changes.empty():
            changes = self._changes.get()
            inodes = {pyfuse3.ROOT_INODE, *list(known)} if changes is None else set()
            maps = set()
            for table, row in touched_keys(changes) if changes else ():
                if table == "extent":
                    maps.add(row[0])
                elif table in ("inode", "xattr", "entry") and (
                    row[0] in known or row[0] == pyfuse3.ROOT_INODE
                ):
                    inodes.add(row[0])
                    if table == "entry":
                        with contextlib.suppress(OSError):
                            pyfuse3.invalidate_entry(row[0], row[1])
            # A write can reach the volume in a later commit than the times that it set.
            for ino in inodes | self._nodes.with_maps(maps):
                # The kernel may have forgotten it meanwhile.
                with contextlib.suppress(OSError):
                    pyfuse3.invalidate_inode(ino)
