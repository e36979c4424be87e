"""What the fuzzer feeds. A target may refuse its input with a StrewfsError, and in no other way.

Checksums and seals are put right first, as a hostile backend would do.
"""

import contextlib
import functools
import random
from dataclasses import replace

import apsw
import msgspec
import zstandard

from backends.protocol import StrewfsError
from dispersal.admin import snapshots
from dispersal.base import envelope
from dispersal.base.layout import Layout
from dispersal.base.progress import no_progress
from dispersal.catalog.catalog import Catalog
from dispersal.catalog.database import Database
from dispersal.catalog.image.blocks import unpack
from dispersal.catalog.image.image import Image
from dispersal.catalog.view import ROOT
from dispersal.commits import checkpoint
from dispersal.commits.checkpoint_fetching import fetch_blocks
from dispersal.commits.lease import parse_claim
from dispersal.commits.record import CommitRecord
from dispersal.files.pages import PageStore, runs
from dispersal.fragments import fragment
from dispersal.members.label import parse_label
from dispersal.stripes import record
from tests.support.volumes import Cluster, random_bytes, read_file, write_file

FILES = {"big": random_bytes(20_000), "dir/text": b"words " * 2000}
_TABLES = ("term", "inode", "entry", "extent", "page", "stripe", "snapshot", "meta")
_VALUES = (1, 0, -1, 1 << 40, (1 << 63) - 1, -(1 << 63), 0.5, "text", b"", b"\xff" * 24, None)
_BODY = slice(envelope.PREFIX_BYTES, -envelope.CHECKSUM_BYTES)


class Specimen:
    """A small volume with a checkpoint, a snapshot and later commits."""

    def __init__(self):
        self.cluster = cluster = Cluster(Layout("keyless", 2, 2), page_bytes=4096, compress=True)
        cluster.world = replace(cluster.world, random=random.Random(0).randbytes)
        with cluster.open(write=True) as volume:
            write_file(volume, "big", FILES["big"])
            volume.writer.cleaner.collect()
            snapshots.create(volume, b"then")
            write_file(volume, "dir/text", FILES["dir/text"])
        self.objects = [dict(backend.objects) for backend in cluster.backends]
        self.volume = volume = cluster.open()
        catalog = volume.catalog
        head = catalog.storage.stripe(catalog.position.commit_id).keyed
        self.commit = record.read(volume.reader, head, CommitRecord)
        self.manifest = checkpoint.read_manifest(volume.reader, catalog.checkpoint)
        self.image = _content(catalog.database.freeze())
        self.base_image = b"".join(unpack(*block) for block in _fetch(volume, self.manifest))
        base = record.read(volume.reader, self.commit.parent, CommitRecord)
        self.patchsets = [base.changes, self.commit.changes]

    def restored(self):
        for backend, objects in zip(self.cluster.backends, self.objects, strict=True):
            backend.objects = dict(objects)
        return self.cluster

    def named(self, prefix):
        return [data for name, data in self.objects[0].items() if name.startswith(prefix)]


specimen = functools.cache(Specimen)


def label(data):
    configuration = parse_label(envelope.wrap(b"STREWLBL", data)).configuration
    assert 1 <= configuration.backends_needed <= configuration.quorum <= len(configuration.seats)


def lease(data):
    parse_claim(envelope.wrap(b"STREWLSE", data)).holder.has_ended()


def header(data):
    size = fragment.HEADER_BYTES - envelope.PREFIX_BYTES - envelope.CHECKSUM_BYTES
    front = envelope.wrap(b"STREWFRG", data[:size]) + data[size:]
    stripe = fragment.parse_header(front).stripe
    front = front[: stripe.payload_offset - envelope.CHECKSUM_BYTES]
    table = fragment.parse_table(stripe, front + envelope.checksum(front))
    assert len(table.checksum(stripe.cell_count - 1)) == envelope.CHECKSUM_BYTES


def frame(data):
    assert len(record.inflate(data, 4096)) <= 4096


def commit(data):
    found = record.parse(bytes(16) + zstandard.compress(data), CommitRecord)
    reader = specimen().volume.reader
    specimen().restored()
    if found.parent:
        record.read(reader, found.parent, CommitRecord)
    if found.checkpoint:
        checkpoint.read_manifest(reader, found.checkpoint)


def manifest(data):
    found = record.parse(bytes(16) + zstandard.compress(data), checkpoint.Manifest)
    specimen().restored()
    for _ in _fetch(specimen().volume, found):
        pass


def patchset(data):
    with contextlib.closing(Database(Image.of([specimen().base_image]))) as database:
        database.apply(data)
        _use(database)


