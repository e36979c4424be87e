"""Pages of 1 MiB, which are larger than a cell, a commit's inline part and a kernel's write."""

import errno
import tracemalloc

import pytest

from dispersal.commits.admission import Refused
from dispersal.files import staging
from tests.browse.trees import flip, inode_at, stripe_of, truncate
from tests.support.volumes import LAYOUTS, Cluster, random_bytes, read_file, write_file

MIB = 1 << 20


@pytest.mark.parametrize(("name", "compress"), [("keyless", False), ("perfect", True)])
def test_large_pages_are_changed_in_part_cleaned_and_read_past_rot(name, compress):
    cluster = Cluster(*LAYOUTS[name], page_bytes=MIB, compress=compress)
    data = bytearray(random_bytes(3 * MIB) + b"text " * 300_000)
    with cluster.open(write=True) as volume:
        ino = write_file(volume, "f", bytes(data))
        volume.sync()
        for offset in (5, MIB - 3, 4 * MIB):
            write_file(volume, "f", b"changed", offset)
            data[offset : offset + 7] = b"changed"
        truncate(volume, ino, len(data) - 1000)
        volume.writer.collect()
        stripe, _ = stripe_of(volume, "f", 2)
    for fragment in (0, 1):
        flip(cluster, stripe, fragment, 70_000 * (fragment + 1))
    with cluster.open() as volume:
        assert read_file(volume, "f") == data[:-1000]


def test_scattered_small_writes_take_bounded_memory():
    with Cluster(page_bytes=MIB).open(write=True) as volume:
        tracemalloc.start()
        try:
            for number in range(200):
                # The pages are equal, so the backends, which are in memory too, do not grow.
                write_file(volume, "f", b"x", (number + 1) * MIB - 1)
            peak_bytes = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
        volume.sync()
        assert inode_at(volume, "f").pages == 200
    assert peak_bytes < 2 * staging.LIMIT_BYTES


def test_small_write_is_charged_for_the_whole_page_that_it_rewrites():
    with Cluster(page_bytes=MIB).open(write=True) as volume:
        write_file(volume, "f", random_bytes(MIB))
        volume.sync()
        volume.admission.set_room(MIB // 2)
        with pytest.raises(Refused) as refusal:
            write_file(volume, "f", b"x", 5)
        assert refusal.value.errno == errno.ENOSPC
