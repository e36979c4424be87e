import itertools

import pytest

from dispersal.base.world import Threads
from dispersal.catalog.view import ROOT
from dispersal.files.pages import Lost
from dispersal.fragments.fragment import HEADER_BYTES
from dispersal.members.roster import TooFewBackends
from tests.algebra.collision import colliding
from tests.support.volumes import LAYOUTS, Cluster, random_bytes, read_file, write_file

PAGE = 65536
FILES = {
    "big": random_bytes(3_000_001, 1),
    "dir/small": b"a secret sentence" * 10,
    "dir/empty": b"",
    "dir/holes": bytes(200_000) + b"x" + bytes(100_000),
}


def filled(name="keyless", **options):
    cluster = Cluster(*LAYOUTS[name], **options)
    with cluster.open(write=True) as volume:
        for path, data in FILES.items():
            write_file(volume, path, data)
            volume.sync()
    return cluster


def assert_whole(cluster):
    with cluster.open() as volume:
        assert not volume.head_status.doubt
        assert {path: read_file(volume, path) for path in FILES} == FILES


def rot(backend, start):
    for name, data in backend.objects.items():
        if name.startswith(("stripes/", "commits/")):
            backend.objects[name] = data[:start] + random_bytes(len(data[start:]), len(data))


@pytest.mark.parametrize("name", LAYOUTS)
def test_files_come_back_from_the_backends_alone(name):
    assert_whole(filled(name, runner=Threads))


@pytest.mark.parametrize("name", ["keyless", "none", "key", "perfect", "binary", "pool"])
def test_any_two_backends_may_vanish(name):
    cluster = filled(name)
    for pair in list(itertools.combinations(cluster.backends, 2))[:: 5 if name == "key" else 1]:
        for backend in cluster.backends:
            backend.offline = backend in pair
        assert_whole(cluster)


def test_three_missing_backends_are_named_with_the_number_needed():
    cluster = filled()
    for backend in cluster.backends[1:4]:
        backend.offline = True
    with pytest.raises(TooFewBackends, match=r"4 of the 6.*memory://1.*memory://2.*memory://3"):
        cluster.open()


@pytest.mark.parametrize("start", [0, HEADER_BYTES, HEADER_BYTES + 400])
@pytest.mark.parametrize("name", ["keyless", "key", "perfect", "binary"])
def test_reads_survive_two_rotten_backends(name, start):
    cluster = filled(name)
    rot(cluster.backends[0], start)
    rot(cluster.backends[3], start)
    assert_whole(cluster)


def test_three_rotten_backends_give_an_error_and_never_wrong_bytes():
    cluster = filled()
    with cluster.open() as volume:
        for backend in cluster.backends[:3]:
            rot(backend, HEADER_BYTES)
        with pytest.raises(Lost):
            read_file(volume, "big")


@pytest.mark.parametrize("name", ["keyless", "key", "perfect"])
def test_no_name_or_content_shows_on_a_backend(name):
    stored = b"".join(d for backend in filled(name).backends for d in backend.objects.values())
    assert b"secret sentence" not in stored
    assert b"holes" not in stored
    assert FILES["big"][1000:1016] not in stored


def test_without_secrecy_the_content_does_show():
    backends = filled("none").backends
    assert any(FILES["big"][1000:1016] in d for b in backends for d in b.objects.values())


def test_unchanged_pages_are_not_written_again_even_under_another_name():
    cluster, data = Cluster(), bytearray(random_bytes(200 * PAGE))
    with cluster.open(write=True) as volume:
        write_file(volume, "file", bytes(data))
    before = cluster.stored_bytes()
    data[7 * PAGE] ^= 1
    with cluster.open(write=True) as volume:
        write_file(volume, "temporary", bytes(data))
        volume.tree.rename(ROOT, b"temporary", ROOT, b"file")
        volume.sync()
        assert (volume.writer.stager.pages_written, volume.writer.stager.pages_skipped) == (1, 199)
    assert cluster.stored_bytes() - before < 2 * PAGE
    with cluster.open() as volume:
        assert read_file(volume, "file") == data


def test_a_page_crafted_to_have_the_old_signature_is_still_written():
    cluster, page = Cluster(), random_bytes(PAGE)
    with cluster.open(write=True) as volume:
        write_file(volume, "file", page)
        volume.sync()
        write_file(volume, "file", colliding(page), offset=0)
    with cluster.open() as volume:
        assert read_file(volume, "file") == colliding(page) != page


def test_restoring_a_lost_file_writes_its_pages_again():
    cluster = filled()
    for backend in cluster.backends[:3]:
        for name in [name for name in backend.objects if name.startswith("stripes/")]:
            del backend.objects[name]
    with cluster.open(write=True) as volume:
        volume.writer.cleaner.sweep(volume.backend_set.online())
        write_file(volume, "big", FILES["big"])
    assert_whole(cluster)


def test_compression_shrinks_text_and_leaves_noise_alone():
    text = b"".join(b"line %d of a long and dull log\n" % n for n in range(100_000))
    noise, cluster = random_bytes(1 << 20), Cluster(compress=True)
    with cluster.open(write=True) as volume:
        write_file(volume, "text", text)
        write_file(volume, "noise", noise)
    assert 1.5 * len(noise) < cluster.stored_bytes() < 1.5 * (len(noise) + len(text) / 5)
    with cluster.open() as volume:
        assert (read_file(volume, "text"), read_file(volume, "noise")) == (text, noise)


def test_gc_rescues_what_is_left_in_a_ruined_stripe_once_its_lost_files_are_deleted():
    cluster, files = Cluster(), {str(n): random_bytes(PAGE, n) for n in range(40)}
    with cluster.open(write=True) as volume:
        for path, data in files.items():
            write_file(volume, path, data)
        volume.sync()
        (ruined,) = [r.keyed.stripe for r in volume.catalog.storage.stripes() if r.live_bytes]
    for index in (0, 4, 5):
        name, objects = ruined.name(index), cluster.backends[ruined.placement[index]].objects
        at = ruined.payload_offset
        objects[name] = objects[name][:at] + bytes(9) + objects[name][at + 9 :]
    with cluster.open(write=True) as volume:
        with pytest.raises(Lost):
            read_file(volume, "0")
        volume.tree.remove(ROOT, b"0", directory=False)
        volume.writer.cleaner.collect()
        assert not volume.catalog.storage.has_stripe(ruined.id)
        assert all(read_file(volume, path) == files[path] for path in list(files)[1:])
