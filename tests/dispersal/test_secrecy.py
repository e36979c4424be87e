"""What backends can learn, and what the holder of a key can rely on."""

import itertools
import random
import shutil
from dataclasses import replace

import pytest
from msgspec.structs import replace as changed

from backends.protocol import StrewfsError
from dispersal.algebra import codes
from dispersal.assembly.opening import RolledBack
from dispersal.base import keys
from dispersal.base.layout import MAX_FRAGMENTS
from dispersal.base.progress import no_progress
from dispersal.fragments import fragment
from dispersal.fragments.coder import Coder, KeyedStripe
from dispersal.members.label import identify
from dispersal.members.trust import NotAuthentic
from dispersal.stripes import write
from tests.support import changes
from tests.support.labels import first_format_label, overwrite_label
from tests.support.volumes import LAYOUTS, Cluster, random_bytes, read_file, write_file


@pytest.fixture(autouse=True)
def cheap_scrypt(monkeypatch):
    monkeypatch.setattr(keys, "SCRYPT_LOG_COST", 4)


def filled(name, **options):
    cluster = Cluster(*LAYOUTS[name], **options)
    with cluster.open(write=True) as volume:
        write_file(volume, "file", b"true")
    return cluster


def test_any_key_at_all_fits_the_shares_on_k_minus_one_backends():
    with filled("keyless").open() as volume:
        keyed = volume.catalog.storage.stripe(volume.catalog.position.commit_id).keyed
    true, code = Coder(keyed, b""), codes.reed_solomon(4, MAX_FRAGMENTS + 1 - 4)
    for number, seen in enumerate(itertools.combinations(range(6), 3)):
        shares = {index: true.header(index).share for index in seen}
        key = random_bytes(32, number)
        secret = b"".join(code.decode(shares | {MAX_FRAGMENTS: key}, range(4)))
        other = Coder(KeyedStripe(keyed.stripe, secret), b"")
        assert other._key == key != true._key
        assert {index: other.header(index).share for index in seen} == shares


def test_a_commit_is_read_although_two_key_shares_are_wrong():
    cluster = filled("keyless")
    for number, backend in enumerate(cluster.backends[:2]):
        for name, data in backend.objects.items():
            if fragment.parse_name(name):
                header = replace(fragment.parse_header(data), share=random_bytes(32, number))
                payload = data[header.stripe.payload_offset :]
                backend.objects[name] = fragment.pack_front(header, payload) + payload
    with cluster.open() as volume:
        assert read_file(volume, "file") == b"true"


@pytest.mark.parametrize("name", ["keyless", "key"])
def test_no_key_encrypts_twice_after_a_crash_a_restore_or_a_reshape(name, tmp_path, monkeypatch):
    """Each stripe's counter starts at zero, so a key that is used once is all it takes."""
    used, ids, encode = [], [], write.encode

    def watched(coder, parts, random):
        used.append(coder._key)
        ids.append(coder.stripe.id)
        return encode(coder, parts, random)

    monkeypatch.setattr(write, "encode", watched)
    (state := tmp_path / "state").mkdir()
    cluster = filled(name, state=state)
    shutil.copytree(state, tmp_path / "copy")
    copies = [dict(backend.objects) for backend in cluster.backends]
    for attempt in range(2):
        volume = cluster.open(write=True)
        write_file(volume, "file", random_bytes(2 << 20, attempt))
        volume.sync()
        volume.abandon()
        with cluster.open(write=True, take_over=True) as volume:
            changes.reshape(volume, 3, 3, no_progress)
        shutil.rmtree(state)
        shutil.copytree(tmp_path / "copy", state)
        for backend, objects in zip(cluster.backends, copies, strict=True):
            backend.objects = dict(objects)
    assert len(set(ids)) < len(ids), "the restore should have made stripe ids repeat"
    assert len(set(used)) == len(used) and all(used)


