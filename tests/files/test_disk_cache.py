"""The cache on a local disk. Memory backends count as remote."""

import shutil

import pytest

from dispersal.files.pages import runs
from dispersal.stripes import disk_cache
from tests.browse.trees import inode_at
from tests.support.volumes import LAYOUTS, Cluster, random_bytes, read_file, write_file

DATA = random_bytes(3 << 20)
MIB = 1 << 20


def filled(state, name="keyless", **blueprint):
    cluster = Cluster(*LAYOUTS[name], state=state, **blueprint)
    with cluster.open(write=True) as volume:
        write_file(volume, "f", DATA)
    return cluster


def downloaded(cluster):
    return sum(backend.traffic.bytes_read for backend in cluster.backends)


def download_for(cluster, path="f", data=DATA, limit_bytes=64 * MIB):
    with cluster.open(disk_cache_bytes=limit_bytes) as volume:
        before = downloaded(cluster)
        assert read_file(volume, path) == data
        return downloaded(cluster) - before


def cached_files(state):
    return list((state / disk_cache.FOLDER).iterdir())


@pytest.mark.parametrize("name", ["none", "keyless", "key", "perfect"])
def test_warm_cache_outlasts_the_opening_and_holds_no_plaintext(name, tmp_path):
    cluster = filled(tmp_path, name)
    assert download_for(cluster) >= len(DATA)
    assert download_for(cluster) == 0
    kept = b"".join(path.read_bytes() for path in cached_files(tmp_path))
    assert len(kept) >= len(DATA)
    assert not any(DATA[at : at + 16] in kept for at in range(0, len(DATA), 200_000))


@pytest.mark.parametrize("harm", ["flip", "cut", "delete", "a file in its place", "a folder in it"])
def test_damaged_cache_costs_only_a_download(harm, tmp_path):
    cluster = filled(tmp_path)
    download_for(cluster)
    [path] = cached_files(tmp_path)
    kept = bytearray(path.read_bytes())
    kept[MIB] ^= 1
    if harm in ("flip", "cut"):
        path.write_bytes(kept if harm == "flip" else kept[: MIB + 9])
    else:
        shutil.rmtree(path.parent)
    if harm == "a file in its place":
        path.parent.touch()
    elif harm == "a folder in it":
        path.mkdir(parents=True)
    assert 0 < download_for(cluster) <= (65536 if harm == "flip" else len(DATA))
    assert (download_for(cluster) == 0) == (harm in ("flip", "cut", "delete"))


def test_cache_keeps_to_its_size_and_drops_what_was_used_longest_ago(tmp_path):
    cluster, files = Cluster(state=tmp_path), {n: random_bytes(2 * MIB, n) for n in "abc"}
    with cluster.open(write=True) as volume:
        for name, data in files.items():
            write_file(volume, name, data)
            volume.sync()
    missed = [bool(download_for(cluster, name, files[name], 5 * MIB)) for name in "abacab"]
    assert missed == [True, True, False, True, False, True]
    assert sum(path.stat().st_blocks * 512 for path in cached_files(tmp_path)) <= 5 * MIB


def test_cache_gives_way_on_a_disk_that_is_nearly_full(tmp_path, monkeypatch):
    cluster = filled(tmp_path)
    monkeypatch.setattr(disk_cache, "_LEFT_FREE_BYTES", 1 << 60)
    download_for(cluster)
    assert not cached_files(tmp_path)


def test_moving_and_checking_data_read_the_backends_themselves(tmp_path):
    cluster = filled(tmp_path)
    download_for(cluster)
    with cluster.open(disk_cache_bytes=64 * MIB) as volume:
        pages = volume.catalog.live.pages(inode_at(volume, "f").map, 0, 1 << 20)
        before = downloaded(cluster)
        for run in runs(pages.values()):
            volume.pages.read_run(run)
        assert downloaded(cluster) - before >= len(DATA)
