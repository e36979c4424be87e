"""Catalogs of some size, and ways to look at them from outside."""

from dispersal.catalog.image.cache import CatalogCache
from dispersal.commits.checkpoint import read_manifest
from tests.support.volumes import random_bytes, write_file


def cached_commit_id(state):
    return CatalogCache(state, None).open().saved.header.stamp.commit_id


def add_noise(volume, files, seed=0):
    """Each file adds 60 KB that do not compress to the catalog."""
    for number in range(seed, seed + files):
        ino = write_file(volume, f"noise{number}", b"")
        volume.catalog.edits.set_xattr(ino, b"user.noise", random_bytes(60_000, number))


def assert_noise(volume, files):
    for number in range(files):
        ino = volume.catalog.live.lookup(1, b"noise%d" % number).ino
        assert volume.catalog.live.xattr(ino, b"user.noise") == random_bytes(60_000, number)


def checkpoint(volume, **options):
    volume.writer.committer.checkpoint(lambda stripe: True, **options)


def stripes_of(volume, kept):
    """Those of one checkpoint, its manifest's first."""
    return [kept.manifest.stripe, *(k.stripe for k in read_manifest(volume.reader, kept).stripes)]


def remove(cluster, stripe):
    for index, slot in enumerate(stripe.placement):
        del cluster.backends[slot].objects[stripe.name(index)]


def bytes_read(cluster):
    return sum(backend.traffic.bytes_read for backend in cluster.backends)
