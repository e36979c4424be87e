"""Building and damaging trees for the tests of this package."""

import os
import stat
import struct
from functools import partial

from dispersal.files.pending import blocking
from dispersal.files.tree import NewFile, resolve

PAGE = 4096


def inode_at(volume, path):
    return resolve(volume.catalog.live, os.fsencode(path))


def place_of(volume, path):
    parent, name = os.path.split(os.fsencode(path))
    return inode_at(volume, parent).ino, name


def make(volume, path, mode=stat.S_IFDIR | 0o755, **more):
    return volume.tree.create(*place_of(volume, path), NewFile(mode, 0, 0, **more)).ino


def symlink(volume, path, target):
    return make(volume, path, stat.S_IFLNK | 0o777, target=os.fsencode(target))


def truncate(volume, ino, size):
    blocking(partial(volume.content.truncate, ino, size))


def acl_for(uid):
    """rw- for the owner, r-- for `uid` and the mask, and nothing for others."""
    rules = [(1, 6, -1), (2, 4, uid), (4, 0, -1), (0x10, 4, -1), (0x20, 0, -1)]
    return struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *rule) for rule in rules)


def stripe_of(volume, path, index):
    inode = inode_at(volume, path)
    page = volume.catalog.live.pages(inode.map, index, index + 1)[index]
    return volume.catalog.storage.stripe(page.stripe).keyed.stripe, page


def ruin_page(cluster, volume, path, index):
    """Overwrite a little of one page and all its parity, so that nothing can bring it back."""
    stripe, page = stripe_of(volume, path, index)
    column, offset = divmod(page.offset, stripe.payload_bytes)
    for fragment in (column, *range(stripe.layout.k, stripe.layout.width)):
        flip(cluster, stripe, fragment, offset)


def flip(cluster, stripe, fragment, offset):
    objects = cluster.backends[stripe.placement[fragment]].objects
    data = bytearray(objects[stripe.name(fragment)])
    data[stripe.payload_offset + offset] ^= fragment + 1
    objects[stripe.name(fragment)] = bytes(data)


def requests(cluster):
    return sum(backend.traffic.requests for backend in cluster.backends)