def test_all_backends_together_cannot_forge_a_commit_without_the_key():
    cluster = filled("key")
    forger = cluster.open(write=True)
    # It knows the whole catalog, and lacks only the key.
    forger.backend_set.trust.master = bytes(32)
    write_file(forger, "file", b"forged")
    forger.close()
    with cluster.open(write=True) as volume:
        assert read_file(volume, "file") == b"true"
        assert "cannot be read" in volume.admission.closed


@pytest.mark.parametrize("count", [5, 6])
def test_forged_labels_do_not_count(count):
    cluster = filled("key")
    for backend in cluster.backends[:count]:
        label = identify(backend).label
        configuration = changed(label.configuration, page_bytes=4096, number=9)
        overwrite_label(backend, changed(label, configuration=configuration))
    if count == 6:
        with pytest.raises(NotAuthentic, match="tampered"):
            cluster.open()
    else:
        with cluster.open() as volume:
            assert (volume.configuration.page_bytes, read_file(volume, "file")) == (65536, b"true")


def test_backends_cannot_talk_a_host_out_of_its_key():
    cluster = filled("key")
    for backend in cluster.backends:
        label = identify(backend).label
        layout = changed(label.configuration.layout, secrecy="none")
        configuration = changed(label.configuration, layout=layout, wrapped_key=None)
        overwrite_label(backend, first_format_label(label.slot, configuration))
    with pytest.raises(StrewfsError, match="tampered"):
        cluster.open(write=True)


def test_a_host_that_has_seen_a_later_commit_refuses_an_earlier_one(tmp_path):
    cluster = filled("key", state=tmp_path)
    copies = [dict(backend.objects) for backend in cluster.backends]
    with cluster.open(write=True) as volume:
        write_file(volume, "file", b"later")
    for backend, objects in zip(cluster.backends, copies, strict=True):
        backend.objects = objects
    for write_too in (False, True):
        with pytest.raises(RolledBack, match="--accept-loss"):
            cluster.open(write=write_too)
    with cluster.open(write=True, accept_loss=True) as volume:
        assert read_file(volume, "file") == b"true"


def test_a_changed_passphrase_shuts_the_old_one_out_and_rewrites_no_data():
    cluster = filled("key")
    with cluster.open(write=True) as volume:
        write_file(volume, "big", random_bytes(2 << 20))
        volume.sync()
        before = sum(backend.traffic.bytes_written for backend in cluster.backends)
        assert changes.change_passphrase(volume, b"new") == []
        assert sum(backend.traffic.bytes_written for backend in cluster.backends) < before + 20_000
    with pytest.raises(keys.WrongPassphrase, match=r"^wrong passphrase[^\n]*$"):
        cluster.open()
    with cluster.open(passphrase=lambda: b"new") as volume:
        assert read_file(volume, "file") == b"true"


@pytest.mark.parametrize("name", ["perfect", "binary"])
def test_nothing_beside_perfect_shares_depends_on_the_data(name):
    """The same random numbers and other data: only payloads, their tables and sizes may differ."""
    cluster, outcomes = Cluster(*LAYOUTS[name]), []
    copies = [dict(backend.objects) for backend in cluster.backends]
    for seed in (1, 2):
        for backend, objects in zip(cluster.backends, copies, strict=True):
            backend.objects = dict(objects)
        source = random.Random(0)

        def draw(count, source=source):
            return random_bytes(count, source.random())

        cluster.world = replace(cluster.world, random=draw, now_ns=lambda: 0)
        with cluster.open(write=True) as volume:
            write_file(volume, f"name{seed}", random_bytes(1_200_000, seed))
            volume.writer.cleaner.collect()
        outcomes.append([beside_shares(backend) for backend in cluster.backends])
    assert outcomes[0] == outcomes[1]


def beside_shares(backend):
    found = {}
    for name, data in backend.objects.items():
        if fragment.parse_name(name):
            header = fragment.parse_header(data)
            payload = data[header.stripe.payload_offset :]
            # The table follows from this one share, so it tells nothing more.
            assert data == fragment.pack_front(header, payload) + payload
            sizes = {"payload_bytes": 0, "record_offset": 0, "record_bytes": 0}
            data = replace(header, stripe=changed(header.stripe, **sizes))
        found[name] = data
    return found
