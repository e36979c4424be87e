"""The host's copy of the catalog: shared, cheap to open, and harmless whatever happens to it."""

import contextlib
import os
import shutil

import pytest
import xxhash

from dispersal.base.progress import Cancelled
from dispersal.catalog.database import CatalogFailed
from dispersal.catalog.image import block_file, cache, storing
from dispersal.catalog.image.cache import CACHE_NAME, DRAFT_NAME, CatalogCache
from dispersal.catalog.saving import SAVE_COMMITS
from dispersal.commits.admission import Refused
from tests.catalog.catalogs import (
    add_noise,
    assert_noise,
    bytes_read,
    cached_commit_id,
    checkpoint,
)
from tests.support.volumes import Cluster, read_file, write_file

ELSEWHERE = {"state_directory": lambda volume: None}


@pytest.fixture
def state(tmp_path):
    (tmp_path / "state").mkdir()
    return tmp_path / "state"


@pytest.fixture
def large(monkeypatch):
    """As with a catalog that is far larger than what is kept in memory or checked at opening."""
    monkeypatch.setattr(storing, "RECENT_BLOCKS", 0)
    monkeypatch.setattr(block_file.BlockFile, "remember", lambda *_: None)


def filled(state, files=5):
    cluster = Cluster(state=state)
    with cluster.open(write=True) as volume:
        add_noise(volume, files)
        checkpoint(volume)
    return cluster


def commit_often(volume, name="file"):
    for number in range(SAVE_COMMITS + 1):
        write_file(volume, name, b"%d" % number)
        volume.sync()


def state_bytes(state):
    return sum(path.stat().st_size for path in state.iterdir())


def overwrite(path, offset, length):
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(os.urandom(length))


def delete(cluster, state, tmp_path):
    shutil.rmtree(state)


def delete_and_let_another_process_in(cluster, state, tmp_path):
    shutil.rmtree(state)
    state.mkdir()
    cluster.open().close()


def copy_an_older_state_over(cluster, state, tmp_path):
    shutil.copytree(tmp_path / "older", state, dirs_exist_ok=True)


def copy_another_volumes_over(cluster, state, tmp_path):
    (tmp_path / "other").mkdir()
    filled(tmp_path / "other", 2)
    shutil.copyfile(tmp_path / "other" / CACHE_NAME, state / CACHE_NAME)


def empty(cluster, state, tmp_path):
    os.truncate(state / CACHE_NAME, 0)


def rot(cluster, state, tmp_path):
    overwrite(state / CACHE_NAME, 8192, (state / CACHE_NAME).stat().st_size - 8192)


@pytest.mark.parametrize(
    "accident",
    [
        delete,
        delete_and_let_another_process_in,
        copy_an_older_state_over,
        copy_another_volumes_over,
        empty,
        rot,
    ],
)
def test_a_writer_goes_on_whatever_happens_to_its_state(state, tmp_path, accident):
    cluster = filled(state)
    shutil.copytree(state, tmp_path / "older")
    with cluster.open(write=True) as volume:
        commit_often(volume, "before")
        accident(cluster, state, tmp_path)
        commit_often(volume)
        volume.writer.collect()
        write_file(volume, "file", b"last")
    for options in ({}, ELSEWHERE):
        with cluster.open(**options) as volume:
            assert (volume.head_status.doubt, read_file(volume, "file")) == ("", b"last")
            assert_noise(volume, 5)


def test_damage_that_is_met_in_use_is_mended_from_a_checkpoint(state, large):
    cluster = filled(state)
    tree = CatalogCache(state, None).open()
    overwrite(state / CACHE_NAME, tree.ref(tree.block_count - 5).offset + 30, 8)
    with cluster.open(write=True) as volume:
        assert_noise(volume, 5)
        write_file(volume, "file", b"data")
    mended = CatalogCache(state, None).open()
    assert all(mended.read(number) for number in range(mended.block_count))


def test_damage_that_no_checkpoint_can_mend_never_reaches_the_backends(state, large):
    cluster = Cluster(state=state)
    with cluster.open(write=True) as volume:
        add_noise(volume, 5)
    tree = CatalogCache(state, None).open()
    overwrite(state / CACHE_NAME, tree.ref(tree.block_count - 5).offset + 30, 8)
    volume = cluster.open(write=True)
    write_file(volume, "file", b"written meanwhile")
    with pytest.raises(Refused, match="mount again"):
        checkpoint(volume)
    with contextlib.suppress(Refused):
        volume.close()
    with cluster.open(write=True) as volume:
        assert_noise(volume, 5)
        assert read_file(volume, "file") == b"written meanwhile"


def test_a_follower_whose_catalog_fails_builds_a_new_one(state, large):
    cluster = Cluster(state=state)
    with cluster.open(write=True) as volume:
        add_noise(volume, 5)
    with cluster.open() as follower:
        rot(cluster, state, None)
        with pytest.raises(CatalogFailed, match="local catalog failed"):
            assert_noise(follower, 5)
        assert follower.has_news() and follower.refresh()
        assert_noise(follower, 5)


