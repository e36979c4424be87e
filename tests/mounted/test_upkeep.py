"""Living with a mounted volume: cleaning, snapshots, conditional updates, growing."""

import contextlib
import errno
import json
import os
import random
import shutil
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.mounts import COMMAND, Site, environment, eventually
from tests.support.volumes import random_bytes

MIB = 1 << 20


def test_gc_gives_back_all_that_a_deleted_file_took(mounted, long):
    with (mounted.path / "file").open("wb") as file:
        for _ in range(2048 if long else 40):
            file.write(os.urandom(MIB))
    (mounted.path / "file").unlink()
    (mounted.backends[0] / "commits/notes.txt").write_text("not ours")
    mounted.run("gc", mounted.path)
    assert mounted.stored_bytes() < (4 * MIB if long else MIB // 4)
    assert (mounted.backends[0] / "commits/notes.txt").exists()


def test_gc_leaves_few_objects_after_many_fsyncs(mounted, long):
    count = 20_000 if long else 300
    with (mounted.path / "log").open("ab", 0) as file:
        for number in range(count):
            file.write(b"%099d\n" % number)
            os.fsync(file.fileno())
    mounted.unmount()
    mounted.run("gc", mounted.file)
    assert all(len(mounted.objects([backend])) < 20 for backend in mounted.backends)
    mounted.mount()
    assert (mounted.path / "log").read_bytes() == b"".join(b"%099d\n" % n for n in range(count))


def test_gc_spares_a_deleted_file_that_is_still_open(mounted):
    data, path = random_bytes(12 * MIB), mounted.path / "file"
    path.write_bytes(data)
    mounted.remount()
    with path.open("rb") as file:
        path.unlink()
        mounted.run("gc", mounted.file)
        assert file.read() == data


def test_a_snapshot_keeps_what_was_and_is_left_out_of_listings(mounted):
    (mounted.path / "file").write_bytes(old := random_bytes(2 * MIB))
    mounted.run("snapshot", "create", mounted.path, "before")
    assert "exists" in mounted.run("snapshot", "create", mounted.path, "before", expect=1).stderr
    (mounted.path / "file").write_bytes(b"new")
    mounted.run("gc", mounted.path)
    assert os.listdir(mounted.path) == ["file"]
    assert (mounted.path / ".snapshots/before/file").read_bytes() == old
    assert mounted.run("snapshot", "list", mounted.file).stdout.split()[0] == "before"
    mounted.remount("-o", "snapshot=before")
    assert (mounted.path / "file").read_bytes() == old
    mounted.unmount()
    mounted.run("snapshot", "delete", mounted.file, "before")
    mounted.run("gc", mounted.file)
    assert mounted.stored_bytes() < MIB
    assert "no snapshot" in mounted.mount("-o", "snapshot=before", expect=1).stderr


def signature(site, path):
    return site.run("sig", path).stdout.split()[0]


def test_put_replaces_a_file_only_while_it_is_unchanged(mounted, tmp_path):
    path, source = mounted.path / "file", tmp_path / "source"
    path.write_bytes(b"one")
    path.chmod(0o640)
    source.write_bytes(b"two")
    first = signature(mounted, path)
    with path.open("ab"):
        assert (
            "open for writing"
            in mounted.run("put", source, path, "--if-signature", first, expect=1).stderr
        )
    mounted.run("put", source, path, "--if-signature", first)
    assert (path.read_bytes(), path.stat().st_mode & 0o777) == (b"two", 0o640)
    source.write_bytes(b"three")
    assert (
        "has changed" in mounted.run("put", source, path, "--if-signature", first, expect=1).stderr
    )
    mounted.run("put", source, path, "--if-signature", "nonsense", expect=2)
    assert (path.read_bytes(), os.listdir(mounted.path)) == (b"two", ["file"])


def test_of_racing_puts_exactly_one_wins(mounted):
    path = mounted.path / "file"
    path.write_bytes(b"start")
    old = signature(mounted, path)

    def put(number):
        arguments = ("put", "-", path, "--if-signature", old)
        return mounted.run(*arguments, input=str(number), stdin=None, expect=None).returncode

    with ThreadPoolExecutor(5) as pool:
        codes = list(pool.map(put, range(5)))
    assert sorted(codes) == [0, 1, 1, 1, 1]
    assert path.read_text() == str(codes.index(0))


@contextlib.contextmanager
def overwriting(path, model):
    """A program that overwrites and checks `path` for as long as the block runs."""
    stop, chance = threading.Event(), random.Random(5)

    def work():
        with path.open("r+b", 0) as file:
            while not stop.wait(0.01):
                at, data = chance.randrange(len(model) - 100_000), chance.randbytes(100_000)
                os.pwrite(file.fileno(), data, at)
                model[at : at + len(data)] = data
                os.fsync(file.fileno())
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
                at = chance.randrange(len(model))
                assert os.pread(file.fileno(), 100_000, at) == model[at : at + 100_000]

    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(work)
        try:
            yield
        finally:
            stop.set()
            running.result()


def test_four_plus_two_becomes_six_plus_three_under_a_working_program(mounted):
    model, path = bytearray(random_bytes(20 * MIB)), mounted.path / "file"
    path.write_bytes(model)
    assert "needs 9 backends" in mounted.run("reshape", mounted.file, "-k6", "-m3", expect=1).stderr
    with overwriting(path, model):
        for number in range(6, 9):
            mounted.backends.append(mounted.root / f"d{number}")
            mounted.run("backend", "add", mounted.file, mounted.backends[-1])
        mounted.run("reshape", mounted.file, "-k", "6", "-m", "3")
    status = mounted.status()
    assert [status[key] for key in ("k", "m", "can_lose", "state")] == [6, 3, 3, "healthy"]
    mounted.unmount()
    for lost in (mounted.backends[:3], mounted.backends[2::3]):
        shutil.rmtree(mounted.state)
        for backend in lost:
            backend.rename(backend.with_suffix(".away"))
        mounted.mount()
        assert path.read_bytes() == model
        mounted.unmount()
        for backend in lost:
            backend.with_suffix(".away").rename(backend)


def test_a_removal_that_is_killed_finishes_when_run_again(mounted):
    data, leaving = random_bytes(60 * MIB), mounted.backends[2]
    (mounted.path / "file").write_bytes(data)
    mounted.unmount()
    assert "needs 6" in mounted.run("backend", "remove", mounted.file, leaving, expect=1).stderr
    mounted.run("backend", "add", mounted.file, new := mounted.root / "new")
    command = [*COMMAND, "backend", "remove", mounted.file, leaving]
    with subprocess.Popen(command, env=environment(**mounted.env)) as removal:
        while removal.poll() is None and not any(new.glob("stripes/*/*")):
            pass
        removal.kill()
    assert removal.returncode == -9
    mounted.run("backend", "remove", mounted.file, leaving)
    assert mounted.objects([leaving]) == []
    assert str(leaving) not in mounted.file.read_text()
    mounted.verify("--level", "full")
    for backend in mounted.backends[:2]:
        shutil.rmtree(backend)
    mounted.mount()
    assert (mounted.path / "file").read_bytes() == data


@pytest.mark.parametrize("online", [True, False])
def test_two_dead_disks_are_replaced_from_the_four_that_are_left(mounted, online):
    data = random_bytes(10 * MIB)
    (mounted.path / "file").write_bytes(data)
    mounted.unmount()
    for backend in mounted.backends[:2]:
        shutil.rmtree(backend)
    if online:
        mounted.mount()
    assert f"backend replace {mounted.file} {mounted.backends[0]}" in mounted.status()["next"]
    mounted.backends[0].mkdir()
    mounted.run("backend", "replace", mounted.file, mounted.backends[0], mounted.backends[0])
    mounted.run("backend", "replace", mounted.file, mounted.backends[1], mounted.root / "new")
    if online:
        mounted.unmount()
    assert mounted.status()["state"] == "healthy"
    for backend in mounted.backends[2:4]:
        shutil.rmtree(backend)
    mounted.mount()
    assert (mounted.path / "file").read_bytes() == data


def test_a_follower_sees_each_change_and_cannot_write(mounted, tmp_path):
    (mounted.path / "grows").write_bytes(b"one")
    (mounted.path / "goes").write_bytes(b"x")
    mounted.run("verify", mounted.file)
    with Site(tmp_path / "other") as other:
        shutil.copy(mounted.file, other.file)
        other.mount("-o", "ro")
        assert not (other.path / "new").exists()
        with (other.path / "grows").open("rb", 0) as held:
            assert held.read() == b"one"
            with (mounted.path / "grows").open("r+b") as file:
                file.write(b"ONE two")
            (mounted.path / "goes").rename(mounted.path / "new")
            eventually(lambda: os.pread(held.fileno(), 99, 0) == b"ONE two")
        eventually(lambda: (other.path / "new").exists() and not (other.path / "goes").exists())
        with pytest.raises(OSError) as refusal:
            (other.path / "mine").touch()
        assert refusal.value.errno == errno.EROFS
        # The writer cannot see this follower, so it moves pages from under it at once.
        (mounted.path / "late").write_bytes(data := random_bytes(MIB // 2))
        eventually(
            lambda: (
                (other.path / "late").exists() and (other.path / "late").stat().st_size == len(data)
            )
        )
        mounted.run("gc", mounted.file)
        assert (other.path / "late").read_bytes() == data


def test_a_soak_of_overwrites_levels_off_with_everything_running(mounted, tmp_path, long):
    size = (128 if long else 8) * MIB
    model, path, chance = bytearray(os.urandom(size)), mounted.path / "file", random.Random(9)
    path.write_bytes(model)
    with Site(tmp_path / "other") as follower, path.open("r+b", 0) as file:
        shutil.copy(mounted.file, follower.file)
        mounted.run("snapshot", "create", mounted.file, "0")
        follower.mount("-o", "ro")
        for turn in range(5):
            kept = bytes(model)
            for _ in range(2 * size // 100_000):
                at, data = chance.randrange(size - 100_000), os.urandom(100_000)
                os.pwrite(file.fileno(), data, at)
                model[at : at + len(data)] = data
            mounted.run("snapshot", "create", mounted.file, str(turn + 1))
            eventually((follower.path / f".snapshots/{turn + 1}").exists)
            assert (follower.path / f".snapshots/{turn}/file").read_bytes() == kept
            mounted.run("snapshot", "delete", mounted.file, str(turn))
            scrubbed = mounted.run("scrub", mounted.file, "--once", "--level", "full", "--json")
            assert json.loads(scrubbed.stdout)["damaged"] == []
        eventually(lambda: stored_while_cleaning(mounted) < 2 * 1.5 * size, timeout_s=120)
        assert (follower.path / "file").read_bytes() == model
        assert "ERROR" not in mounted.log() + follower.log()


def stored_while_cleaning(site):
    try:
        return site.stored_bytes()
    except FileNotFoundError:
        return float("inf")
