import re

import pytest

from dispersal.admin import snapshots
from dispersal.algebra.signature import signature
from dispersal.browse import signature_tree
from dispersal.browse.signature_tree import file_signature
from dispersal.files.pending import blocking
from tests.support.volumes import Cluster, random_bytes, write_file

PAGE = 4096


@pytest.fixture
def volume():
    with Cluster(page_bytes=PAGE).open(write=True) as volume:
        yield volume


def token(volume, ino, snapshot=None):
    volume.sync()
    view = volume.view(snapshot)
    return file_signature(volume, view, view.inode(ino))


@pytest.mark.parametrize("size", [0, 1, PAGE - 1, PAGE, PAGE + 1, 70 * PAGE + 3])
def test_token_begins_with_the_signature_of_the_content(volume, size, monkeypatch):
    monkeypatch.setattr(signature_tree, "_FOLD_PAGES", 7)
    data = random_bytes(size)
    found = token(volume, write_file(volume, "f", data))
    assert re.fullmatch("[0-9a-f]{80}", found)
    assert found[:32] == signature(data).hex()


def test_far_page_of_a_sparse_file_folds_in_by_the_order_of_alpha(volume):
    far, period = (1 << 49) + 6, 2 * 65535
    found = token(volume, write_file(volume, "f", b"far away", far))
    assert found[:32] == signature(bytes(far % period) + b"far away").hex()


def test_equal_content_gives_equal_tokens_whatever_the_history(volume):
    data = random_bytes(PAGE + 9) + bytes(3 * PAGE) + b"end" + bytes(50)
    direct = write_file(volume, "direct", data)
    winding = write_file(volume, "winding", random_bytes(9 * PAGE, seed=1))
    volume.sync()
    for at in reversed(range(0, len(data) - 50, 1000)):
        write_file(volume, "winding", data[at : at + 1000], at)
    for size in (len(data) - 50, len(data)):
        blocking(lambda loaded, size=size: volume.content.truncate(winding, size, loaded))
    assert token(volume, winding) == token(volume, direct)


@pytest.mark.parametrize(
    ("one", "other"),
    [(b"a", b"a\0"), (b"ab".ljust(131072, b"\0"), b"ab".rjust(131072, b"\0"))],
    ids=["trailing zero", "one period apart"],
)
def test_contents_with_one_signature_have_different_tokens(volume, one, other):
    first = token(volume, write_file(volume, "one", one))
    second = token(volume, write_file(volume, "other", other))
    assert first[:32] == second[:32]
    assert first != second


def test_snapshot_keeps_its_token_and_no_backend_is_asked():
    cluster = Cluster(page_bytes=PAGE)
    with cluster.open(write=True) as volume:
        ino = write_file(volume, "f", random_bytes(5 * PAGE))
        before = token(volume, ino)
        snapshots.create(volume, b"s")
        write_file(volume, "f", b"x", PAGE)
    with cluster.open() as volume:
        requests = [backend.traffic.requests for backend in cluster.backends]
        assert token(volume, ino, b"s") == before != token(volume, ino)
        assert requests == [backend.traffic.requests for backend in cluster.backends]
