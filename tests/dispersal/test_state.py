"""Local state is a cache, but it remembers enough to notice backends that went back in time."""

import resource
import shutil
import signal

import pytest

from dispersal.catalog.image.cache import CACHE_NAME
from dispersal.catalog.saving import SAVE_COMMITS
from dispersal.local.state import LocalState
from tests.catalog.catalogs import cached_commit_id
from tests.support.volumes import Cluster, random_bytes, read_file, write_file


@pytest.fixture
def state(tmp_path):
    (tmp_path / "state").mkdir()
    return tmp_path / "state"


def store(cluster, content, **options):
    with cluster.open(write=True, **options) as volume:
        write_file(volume, "file", content)


def copy_of(backends):
    return [(backend, dict(backend.objects)) for backend in backends]


def restore(copies):
    for backend, objects in copies:
        backend.objects = dict(objects)


def put_back(copy, state):
    shutil.rmtree(state)
    shutil.copytree(copy, state)


def assert_holds(cluster, content, **options):
    with cluster.open(write=True, **options) as volume:
        assert (volume.admission.closed, read_file(volume, "file")) == ("", content)
        assert volume.catalog.database.value("PRAGMA integrity_check") == "ok"


@pytest.fixture
def limit_files():
    """Past the limit a write to any file fails, as it does on a full disk."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    yield lambda size: resource.setrlimit(resource.RLIMIT_FSIZE, (size or before[0], before[1]))
    resource.setrlimit(resource.RLIMIT_FSIZE, before)
    signal.signal(signal.SIGXFSZ, handler)


def test_warm_state_spares_the_replay(state):
    cluster = Cluster(state=state)
    with cluster.open(write=True) as volume:
        ino = write_file(volume, "file", b"")
        volume.catalog.edits.set_xattr(ino, b"user.noise", random_bytes(60_000))
    before = sum(backend.traffic.bytes_read for backend in cluster.backends)
    cluster.open().close()
    assert sum(backend.traffic.bytes_read for backend in cluster.backends) - before < 10_000


def test_older_state_catches_up(state, tmp_path):
    cluster = Cluster(state=state)
    store(cluster, b"old")
    shutil.copytree(state, tmp_path / "copy")
    store(cluster, b"new")
    put_back(tmp_path / "copy", state)
    assert_holds(cluster, b"new")


def test_the_state_that_a_killed_process_left_is_brought_up_to_date(state, tmp_path):
    cluster = Cluster(state=state)
    volume = cluster.open(write=True)
    write_file(volume, "file", b"old")
    volume.sync()
    shutil.copytree(state, tmp_path / "killed")
    assert (tmp_path / "killed" / CACHE_NAME).stat().st_size
    write_file(volume, "file", b"new")
    volume.close()
    put_back(tmp_path / "killed", state)
    assert_holds(cluster, b"new")


@pytest.mark.parametrize("name", [CACHE_NAME, "catalog-0.lock"])
@pytest.mark.parametrize("harm", ["flip", "cut", "directory"])
def test_damaged_state_is_rebuilt(state, name, harm):
    cluster, path = Cluster(state=state), state / name
    store(cluster, b"a name")
    data = path.read_bytes()
    path.unlink()
    if harm == "directory":
        path.mkdir()
    else:
        path.write_bytes(data[:-9] + (bytes([data[-9] ^ 1]) + data[-8:]) * (harm == "flip"))
    assert_holds(cluster, b"a name")
    assert not LocalState(state).has_other_users()


@pytest.mark.parametrize("room", [1000, 150_000, 250_000])
def test_a_full_state_directory_does_not_stop_the_opening(state, limit_files, room):
    cluster = Cluster(state=state)
    with cluster.open(write=True) as volume:
        for number in range(4):
            ino = write_file(volume, f"file{number}", b"data")
            volume.catalog.edits.set_xattr(ino, b"user.noise", random_bytes(50_000, number))
    (state / CACHE_NAME).unlink()
    limit_files(room)
    try:
        with cluster.open() as volume:
            found = read_file(volume, "file3")
    finally:
        limit_files(None)
    assert found == b"data"


def test_a_state_directory_that_fills_up_fails_nothing(state, limit_files):
    cluster = Cluster(state=state)
    volume = cluster.open(write=True)
    limit_files(4096)
    try:
        for number in range(2 * SAVE_COMMITS):
            write_file(volume, "file", b"%d" % number)
            volume.sync()
        volume.writer.committer.checkpoint(lambda stripe: True)
        write_file(volume, "file", b"last")
        volume.close()
    finally:
        limit_files(None)
    assert_holds(cluster, b"last")


def test_a_catalog_that_could_not_be_written_out_at_closing_is_not_trusted(state, limit_files):
    cluster = Cluster(state=state)
    volume = cluster.open(write=True)
    ino = write_file(volume, "file", b"data")
    volume.catalog.edits.set_xattr(ino, b"user.noise", random_bytes(60_000))
    volume.sync()
    before = cached_commit_id(state)
    limit_files((state / CACHE_NAME).stat().st_size + 20_000)
    try:
        volume.close()
    finally:
        limit_files(None)
    assert cached_commit_id(state) == before
    assert_holds(cluster, b"data")


@pytest.mark.parametrize("count", [1, 2])
def test_backends_from_an_old_copy_never_win(count):
    cluster = Cluster()
    store(cluster, b"old")
    copies = copy_of(cluster.backends[:count])
    store(cluster, b"new")
    restore(copies)
    assert_holds(cluster, b"new")


@pytest.mark.parametrize("count", [3, 4])
def test_more_old_copies_than_m_are_noticed_even_without_local_state(count):
    cluster = Cluster()
    store(cluster, b"old")
    copies = copy_of(cluster.backends[:count])
    store(cluster, b"new")
    restore(copies)
    with cluster.open(write=True) as volume:
        assert "--accept-loss" in volume.admission.closed


@pytest.mark.parametrize("count", [5, 6])
def test_state_newer_than_the_backends_is_not_given_up_in_silence(state, count):
    cluster = Cluster(state=state)
    store(cluster, b"old")
    copies = copy_of(cluster.backends[:count])
    store(cluster, b"new")
    restore(copies)
    for _ in range(2):
        with cluster.open(write=True) as volume:
            assert "this host has seen commit" in volume.admission.closed
    assert_holds(cluster, b"old", accept_loss=True)
    assert_holds(cluster, b"old")


def test_a_fork_with_the_same_commit_numbers_is_noticed(state):
    cluster = Cluster(state=state)
    copies = copy_of(cluster.backends)
    store(cluster, b"ours")
    restore(copies)
    store(cluster, b"theirs", state_directory=lambda volume: None)
    with cluster.open(write=True) as volume:
        assert "this host has seen commit" in volume.admission.closed
        assert read_file(volume, "file") == b"theirs"
