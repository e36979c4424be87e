"""What the kernel holds on to: inodes that it has looked up, and a follower's caches."""

import os

from tests.mounted.posix.calls import get, opened, put, put_durably
from tests.support.mounts import eventually


def test_removed_inodes_are_freed_however_the_kernel_came_to_know_them(mounted):
    names = [mounted.path / f"{number:0100}" for number in range(200)]
    for name in names:
        put(name, b"x")
    mounted.remount()
    put(mounted.path / "created", b"x")
    os.mknod(mounted.path / "made")
    os.truncate(mounted.path / "made", 1)
    os.link(names[0], mounted.path / "linked")
    names[1].stat()
    with opened(names[2], os.O_RDONLY) as fd:
        os.listdir(mounted.path)
        for path in mounted.path.iterdir():
            path.unlink()
        eventually(lambda: mounted.status()["logical_bytes"] == 1)
        assert os.read(fd, 9) == b"x"
    eventually(lambda: mounted.status()["logical_bytes"] == 0)


def test_follower_sees_files_appear_grow_change_and_go(shared, folder):
    path = shared.root / "follower"
    path.mkdir()
    put_durably(folder / "f", b"one")
    shared.run("mount", shared.file, path, "-o", "ro")
    seen = path / folder.name
    assert not (seen / "new").exists()
    with opened(seen / "f", os.O_RDONLY) as reader, opened(folder / "f") as writer:
        for data in (b"one", b"one and more", b"the same 12."):
            os.pwrite(writer, data, 0)
            os.fsync(writer)
            eventually(lambda data=data: os.pread(reader, 99, 0) == data)
    os.rename(folder / "f", folder / "new")
    eventually(lambda: (seen / "new").exists() and not (seen / "f").exists())
    assert get(seen / "new") == b"the same 12."
    shared.run("unmount", path)
