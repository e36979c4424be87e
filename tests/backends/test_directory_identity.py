"""Which disk a directory's call reaches, and whose its files are."""

import errno
import os
import resource
import shutil
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest

from backends.directory import DirectoryBackend
from backends.directory import backend as implementation
from backends.directory.root import Root
from backends.protocol import Denied, Full, WrongBackend
from tests.backends.conformance import LABEL, NAME, labelled, names, read

USER = 65534
needs_root = pytest.mark.skipif(os.geteuid() != 0, reason="needs root")


def contents(root):
    return {path.relative_to(root): path.is_dir() or path.read_bytes() for path in root.rglob("*")}


@pytest.fixture
def bay(tmp_path):
    """Our disk is in the bay, and another volume's, with an object of the same name, beside it."""
    for place, label in ("bay", LABEL), ("theirs", "labels/theirs"):
        backend = DirectoryBackend(tmp_path / place)
        backend.prepare()
        backend.put(label, [b"a label"])
        backend.put(NAME, [place.encode()])
    return tmp_path / "bay"


def swap(bay):
    bay.rename(bay.with_name("ours"))
    bay.with_name("theirs").rename(bay)


@pytest.mark.parametrize(
    ("call", "left"),
    [
        (lambda bound: bound.delete(NAME), {}),
        (lambda bound: bound.put(NAME, [b"new"], replace=True), {NAME: b"new"}),
        (
            lambda bound: bound.put("stripes/new/one", [b"new"]),
            {NAME: b"bay", "stripes/new/one": b"new"},
        ),
    ],
)
def test_disk_swapped_between_check_and_act_is_left_alone(bay, monkeypatch, call, left):
    theirs, check = contents(bay.with_name("theirs")), implementation.require_label

    def check_then_swap(*arguments):
        label = check(*arguments)
        swap(bay)
        return label

    monkeypatch.setattr(implementation, "require_label", check_then_swap)
    call(DirectoryBackend(bay).bound_to(LABEL))
    assert contents(bay) == theirs
    ours = DirectoryBackend(bay.with_name("ours"))
    assert {name: read(ours, name) for name in names(ours, "stripes/")} == left


def test_label_that_was_seen_before_is_looked_for_again(bay):
    backend = DirectoryBackend(bay)
    bound = backend.bound_to(LABEL)
    bound.put("commits/1", [b"data"])
    swap(bay)
    backend.bound_to("labels/theirs").put("commits/2", [b"data"])
    with pytest.raises(WrongBackend, match="another slot or volume"):
        bound.delete(NAME)


def test_object_missed_on_another_disk_is_not_absent_once_ours_is_back(bay, monkeypatch):
    bound = DirectoryBackend(bay).bound_to(LABEL)
    bound.put("commits/1", [b"data"])
    swap(bay)

    def swap_back(path):
        bay.rename(bay.with_name("theirs"))
        bay.with_name("ours").rename(bay)
        return Root(path)

    monkeypatch.setattr(implementation, "Root", swap_back)
    assert read(bound, "commits/1") == b"data"


def test_steady_calls_never_list_the_labels(bay, monkeypatch):
    backend = DirectoryBackend(bay)
    backend.bound_to(LABEL).delete(NAME)
    monkeypatch.delattr(os, "scandir")
    backend.bound_to(LABEL).put(NAME, [b"data"])
    backend.bound_to(LABEL).delete(NAME)


@pytest.fixture
def users_root():
    """Outside pytest's own directory, which only root may enter."""
    root = Path(tempfile.mkdtemp())
    os.chown(root, USER, USER - 1)
    yield root
    shutil.rmtree(root)


@contextmanager
def as_user():
    os.seteuid(USER)
    try:
        yield
    finally:
        os.seteuid(0)


@needs_root
def test_what_root_writes_belongs_to_the_backends_owner(users_root):
    backend = labelled(DirectoryBackend(users_root))
    backend.put(NAME, [b"data"])
    backend.put(NAME, [b"again"], replace=True)
    owners = {(path.stat().st_uid, path.stat().st_gid) for path in users_root.rglob("*")}
    assert owners == {(USER, USER - 1)}
    with as_user():
        assert read(backend, NAME) == b"again"
        backend.delete(NAME)


@needs_root
@pytest.mark.parametrize("taken", [NAME, "stripes/abc", "stripes", "labels"])
def test_what_only_root_may_open_is_denied_and_not_lost(users_root, taken):
    bound = labelled(DirectoryBackend(users_root)).bound_to(LABEL)
    bound.put(NAME, [b"data"])
    os.chown(users_root / taken, 0, 0)
    way_out = "permissions" if taken == "labels" else f"{taken} is root; run: chown -R"
    with as_user(), pytest.raises(Denied, match=way_out):
        read(bound, NAME)
        bound.delete(NAME)


def test_lack_of_descriptors_is_denied_and_names_the_limit(bay):
    backend, limits = DirectoryBackend(bay), resource.getrlimit(resource.RLIMIT_NOFILE)
    for call in (
        lambda: read(backend, NAME),
        lambda: backend.list(""),
        lambda: backend.put(NAME, []),
    ):
        with pytest.raises(Denied, match="ulimit -n"):
            resource.setrlimit(resource.RLIMIT_NOFILE, (3, limits[1]))
            try:
                call()
            finally:
                resource.setrlimit(resource.RLIMIT_NOFILE, limits)


def test_disk_out_of_inodes_is_full_and_takes_as_many_objects_as_it_said(tmp_path):
    mount = ["mount", "-t", "tmpfs", "-o", "size=8M,nr_inodes=20", "tmpfs", tmp_path]
    if subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("cannot mount a tmpfs")
    try:
        backend = labelled(DirectoryBackend(tmp_path))
        backend.put(NAME, [b"data"])
        promised = backend.space().free_objects
        assert promised > 5
        for number in range(promised):
            backend.put(f"stripes/{number}/one", [b"data"])
        assert backend.space().free_objects == 0 < backend.space().free_bytes
        with pytest.raises(Full, match="out of inodes"):
            for number in range(2):
                backend.put(f"stripes/abc/{number}", [b"data"])
        backend.delete("stripes/0/one")
        backend.put("stripes/abc/more", [b"data"])
    finally:
        subprocess.run(["umount", tmp_path], check=True)


def test_link_that_fails_as_on_rclone_does_not_stop_a_put(bay, monkeypatch):
    def failing(code):
        def call(*arguments, **keywords):
            raise OSError(code, os.strerror(code))

        return call

    monkeypatch.setattr(implementation.publish, "_rename_noreplace", failing(errno.EINVAL))
    monkeypatch.setattr(os, "link", failing(errno.EIO))
    backend = DirectoryBackend(bay)
    backend.put("commits/1", [b"data"])
    assert read(backend, "commits/1") == b"data"
