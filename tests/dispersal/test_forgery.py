"""Each threshold in the table of docs/security.md, tried at that threshold."""

import re
from itertools import combinations

import pytest
from msgspec.structs import replace as changed

from backends.protocol import StrewfsError
from dispersal.admin.creating import find_volume
from dispersal.assembly.opening import RolledBack
from dispersal.base import keys
from dispersal.base.layout import Layout
from dispersal.base.signing import SigningKey
from dispersal.commits import sealing
from dispersal.commits.lease import parse_claim
from dispersal.fragments import fragment
from dispersal.members.label import identify, write_label
from dispersal.members.marks import LEASE_PREFIX
from dispersal.members.trust import NotAuthentic, Trust
from tests.algebra import textbook
from tests.support.labels import overwrite_label
from tests.support.security_table import MODES, cell, count_of, rows, threshold
from tests.support.volumes import LAYOUTS, Cluster, random_bytes, read_file, write_file

SECRET = b"a secret that is written later"
LARGE = SECRET + random_bytes(1_200_000)


@pytest.fixture(autouse=True)
def cheap_scrypt(monkeypatch):
    monkeypatch.setattr(keys, "SCRYPT_LOG_COST", 4)


def filled(mode, **options):
    cluster = Cluster(*LAYOUTS[mode], **options)
    with cluster.open(write=True) as volume:
        write_file(volume, "file", b"true")
    return cluster


def keep_only(cluster, count):
    for index, backend in enumerate(cluster.backends):
        backend.offline = index >= count


def forge(cluster, count, key):
    """The first `count` backends say k = 1, and hold a commit that their labels would pass.

    They are given the whole catalog to start from, which they could not really read.
    """
    honest = [dict(backend.objects) for backend in cluster.backends]
    with cluster.open(write=True) as volume:
        old = volume.configuration.layout
        layout = Layout(old.secrecy, 1, old.width - 1 - min(old.t, 1), min(old.t, 1))
        volume.writer.reconfigure(lambda present: changed(present, layout=layout))
        trust = volume.backend_set.trust
        trust.key = key = key or trust.key
        write_file(volume, "file", b"forged")
        volume.writer.collect()
        configuration = changed(volume.configuration, public_key=key.public)
    for slot, backend in enumerate(cluster.backends):
        overwrite_label(backend, trust.label(slot, 0, configuration))
        if slot >= count:
            backend.objects = honest[slot]


@pytest.mark.parametrize("away", [0, 2, 3])
@pytest.mark.parametrize("mode", MODES)
def test_fewer_backends_than_the_table_says_cannot_forge_or_learn_a_later_write(mode, away):
    cluster = filled(mode)
    count = (threshold("Who can forge", mode) or len(cluster.backends) + 1) - 1
    forge(cluster, count, SigningKey(bytes(32)))
    keep_only(cluster, max(count, len(cluster.backends) - away))
    with pytest.raises(StrewfsError), cluster.open(write=True, accept_loss=True) as volume:
        assert read_file(volume, "file") != b"forged"
        assert volume.configuration.layout == LAYOUTS[mode][0]
        write_file(volume, "later", SECRET)


@pytest.mark.parametrize("mode", MODES)
def test_as_many_backends_as_the_table_says_learn_the_key_and_can_forge(mode):
    cluster = filled(mode)
    if (count := threshold("Who can forge", mode)) is None:
        with pytest.raises(keys.WrongPassphrase):
            cluster.open(passphrase=lambda: b"a guess")
        return
    keep_only(cluster, count)
    with cluster.open() as volume:
        key = sealing.signing_key(volume.catalog)
    keep_only(cluster, len(cluster.backends))
    forge(cluster, count, key)
    with cluster.open() as volume:
        assert read_file(volume, "file") == b"forged"


@pytest.mark.parametrize("mode", MODES)
def test_a_commit_without_the_volumes_signature_is_not_believed(mode):
    cluster = filled(mode)
    with cluster.open(write=True) as volume:
        volume.backend_set.trust.key = SigningKey(bytes(32))
        write_file(volume, "file", b"forged")
    with cluster.open() as volume:
        assert read_file(volume, "file") == b"true" and volume.head_status.doubt


@pytest.mark.parametrize("mode", MODES)
def test_who_can_read(mode):
    cluster = filled(mode)
    with cluster.open(write=True) as volume:
        write_file(volume, "later", LARGE)
        hidden = [volume.catalog.digest_key, volume.writer.lease.nonce]
    stored = [b"".join(backend.objects.values()) for backend in cluster.backends]
    assert not any(secret in each for secret in hidden for each in stored)
    count = threshold("Who can read", mode)
    assert any(SECRET in each for each in stored) == (count == 1)
    if count is not None and count > 1:
        keep_only(cluster, count)
        with cluster.open() as volume:
            assert read_file(volume, "later") == LARGE
        keep_only(cluster, count - 1)
        with pytest.raises(StrewfsError):
            cluster.open()


