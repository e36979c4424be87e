"""Small volumes, and ways to damage their fragments."""

from dataclasses import dataclass

from dispersal.catalog.storage import Kind
from dispersal.fragments.coder import Coder
from dispersal.fragments.fragment import CELL_BYTES, pack_front
from tests.algebra.collision import colliding
from tests.support.volumes import DEFAULT, Cluster, random_bytes, read_file, write_file
from verify.check import verify


@dataclass
class Target:
    """One stripe of a cluster."""

    cluster: Cluster
    coder: Coder

    @property
    def stripe(self):
        return self.coder.stripe

    def backend(self, index):
        return self.cluster.backends[self.stripe.placement[index]]

    def get(self, index):
        return self.backend(index).objects[self.stripe.name(index)]

    def set(self, index, data):
        self.backend(index).objects[self.stripe.name(index)] = bytes(data)

    def remove(self, *indices):
        for index in indices:
            del self.backend(index).objects[self.stripe.name(index)]

    def flip(self, index, offset):
        self.set(index, flipped(self.get(index), offset))

    def rot(self, index, row=0, skip=5):
        self.flip(index, self.stripe.payload_offset + row * CELL_BYTES + skip)

    def payload(self, index):
        return self.get(index)[self.stripe.payload_offset :]

    def lie(self, index, row=0, skip=5):
        """Change the payload, and rewrite the checksums and signatures to match."""
        payload = flipped(self.payload(index), row * CELL_BYTES + skip)
        self.set(index, pack_front(self.coder.header(index), payload) + payload)

    def collide(self, index):
        """Change the first cell so that its signature stays, and rewrite the checksums."""
        payload = colliding(self.payload(index))
        self.set(index, pack_front(self.coder.header(index), payload) + payload)

    def recode(self, indices):
        """Give `indices` what they would hold had the first byte of the data been different."""
        code = self.coder.code
        columns = [bytes(self.stripe.payload_bytes)] * (code.data_count + code.random_count)
        change = code.encode([flipped(columns[0], 0), *columns[1:]])
        for index in indices:
            old = self.payload(index)
            payload = bytes([old[0] ^ change[index][0]]) + old[1:]
            self.set(index, pack_front(self.coder.header(index), payload) + payload)

    def where(self, index):
        return self.backend(index).url, self.stripe.name(index)


def flipped(data, offset):
    changed = bytearray(data)
    changed[offset] ^= 0x10
    return bytes(changed)


def small_files(size=1100_000):
    return {"/big": random_bytes(size, 1), "/dir/small": random_bytes(3000, 2)}


def filled(layout=DEFAULT, count=None, files=None, **options):
    """Each file is synced alone: one above 1 MiB gets data stripes, a smaller one a commit."""
    cluster = Cluster(layout, count, **options)
    cluster.files = small_files() if files is None else files
    with cluster.open(write=True) as volume:
        for path, data in cluster.files.items():
            write_file(volume, path, data)
            volume.sync()
    return cluster


def targets(cluster, kind=Kind.DATA):
    """The largest first."""
    with cluster.open() as volume:
        rows = [row for row in volume.catalog.storage.stripes() if row.kind == kind]
        found = [Target(cluster, Coder(row.keyed, volume.backend_set.master)) for row in rows]
    return sorted(found, key=lambda target: -target.stripe.payload_bytes)


def check(cluster, level="full", **options):
    with cluster.open() as volume:
        return verify(volume, level, **options)


def named(report):
    return {(finding.backend, finding.object) for finding in report.damaged}


def contents(cluster):
    return {url: dict(place.objects) for url, place in cluster.places.items()}


def restore(cluster, saved):
    for url, objects in saved.items():
        place = cluster.places[url]
        place.objects, place.offline, place.read_only = dict(objects), False, False
        place.unreadable.clear()


def assert_readable(cluster):
    with cluster.open() as volume:
        for path, data in cluster.files.items():
            assert read_file(volume, path) == data
