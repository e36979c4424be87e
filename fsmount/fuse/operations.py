"""The one object that pyfuse3 calls, put together from the groups of handlers."""

import inspect
from collections.abc import Callable

import pyfuse3

from dispersal.assembly.volume import Volume
from dispersal.catalog.view import View
from fsmount.fuse.bridge import Activity, guarded
from fsmount.fuse.data import DataRequests
from fsmount.fuse.handles import Handles
from fsmount.fuse.listing import ListingRequests
from fsmount.fuse.metadata import MetadataRequests, XattrRequests
from fsmount.fuse.names import NameRequests
from fsmount.fuse.nodes import Nodes


class Operations(pyfuse3.Operations):
    supports_dot_lookup = False

    def __init__(self, volume: Volume, root: View, *, xattrs: bool) -> None:
        super().__init__()
        # With the writeback cache the kernel trusts its own sizes, and would see no file grow.
        self.enable_writeback_cache = volume.writer is not None
        self.enable_acl = xattrs
        self.activity = Activity()
        self.on_start: Callable[[], None] = lambda: None
        self.handles = handles = Handles(volume.content)
        self.nodes = nodes = Nodes(volume, root, handles.writers)
        groups = [
            NameRequests(volume, nodes, handles),
            ListingRequests(volume, nodes),
            DataRequests(volume, nodes, handles),
            MetadataRequests(volume, nodes),
            *([XattrRequests(volume, nodes)] if xattrs else []),
        ]
        for group in groups:
            for name, handler in inspect.getmembers(group, inspect.iscoroutinefunction):
                if not name.startswith("_"):
                    setattr(self, name, guarded(handler, self.activity))

    def init(self) -> None:
        self.on_start()
