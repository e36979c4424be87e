import multiprocessing
import os

import pytest

from backends.directory import DirectoryBackend
from backends.protocol import Exists, Full, Unreachable
from tests.backends.conformance import (
    LABEL,
    NAME,
    BindingConformance,
    Conformance,
    labelled,
    names,
    noise,
    read,
)
from tests.support.exfat import exfat, mounted_exfat, why_unavailable  # noqa: F401

pytestmark = pytest.mark.skipif(bool(why_unavailable()), reason=why_unavailable() or "")


@pytest.fixture(scope="module")
def shared_disk(tmp_path_factory):
    with mounted_exfat(tmp_path_factory.mktemp("disk")) as path:
        yield path


@pytest.fixture
def backend(shared_disk):
    return labelled(DirectoryBackend(shared_disk / os.urandom(4).hex()))


class TestExfat(Conformance, BindingConformance):
    pass


def test_filesystem_really_lacks_links_and_case(exfat):  # noqa: F811
    (exfat / "file").write_bytes(b"x")
    assert (exfat / "FILE").exists()
    with pytest.raises(OSError):
        os.link(exfat / "file", exfat / "link")


def claim_names(root, start, mark, results):
    backend, won = DirectoryBackend(root), []
    for number in range(40):
        start.wait()
        try:
            backend.put(f"commits/{number}", [mark])
            won.append(number)
        except Exists:
            pass
    results.put(won)


def test_two_processes_never_both_win_a_name(backend):
    context = multiprocessing.get_context("spawn")
    start, results = context.Barrier(2, timeout=60), context.Queue()
    rivals = [
        context.Process(target=claim_names, args=(backend.root, start, mark, results))
        for mark in (b"a", b"b")
    ]
    for rival in rivals:
        rival.start()
    won = results.get(timeout=60) + results.get(timeout=60)
    for rival in rivals:
        rival.join()
    assert sorted(won) == list(range(40))


def test_full_disk_is_full_and_recovers_by_deleting(tmp_path):
    with mounted_exfat(tmp_path, size_mib=8) as disk:
        backend = labelled(DirectoryBackend(disk))
        data = noise(4 << 20)
        backend.put(NAME, [data])
        with pytest.raises(Full):
            backend.put("commits/1", [data])
        assert os.listdir(disk / "commits") == []
        backend.put(NAME, [data])
        backend.delete(NAME)
        backend.put("commits/1", [data])
        assert read(backend, "commits/1") == data


def test_mount_point_of_an_unmounted_disk_is_never_filled(tmp_path):
    with mounted_exfat(tmp_path) as disk:
        backend = labelled(DirectoryBackend(disk))
        backend.put(NAME, [b"data"])
    for call in (lambda: backend.put(NAME, [b"data"]), lambda: read(backend, LABEL)):
        with pytest.raises(Unreachable, match="is the disk mounted"):
            call()
    assert names(backend, "labels/") == os.listdir(disk) == []
