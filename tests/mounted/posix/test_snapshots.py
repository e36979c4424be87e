"""Snapshots as the kernel shows them."""

import os

import pytest

from tests.mounted.posix.calls import get, opened, outcome, put
from tests.support.mounts import eventually

OLD, NEW = os.urandom(300_000), os.urandom(300_000)


def assert_read_only(root):
    file = root / "f"
    for call, *arguments in [
        (put, file),
        (put, root / "new"),
        (os.open, file, os.O_RDWR),
        (os.open, file, os.O_RDONLY | os.O_TRUNC),
        (os.truncate, file, 0),
        (os.chmod, file, 0o600),
        (os.utime, file),
        (os.setxattr, file, "user.a", b""),
        (os.removexattr, file, "user.a"),
        (os.unlink, file),
        (os.mkdir, root / "d"),
        (os.symlink, "f", root / "s"),
        (os.link, file, root / "l"),
        (os.rename, file, root / "g"),
    ]:
        assert outcome(call, *arguments) == "EROFS", call


@pytest.fixture(params=["directory", "mount"])
def frozen(request, shared, folder, tmp_path):
    """`folder` as it was when its file `f` held OLD. The snapshot has the folder's name."""
    put(folder / "f", OLD)
    shared.run("snapshot", "create", shared.file, folder.name)
    if request.param == "directory":
        yield shared.path / ".snapshots" / folder.name / folder.name
        return
    path = shared.root / "past"
    path.mkdir(exist_ok=True)
    shared.run("mount", shared.file, path, "-o", f"snapshot={folder.name}")
    yield path / folder.name
    shared.run("unmount", path)


def test_snapshot_is_read_only_and_once_deleted_gives_errors(shared, folder, frozen):
    assert_read_only(frozen)
    assert ".snapshots" not in os.listdir(shared.path)
    assert folder.name in os.listdir(shared.path / ".snapshots")
    assert outcome(os.mkdir, shared.path / ".snapshots/new") == "EROFS"
    assert outcome(os.rmdir, shared.path / ".snapshots") == "EPERM"
    assert outcome(os.link, frozen / "f", folder / "g") in ("EROFS", "EXDEV")
    with opened(folder / "f") as live:
        os.write(live, NEW[:100_000])
    assert get(frozen / "f") == OLD
    with opened(frozen / "f", os.O_RDONLY) as fd, opened(frozen, os.O_RDONLY) as directory:
        shared.run("snapshot", "delete", shared.file, folder.name)
        with opened(folder / "f") as live:
            os.write(live, NEW)
            os.fsync(live)

        def fails():
            os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
            try:
                assert os.pread(fd, len(OLD), 0) == OLD
            except OSError:
                return True

        eventually(fails)
        assert outcome(os.listdir, directory) == "ESTALE"
    assert folder.name not in os.listdir(shared.path / ".snapshots")