@pytest.mark.parametrize("write", [False, True])
def test_a_cached_catalog_that_is_ahead_of_the_backends_is_left_alone(state, write):
    cluster = filled(state)
    copies = [dict(backend.objects) for backend in cluster.backends]
    with cluster.open(write=True) as volume:
        write_file(volume, "file", b"only here")
    for backend, objects in zip(cluster.backends, copies, strict=True):
        backend.objects = objects
    before = (state / CACHE_NAME).read_bytes()
    for _ in range(2):
        with cluster.open(write=write) as volume:
            assert volume.head_status.doubt and read_file(volume, "file") is None
        assert (state / CACHE_NAME).read_bytes() == before
    with cluster.open(write=True, accept_loss=True) as volume:
        write_file(volume, "file", b"anew")
    assert cached_commit_id(state) == volume.catalog.position.commit_id
    assert not (state / DRAFT_NAME).exists()


@pytest.mark.parametrize("write", [False, True])
def test_changes_that_no_commit_has_are_never_saved(state, write):
    cluster = filled(state)
    with cluster.open(write=True, **ELSEWHERE) as volume:
        write_file(volume, "file", b"data")
    volume = cluster.open(write=write)
    volume.catalog.edits.remove_entry(1, b"file")
    volume.abandon(keep_catalog=True)
    with cluster.open() as volume:
        assert read_file(volume, "file") == b"data"


def test_readers_beside_a_writer_share_its_copy(state):
    cluster = filled(state, 30)
    alone = state_bytes(state)
    with cluster.open(write=True) as writer, cluster.open() as follower:
        before = bytes_read(cluster)
        with cluster.open() as other:
            assert_noise(other, 30)
        assert bytes_read(cluster) - before < 50_000
        for _ in range(2):
            commit_often(writer)
            assert follower.refresh() and read_file(follower, "file") == b"%d" % SAVE_COMMITS
            saved = follower.catalog.database.base.base.saved
            assert saved.header.stamp.commit_id == cached_commit_id(state)
        assert state_bytes(state) < 1.15 * alone


def test_after_a_kill_only_the_last_commits_are_read(state):
    cluster = filled(state, 30)
    volume = cluster.open(write=True)
    add_noise(volume, 10, seed=30)
    commit_often(volume)
    volume.abandon()
    before = bytes_read(cluster)
    with cluster.open() as volume:
        assert bytes_read(cluster) - before < 50_000
        assert_noise(volume, 40)


def test_a_host_that_fell_behind_fetches_only_what_changed(state):
    cluster = filled(state, 30)
    with cluster.open(write=True, **ELSEWHERE) as volume:
        write_file(volume, "file", b"data")
        volume.writer.collect()
    before = bytes_read(cluster)
    with cluster.open() as volume:
        assert bytes_read(cluster) - before < 300_000
        assert read_file(volume, "file") == b"data"
        assert_noise(volume, 30)


def test_an_interrupted_download_shows_progress_and_resumes(state, monkeypatch):
    cluster = Cluster(state=state)
    with cluster.open(write=True, **ELSEWHERE) as volume:
        for number in range(560):
            ino = write_file(volume, f"file{number}", b"")
            volume.catalog.edits.set_xattr(ino, b"user.a", os.urandom(500) * 120)
        checkpoint(volume)
    monkeypatch.setattr(cache, "_WINDOW_BLOCKS", 1024)
    before = bytes_read(cluster)
    cluster.open(**ELSEWHERE).close()
    whole, shown = bytes_read(cluster) - before, []

    def stop_near_the_end(task, done, total):
        shown.append(done / total)
        if done > total * 0.9:
            raise Cancelled

    with pytest.raises(Cancelled):
        cluster.open(progress=stop_near_the_end)
    assert len(shown) == 3 and shown == sorted(shown)
    before = bytes_read(cluster)
    with cluster.open() as volume:
        assert bytes_read(cluster) - before < whole / 4
        assert volume.catalog.database.value("PRAGMA integrity_check") == "ok"


@pytest.mark.parametrize("is_sealed", [True, False])
def test_the_state_of_format_1_is_taken_over_if_it_is_as_sealed(state, is_sealed):
    cluster = filled(state)
    tree = CatalogCache(state, None).open()
    plain = bytearray(b"".join(map(tree.read, range(tree.block_count))))
    plain[18:20] = b"\2\2"
    (state / CACHE_NAME).unlink()
    (state / "catalog-0.seal").write_bytes(xxhash.xxh3_128_digest(plain))
    plain[-9] ^= not is_sealed
    (state / "catalog-0.db").write_bytes(plain)
    before = bytes_read(cluster)
    with cluster.open() as volume:
        assert (bytes_read(cluster) - before < 50_000) == is_sealed
        assert_noise(volume, 5)
    assert (state / "catalog-0.db").exists()
    cluster.open(write=True).close()
    assert {path.name for path in state.glob("catalog*")} == {CACHE_NAME, "catalog-0.lock"}


def test_a_copy_for_long_reads_stays_as_it_was(state):
    with filled(state).open(write=True) as volume:
        write_file(volume, "uncommitted", b"")
        with contextlib.closing(volume.catalog.database.copy()) as copy:
            add_noise(volume, 5, seed=5)
            commit_often(volume)
            assert copy.value("SELECT count(*) FROM entry") == 6
            assert copy.value("PRAGMA integrity_check") == "ok"
