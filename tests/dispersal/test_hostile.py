"""One backend that lies, and objects of a later format."""

import struct
from dataclasses import replace

import msgspec
import pytest
from msgspec.structs import replace as changed

from dispersal.base import envelope
from dispersal.base.envelope import TooNew
from dispersal.base.layout import Layout
from dispersal.base.process import Process
from dispersal.catalog.view import ROOT
from dispersal.commits.lease import MAX_TERM, Claim
from dispersal.commits.record import CommitRecord
from dispersal.fragments import fragment
from dispersal.fragments.coder import Coder, KeyedStripe
from dispersal.members.label import identify, remove_labels
from dispersal.members.marks import claim_name
from dispersal.stripes import record
from dispersal.stripes.write import encode
from tests.support.labels import first_format_label, overwrite_label
from tests.support.volumes import LAYOUTS, Cluster, random_bytes, read_file, write_file

LATER_FORMATS = pytest.mark.parametrize(("version", "features"), [(4, 0), (1, 1 << 31), (2, 1)])


def filled(name="keyless"):
    cluster = Cluster(*LAYOUTS[name])
    with cluster.open(write=True) as volume:
        write_file(volume, "file", b"true")
    return cluster


def assert_still_works(cluster):
    for turn in (b"1", b"2", b"3"):
        with cluster.open(write=True) as volume:
            assert (volume.admission.closed, read_file(volume, "file")) == ("", b"true")
            write_file(volume, "turn", turn)
            volume.writer.cleaner.collect()
        with cluster.open() as volume:
            assert (volume.head_status.doubt, read_file(volume, "turn")) == ("", turn)


def in_format(data, version, features):
    end = fragment.HEADER_BYTES if data.startswith(b"STREWFRG") else len(data)
    front = data[:8] + struct.pack("<HI", version, features) + data[14 : end - 8]
    return front + envelope.checksum(front) + data[end:]


def upgrade(backends, prefix, version, features):
    for backend in backends:
        name = max(name for name in backend.objects if name.startswith(prefix))
        backend.objects[name] = in_format(backend.objects[name], version, features)


@LATER_FORMATS
@pytest.mark.parametrize("prefix", ["labels/", "commits/"])
def test_a_later_format_is_refused_and_left_as_it_is(prefix, version, features):
    cluster = filled()
    upgrade(cluster.backends, prefix, version, features)

    def stored():
        everything = (each for backend in cluster.backends for each in backend.objects.items())
        return [(name, data) for name, data in everything if not name.startswith("leases/")]

    before = stored()
    for write in (False, True):
        with pytest.raises(TooNew, match="upgrade strewfs"):
            cluster.open(write=write, accept_loss=True)
    assert stored() == before


@LATER_FORMATS
def test_one_backend_with_a_later_label_is_set_aside_and_never_written_to(version, features):
    cluster = filled()
    upgrade(cluster.backends[:1], "labels/", version, features)
    before = dict(cluster.backends[0].objects)
    assert_still_works(cluster)
    assert cluster.backends[0].objects == before


