import random
import re

import pytest

from backends.node import NodeBackend
from dispersal.algebra.signature import signature
from dispersal.assembly.opening import open_volume
from dispersal.base.layout import Layout
from dispersal.browse.pieces import Range
from dispersal.browse.search import Match, Search, Unsearched
from dispersal.catalog.view import ROOT
from dispersal.local.volume_file import VolumeFile
from dispersal.stripes.write import stripe_capacity
from tests.algebra.collision import colliding
from tests.browse.trees import PAGE, flip, ruin_page, stripe_of, truncate
from tests.support.nodes import node_threads
from tests.support.volumes import Cluster, random_bytes, read_file, write_file

PLAIN = Layout("none", 4, 2)
NEEDLE = b"a needle of some length"


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    """A plain volume of awkward files behind six nodes, and what each file holds."""
    cluster, rng = Cluster(PLAIN, page_bytes=PAGE), random.Random(1)
    with cluster.open(write=True) as volume:
        write_file(
            volume, "large", random_bytes(stripe_capacity(volume.configuration.layout) + (1 << 20))
        )
        write_file(volume, "d/twin", NEEDLE + colliding(NEEDLE) + NEEDLE)
        volume.tree.link(write_file(volume, "d/small", b"aaaa" + NEEDLE), ROOT, b"link")
        # Neighbours in a stripe, which must not add up to a match.
        write_file(volume, "left", NEEDLE[:10])
        write_file(volume, "right", NEEDLE[10:])
        write_file(volume, "repeats", random_bytes(PAGE, 2) * 5)
        for _ in range(40):
            data = rng.choice([rng.randbytes(rng.randrange(9000)), b"\1", bytes(700)])
            ino = write_file(volume, "patched", data, rng.randrange(60 * PAGE))
            if rng.random() < 0.2:
                volume.sync()
        truncate(volume, ino, 70 * PAGE + 1)
        paths = ["large", "d/twin", "d/small", "link", "left", "right", "repeats", "patched"]
        files = {b"/" + path.encode(): read_file(volume, path) for path in paths}
    with node_threads(tmp_path_factory.mktemp("nodes"), cluster.backends) as nodes:
        yield cluster, VolumeFile(cluster.file.id, "none", tuple(nodes.urls)), files


@pytest.fixture
def damageable(served):
    saved = [dict(backend.objects) for backend in served[0].backends]
    yield served
    for backend, objects in zip(served[0].backends, saved, strict=True):
        backend.objects.update(objects)


def found(volume, pattern, on_nodes):
    search = Search(volume, volume.view(), pattern)
    assert bool(search.why_on_client) != on_nodes
    return sorted(search.run(), key=lambda each: (each.path, getattr(each, "offset", -1)))


def expected(files, pattern):
    matches = []
    for path, data in sorted(files.items()):
        at = data.find(pattern)
        while at >= 0:
            matches.append(Match(path, at))
            at = data.find(pattern, at + 1)
    return matches


def awkward_patterns(volume, files):
    large, patched = files[b"/large"], files[b"/patched"]
    stripe, _ = stripe_of(volume, "large", 0)
    column, rng = stripe.payload_bytes, random.Random(2)
    assert stripe_of(volume, "large", 4 * column // PAGE)[0] != stripe
    yield from (NEEDLE, b"aaa", files[b"/repeats"][PAGE - 5 : PAGE + 6], large[-9:])
    for cut in (PAGE, 65536, column, 4 * column):
        yield large[cut - 1 : cut + 8]
    yield large[column - 8 : column + 1]
    yield large[column - 9 : column]
    yield patched[: 15 * PAGE]
    holes = [hole.span() for hole in re.finditer(b"\0{50,}", patched) if hole.start() > 9]
    for start, end in rng.sample(holes[:-1], 2):
        yield from (patched[start - 3 : start + 9], patched[end - 9 : end + 3])
        yield patched[start - 1 : end + 1][: 1 << 16]
    yield patched[holes[-1][0] - 1 :][: 1 << 16]


def test_nodes_and_client_both_agree_with_bytes_find(served):
    cluster, file, files = served
    with open_volume(file) as remote, cluster.open() as local:
        for pattern in awkward_patterns(local, files):
            wanted = expected(files, pattern)
            assert wanted
            assert found(local, pattern, on_nodes=False) == wanted
            assert found(remote, pattern, on_nodes=True) == wanted


def test_nodes_get_no_pattern_and_little_is_read(served, monkeypatch):
    _, file, files = served
    questions, compute = [], NodeBackend.compute

    def overhear(backend, route, question, *more):
        questions.append(question)
        return compute(backend, route, question, *more)

    monkeypatch.setattr(NodeBackend, "compute", overhear)
    with open_volume(file) as volume:
        traffic = [member.backend.traffic for member in volume.backend_set.members]
        before = sum(each.bytes_read for each in traffic)
        assert found(volume, NEEDLE, on_nodes=True) == expected(files, NEEDLE)
        assert sum(each.bytes_read for each in traffic) - before < len(files[b"/large"]) // 50
    assert {(q.pattern_bytes, q.signature) for q in questions} == {(len(NEEDLE), signature(NEEDLE))}


def test_pattern_too_common_for_a_node_to_list_is_found_everywhere(served):
    with open_volume(served[1]) as volume:
        assert found(volume, b"\1", on_nodes=True) == expected(served[2], b"\1")


def test_match_under_a_rotten_byte_or_in_a_missing_fragment_is_still_found(damageable):
    cluster, file, files = damageable
    with open_volume(file) as volume:
        stripe, _ = stripe_of(volume, "large", 0)
        column = stripe.payload_bytes
        flip(cluster, stripe, 1, 2)
        del cluster.backends[stripe.placement[3]].objects[stripe.name(3)]
        for at in (column - 4, column + 1, 3 * column - 4, 3 * column + 99):
            pattern = files[b"/large"][at : at + 12]
            assert found(volume, pattern, on_nodes=True) == [Match(b"/large", at)]


def test_lost_range_is_reported_and_the_rest_searched(damageable):
    cluster, file, files = damageable
    pattern = files[b"/large"][8 * PAGE :][:12]
    with open_volume(file) as remote, cluster.open() as local:
        ruin_page(cluster, local, "large", 7)
        lost = Unsearched(b"/large", "partly lost", (Range(7 * PAGE, 8 * PAGE),))
        for volume in (remote, local):
            assert found(volume, pattern, volume is remote) == [lost, Match(b"/large", 8 * PAGE)]


@pytest.mark.parametrize(
    ("options", "reason"),
    [({}, "secrecy"), ({"layout": PLAIN, "compress": True}, "compressed")],
)
def test_volume_that_nodes_cannot_read_is_scanned_here(options, reason):
    with Cluster(page_bytes=PAGE, **options).open(write=True) as volume:
        data = b"ab" * PAGE + bytes(3 * PAGE) + b"b\0\0"
        write_file(volume, "f", data)
        volume.sync()
        assert reason in Search(volume, volume.view(), b"x").why_on_client
        for pattern in (b"ba", b"\0\0", b"b\0", b"\0b\0\0", b"b" + bytes(3 * PAGE) + b"b"):
            assert found(volume, pattern, on_nodes=False) == expected({b"/f": data}, pattern)


def test_holes_of_a_huge_file_are_stepped_over():
    with Cluster().open(write=True) as volume:
        write_file(volume, "f", b"far", 1 << 49)
        volume.sync()
        assert found(volume, b"\0far", on_nodes=False) == [Match(b"/f", (1 << 49) - 1)]