def image(data):
    with contextlib.closing(Database(Image.of([_edited(specimen().image, data)]))) as database:
        _use(database)


def rows(data):
    """A sound database with any value in any column."""
    with contextlib.closing(Database(Image.of([specimen().image]))) as database:
        for at in range(0, len(data) - 2, 3):
            table = _TABLES[data[at] % len(_TABLES)]
            columns = [row[1] for row in database.rows(f"PRAGMA table_info({table})")]
            column, value = (
                columns[data[at + 1] % len(columns)],
                _VALUES[data[at + 2] % len(_VALUES)],
            )
            with contextlib.suppress(apsw.MismatchError):
                database.rows(f'UPDATE OR IGNORE {table} SET "{column}" = ?', (value,))
        _use(database)


def volume(data):
    """Any objects of up to m backends change, and every file still reads back."""
    cluster = specimen().restored()
    for at in range(0, min(len(data), 120) - 5, 6):
        which, number, kind, *edit = data[at : at + 6]
        objects = cluster.backends[which % 2 * 3].objects
        name = sorted(objects)[number % len(objects)]
        old = objects[name]
        if kind % 4 == 0:
            objects[name] = old[: edit[0] * edit[1]]
        elif kind % 4 == 1 or len(old) < 30:
            objects[name] = _edited(old, bytes([0, *edit]))
        elif kind % 4 == 2:
            end = fragment.HEADER_BYTES if fragment.parse_name(name) else len(old)
            body = _edited(old[:end][_BODY], bytes([0, *edit]))
            objects[name] = envelope.wrap(old[:8], body) + old[end:]
        else:
            objects[_edited(name.encode(), bytes([0, *edit])).decode("latin-1")] = old
    try:
        opened = cluster.open()
    except StrewfsError:
        assert (
            sum(b.objects != o for b, o in zip(cluster.backends, specimen().objects, strict=True))
            > 1
        ), "one backend has stopped the volume"
        raise
    with opened:
        assert {path: read_file(opened, path) for path in FILES} == FILES


def _content(image):
    return b"".join(map(image.read, range(image.block_count)))


def _fetch(volume, manifest):
    return fetch_blocks(checkpoint.StoredCheckpoint(volume.reader, manifest), [], no_progress)


def _edited(original, edits):
    """Each four bytes of `edits` name a place and its new byte."""
    result = bytearray(original)
    for at in range(0, len(edits) - 3 if result else 0, 4):
        result[int.from_bytes(edits[at : at + 3]) % len(result)] = edits[at + 3]
    return bytes(result)


def _use(database):
    """What opening does with a catalog, and then every page that it describes."""
    catalog, opened = Catalog(database), specimen().volume
    specimen().restored()
    catalog.settings()
    catalog.history.snapshots()
    catalog.edits.orphans()
    pages = PageStore(catalog, opened.reader, 0, None, None, opened.world)
    for row in catalog.storage.stripes():
        for run in runs(catalog.storage.live_pages(row.keyed.stripe.id)):
            pages.read_run(run)
    for entry in catalog.live.all_entries(ROOT):
        if inode := catalog.live.inode(entry.ino):
            for run in runs(page for _, page in catalog.live.all_pages(inode.map)):
                pages.read_run(run)


TARGETS = {
    each.__name__: each
    for each in (label, lease, header, frame, commit, manifest, patchset, image, rows, volume)
}


def seeds(name):
    """Valid inputs to start from."""
    made = specimen()
    fronts = [
        data[: fragment.HEADER_BYTES][_BODY] + data[fragment.HEADER_BYTES :][:32]
        for data in made.named("commits/")
    ]
    return {
        "label": [data[_BODY] for data in made.named("labels/")],
        "lease": [data[_BODY] for data in made.named("leases/") if data[_BODY]],
        "header": fronts,
        "frame": [zstandard.compress(b"words " * 600)],
        "commit": [msgspec.msgpack.encode(msgspec.structs.replace(made.commit, changes=b""))],
        "manifest": [msgspec.msgpack.encode(made.manifest)],
        "patchset": made.patchsets,
        "image": [
            at.to_bytes(3) + made.image[at : at + 1]
            for end in range(4096, len(made.image) + 1, 4096)
            for at in (end - 4090, end - 20)
        ],
        "rows": [bytes([number, 1, 0]) for number in range(len(_TABLES))],
        "volume": [bytes([0, number, number, 0, 40, 7]) for number in range(16)],
    }[name]


def feed(name, data):
    with contextlib.suppress(StrewfsError):
        TARGETS[name](data)