@pytest.mark.parametrize("in_place_of_the_head", [False, True])
@pytest.mark.parametrize("name", ["keyless", "none", "perfect"])
def test_one_backend_cannot_make_up_a_commit_with_a_code_of_its_own(name, in_place_of_the_head):
    """It places every fragment on itself, so it has more of them than all others together."""
    cluster = filled(name)

    before = [dict(backend.objects) for backend in cluster.backends]
    with cluster.open(write=True) as volume:
        write_file(volume, "file", b"forged")
        volume.sync()
        true = volume.catalog.storage.stripe(volume.catalog.position.commit_id).keyed
        size = true.stripe.payload_bytes * true.stripe.layout.k
        plaintext = volume.reader.read(Coder(true, b""), 0, size)
    for backend, objects in zip(cluster.backends, before, strict=True):
        backend.objects = objects
    with cluster.open(write=True) as volume:
        parent = volume.catalog.storage.stripe(volume.catalog.position.commit_id).keyed
        if in_place_of_the_head:
            write_file(volume, "other", b"")
    layout = Layout(name, 1, 7 - (name == "perfect"), t=int(name == "perfect"))
    start, body = true.stripe.record_offset, plaintext[true.stripe.record_offset :]
    said = record.parse(body[: true.stripe.record_bytes - 16], CommitRecord)
    body = record.pack(changed(said, parent=parent), random_bytes)
    stripe = changed(true.stripe, layout=layout, placement=(0,) * 8, payload_bytes=size + 256)
    keyed = KeyedStripe(stripe, bytes(32 * (name == "keyless")))
    keyed, sealed = record.attach(keyed, start, body, b"")
    coder = Coder(keyed, b"")
    for index, payload in enumerate(encode(coder, [plaintext[:start], sealed], random_bytes)):
        front = fragment.pack_front(coder.header(index), payload)
        cluster.backends[0].objects[stripe.name(index)] = front + bytes(payload)
    assert_still_works(cluster)


@pytest.mark.parametrize("term", [3, 500, MAX_TERM - 2, MAX_TERM - 1])
def test_one_backend_cannot_hold_the_lease(term):
    cluster = filled()
    claim = Claim(Process("elsewhere", "other", "", "", 1, ""), 1 << 39, bytes(16))
    stored = envelope.wrap(b"STREWLSE", msgspec.json.encode(claim))
    cluster.backends[0].objects[claim_name(term)] = stored
    cluster.backends[0].objects[f"{claim_name(term)}-{1 << 38:010x}-{1 << 60:016x}"] = b""
    assert_still_works(cluster)


@pytest.mark.parametrize("term", [2, MAX_TERM - 2])
def test_one_backend_cannot_bury_the_head_under_commits_that_never_were(term):
    cluster = filled()
    objects = cluster.backends[0].objects
    later = in_format(objects[max(name for name in objects if "commits/" in name)], 3, 0)
    for number in range(100, 2200):
        objects[fragment.fragment_name(term << 32 | number, 0, is_commit=True)] = later
    assert_still_works(cluster)


@pytest.mark.parametrize("slot", [0, 3])
def test_one_label_can_neither_change_the_settings_nor_unseat_another_backend(slot):
    cluster = filled()
    liar = cluster.backends[0]
    configuration = changed(
        identify(liar).label.configuration, layout=Layout("keyless", 1, 1), number=9
    )
    remove_labels(liar)
    overwrite_label(liar, first_format_label(slot, configuration))
    assert_still_works(cluster)


def test_a_backend_that_lies_with_right_checksums_is_found_out():
    cluster, data = Cluster(), random_bytes(2 << 20)
    with cluster.open(write=True) as volume:
        write_file(volume, "file", data)
    liars = cluster.backends[1], cluster.backends[4]
    for liar in liars:
        for name, stored in liar.objects.items():
            if fragment.parse_name(name):
                header = replace(fragment.parse_header(stored), share=bytes(32))
                payload = random_bytes(header.stripe.payload_bytes, len(liar.url + name))
                liar.objects[name] = fragment.pack_front(header, payload) + payload
    with cluster.open() as volume:
        assert read_file(volume, "file") == data
        assert {1, 4} & set(volume.damage.count_by_slot())


@pytest.mark.timeout(20)
def test_moving_a_directory_under_one_that_is_its_own_parent_is_refused():
    with Cluster().open(write=True) as volume:
        for path in ("moved/file", "loop/file"):
            write_file(volume, path, b"")
        loop = volume.catalog.live.lookup(ROOT, b"loop").ino
        volume.catalog.edits.update_inode(loop, parent=loop)
        with pytest.raises(OSError, match="Invalid argument"):
            volume.tree.rename(ROOT, b"moved", loop, b"moved")
