"""Volumes without FUSE, for tests of everything below the mount."""

import random
import stat
from dataclasses import replace
from functools import partial

from dispersal.admin.creating import Blueprint, create_volume
from dispersal.assembly.opening import open_volume
from dispersal.assembly.options import Options
from dispersal.base.layout import Layout
from dispersal.base.world import Inline, World
from dispersal.catalog.view import ROOT
from dispersal.files.pending import blocking
from dispersal.files.tree import NewFile, resolve
from dispersal.local.listed_places import ListedPlaces
from tests.support.memory import MemoryBackend

PASSPHRASE = b"correct horse"
DEFAULT = Layout("keyless", 4, 2)
# One layout for each way of hiding and coding, with the number of backends that it takes.
LAYOUTS = {
    "keyless": (DEFAULT, 6),
    "none": (Layout("none", 4, 2), 6),
    "key": (Layout("key", 4, 2), 6),
    "perfect": (Layout("perfect", 2, 2, t=2), 6),
    "binary": (Layout("perfect", 1, 3, t=3, binary=True), 7),
    "pool": (Layout("keyless", 3, 2), 8),
    "single-provider": (Layout("key", 4, 1), 1),
}


def random_bytes(size, seed=0):
    return random.Random(seed).randbytes(size)


class ListedInMemory(ListedPlaces):
    """`after_edit` is called once each edit has been made."""

    def __init__(self, cluster, after_edit=lambda: None):
        self._cluster, self._after_edit = cluster, after_edit

    def _edit(self, change):
        self._cluster.save(change(list(self._cluster.file.backends)))
        self._after_edit()


class Cluster:
    """A new volume on memory backends, which keeps no local state unless given a directory."""

    def __init__(self, layout=DEFAULT, count=None, state=None, runner=Inline, **blueprint):
        urls = [f"memory://{slot}" for slot in range(count or layout.width)]
        self.places = {url: MemoryBackend(url) for url in urls}
        self.backends = list(self.places.values())
        self.listed = ListedInMemory(self)
        self.world = World(runner=runner, open_backend=self.place)
        self.options = Options(passphrase=lambda: PASSPHRASE, state_directory=lambda volume: state)
        self.file, _ = create_volume(
            urls, Blueprint(layout, passphrase=PASSPHRASE, **blueprint), self.world
        )

    def place(self, url):
        return self.places.setdefault(url, MemoryBackend(url))

    def open(self, write=False, **options):
        return open_volume(self.file, replace(self.options, write=write, **options), self.world)

    def save(self, urls):
        self.file = replace(self.file, backends=tuple(urls))

    def stored_bytes(self):
        return sum(len(data) for place in self.places.values() for data in place.objects.values())


def write_file(volume, path, data, offset=None):
    """Replace the file's content, or with `offset` write into it. Makes missing directories."""
    *directories, name = (
        (path if isinstance(path, bytes) else path.encode()).strip(b"/").split(b"/")
    )
    parent = ROOT
    for each, mode in [
        *((d, stat.S_IFDIR | 0o755) for d in directories),
        (name, stat.S_IFREG | 0o644),
    ]:
        inode = volume.catalog.live.lookup(parent, each)
        parent = (inode or volume.tree.create(parent, each, NewFile(mode, 0, 0))).ino
    if offset is None:
        blocking(partial(volume.content.truncate, parent, 0))
    for at in range(0, len(data), 1 << 20):
        blocking(
            partial(volume.content.write, parent, (offset or 0) + at, data[at : at + (1 << 20)])
        )
    return parent


def read_file(volume, path, snapshot=None):
    view = volume.view(snapshot)
    inode = resolve(view, path if isinstance(path, bytes) else path.encode())
    return None if inode is None else b"".join(volume.content.stream(view, inode.ino))