@pytest.mark.parametrize("mode", MODES)
def test_what_you_must_not_lose(mode):
    cluster, count = filled(mode), threshold("What you must not lose", mode)
    keep_only(cluster, count)
    with cluster.open() as volume:
        assert read_file(volume, "file") == b"true"
    keep_only(cluster, count - 1)
    with pytest.raises(StrewfsError, match="are needed"):
        cluster.open()


def test_names_take_as_many_backends_as_the_table_says_even_where_data_is_plain():
    count = count_of(re.search(r"Names take (\w+)", cell("Who can read", "none"))[1], "none")
    cluster = Cluster(*LAYOUTS["none"])
    with cluster.open(write=True) as volume:
        write_file(volume, SECRET, b"true")
    assert not any(SECRET in data for each in cluster.backends for data in each.objects.values())
    keep_only(cluster, count)
    with cluster.open() as volume:
        assert read_file(volume, SECRET) == b"true"
    keep_only(cluster, count - 1)
    with pytest.raises(StrewfsError):
        cluster.open()


def test_as_many_perfect_shares_as_the_table_says_fit_any_data_and_one_more_does_not():
    term = re.search(r"Up to (\w+) learn nothing", cell("Who can read", "perfect"))[1]
    count, layout = count_of(term, "perfect"), LAYOUTS["perfect"][0]
    masks = [row[layout.k :] for row in layout.code().rows]
    # Shares are uniform, whatever the data, exactly if their random parts are independent.
    assert all(textbook.rank(list(some)) == count for some in combinations(masks, count))
    assert all(textbook.rank(list(some)) == count for some in combinations(masks, count + 1))


@pytest.mark.parametrize("mode", MODES)
def test_what_is_stored_per_byte(mode):
    cluster, layout, size = Cluster(*LAYOUTS[mode]), LAYOUTS[mode][0], 4 << 20
    terms = re.fullmatch(r"\((.*)\)/k", cell("Stored per byte", mode))[1].split("+")
    with cluster.open(write=True) as volume:
        write_file(volume, "file", random_bytes(size))
    expected = sum(getattr(layout, term) for term in terms) / layout.k
    assert cluster.stored_bytes() / size == pytest.approx(expected, rel=0.02)


def test_the_table_has_no_row_that_is_not_tried():
    """The row on challenges is tried in tests/node/test_collusion.py."""
    assert rows() == [
        "Method",
        "Who can read",
        "Who can forge files",
        "Who can roll back",
        "On a host that has seen a later commit",
        "Who can pass a challenge",
        "What you must not lose",
        "Stored per byte",
        "Leaks anyway",
    ]


def roll_back(cluster, count):
    copies = [dict(backend.objects) for backend in cluster.backends]
    with cluster.open(write=True) as volume:
        write_file(volume, "file", b"later")
    for backend, objects in zip(cluster.backends[:count], copies, strict=False):
        backend.objects = objects


@pytest.mark.parametrize("mode", MODES)
def test_who_can_roll_back(mode):
    count = threshold("Who can roll back", mode)
    roll_back(cluster := filled(mode), count - 1)
    with cluster.open() as volume:
        assert read_file(volume, "file") == b"later"
    roll_back(cluster := filled(mode), count)
    with cluster.open() as volume:
        assert read_file(volume, "file") == b"true" and volume.head_status.doubt


@pytest.mark.parametrize("mode", MODES)
def test_what_a_host_that_has_seen_a_later_commit_does(mode, tmp_path):
    cluster = filled(mode, state=tmp_path)
    roll_back(cluster, len(cluster.backends))
    if cell("On a host that has seen", mode).startswith("Refuses"):
        with pytest.raises(RolledBack):
            cluster.open(write=True)
    else:
        assert cell("On a host that has seen", mode).startswith("Opens read-only")
        with cluster.open(write=True) as volume:
            assert "this host has seen" in volume.admission.closed


def test_no_backend_is_told_the_nonce_that_a_hosts_memory_rests_on():
    cluster = Cluster()
    with cluster.open(write=True) as volume:
        objects = cluster.backends[0].objects
        claim = objects[f"{LEASE_PREFIX}{volume.writer.lease.term:08x}"]
        commit_id = volume.catalog.position.commit_id
        assert parse_claim(claim).nonce != volume.catalog.lease_nonce(commit_id)
        assert fragment.term_of(commit_id) == volume.writer.lease.term


def test_attach_with_an_id_refuses_backends_that_only_say_so():
    cluster, impostor = filled("keyless"), filled("keyless")
    for slot, backend in enumerate(impostor.backends):
        configuration = changed(identify(backend).label.configuration, volume=cluster.file.id)
        backend.objects.clear()
        key = SigningKey(bytes(32))
        configuration = changed(configuration, public_key=key.public)
        write_label(backend, Trust(cluster.file.id, key=key).label(slot, 0, configuration))
    urls, volume_id = cluster.file.backends, cluster.file.id
    assert find_volume(urls, cluster.world, expected_id=volume_id) == (cluster.file, [])
    with pytest.raises(NotAuthentic):
        find_volume(urls, impostor.world, expected_id=volume_id)
