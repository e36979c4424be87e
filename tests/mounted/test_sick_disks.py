"""Backends and state directories that go wrong under a real mount."""

import contextlib
import os
import shutil
import signal
import subprocess
import sys
import threading
import time

import pytest

from tests.mounted.posix.calls import (
    evict,
    get,
    get_afresh,
    needs_root,
    opened,
    outcome,
    put,
    put_durably,
)
from tests.mounted.posix.disks import Disk, fill, mount, small_disk, unplug
from tests.support.mounts import Site, environment, eventually, require_fuse

pytestmark = needs_root
MIB = 1 << 20
# Far above what a busy machine needs, and below the minute after which a request is given up.
PROMPTLY_S = 45


class Ward(Site):
    """A site that remembers what was acknowledged."""

    def __init__(self, root):
        super().__init__(root)
        self.files = {}

    def write(self, name, size=2 * MIB):
        data = os.urandom(size)
        put_durably(self.path / name, data)
        self.files[name] = data

    def check(self):
        for name, data in self.files.items():
            assert get_afresh(self.path / name) == data, name

    def check_without(self, *backends):
        """From the other backends alone, with no local state."""
        self.unmount()
        shutil.rmtree(self.state, ignore_errors=True)
        with contextlib.ExitStack() as stack:
            for index in backends:
                stack.enter_context(small_disk(self.backends[index], 1))
            self.mount("-o", "ro")
            self.check()
            self.unmount()

    def complaint(self, index):
        """Waits until `status` blames that backend, and no other."""
        report = eventually(lambda: (r := self.status())["backends"][index]["problem"] and r)
        assert report["state"] == "degraded" and report["reason"], report
        assert [bool(b["problem"]) for b in report["backends"]].count(True) == 1, report
        return "{state}: {problem}".format(**report["backends"][index])

    def await_health(self):
        eventually(lambda: (r := self.status())["state"] == "healthy" and r["can_lose"] == 2)


@pytest.fixture
def stack():
    with contextlib.ExitStack() as stack:
        yield stack


@pytest.fixture
def ward(tmp_path, stack):
    require_fuse()
    with Ward(tmp_path) as ward:
        yield ward
        assert "Traceback" not in ward.log(), ward.log()


def start(ward):
    ward.create().mount("-o", "cache=1M")
    ward.write("before", 6 * MIB)


def test_disk_that_vanishes_turns_read_only_or_fills_is_named_and_healed(ward, stack):
    place, disk = ward.backends[0], stack.enter_context(small_disk(ward.root / "disk", 64))
    place.mkdir()
    mount("--bind", disk, place)
    stack.callback(unplug, place)
    start(ward)

    unplug(place)
    ward.write("while gone")
    assert ward.complaint(0).startswith("offline")
    ward.check()
    ward.remount("-o", "cache=1M")
    ward.write("mounted without it")
    assert "is the disk mounted" in ward.complaint(0)
    assert list(place.iterdir()) == []
    mount("--bind", disk, place)
    ward.await_health()

    eventually(lambda: not subprocess.run(["mount", "-o", "remount,ro", disk]).returncode)
    ward.write("while read-only")
    assert "Read-only file system" in ward.complaint(0)
    mount("-o", "remount,rw", disk)
    ward.await_health()

    ballast = fill(disk)
    ward.write("while full")
    assert ward.complaint(0).startswith("full")
    ballast.unlink()
    ward.await_health()
    ward.check_without(1, 2)


def test_disk_that_fails_or_hangs_is_named_and_healed(ward, stack):
    disk = stack.enter_context(contextlib.closing(Disk(ward.backends[0])))
    start(ward)
    for illness, words in [("EIO", "Input/output error"), ("hang", "answer")]:
        disk.suffer(illness)
        started = time.monotonic()
        ward.check()
        ward.write(f"during {illness}")
        assert words in ward.complaint(0)
        assert time.monotonic() - started < PROMPTLY_S
        disk.suffer("")
        ward.await_health()
    ward.check_without(1, 2)


def test_hung_disk_blocks_neither_status_nor_unmount_nor_the_next_mount(ward, stack):
    disk = stack.enter_context(contextlib.closing(Disk(ward.backends[0])))
    start(ward)
    disk.suffer("hang")
    ward.files["not synced"] = os.urandom(MIB)
    put(ward.path / "not synced", ward.files["not synced"])
    assert "degraded" in ward.run("status", ward.file, timeout=PROMPTLY_S, expect=None).stdout
    ward.run("unmount", ward.path, timeout=PROMPTLY_S)
    assert "degraded" in ward.run("status", ward.file, timeout=PROMPTLY_S, expect=None).stdout
    ward.mount(timeout=PROMPTLY_S)
    ward.check()


def test_sigterm_ends_a_mount_that_has_files_open_on_a_hung_disk(ward, stack):
    disk = stack.enter_context(contextlib.closing(Disk(ward.backends[0])))
    start(ward)
    disk.suffer("stall")
    ward.write("during")
    ward.files["open"] = os.urandom(MIB)
    with contextlib.suppress(OSError), opened(ward.path / "open") as fd:
        os.write(fd, ward.files["open"])
        ward.kill(signal.SIGTERM)
    disk.suffer("")
    ward.mount()
    ward.check()


# In a process of its own: a child of ours would write the pages back as it closed the file.
SCATTER = """import os, sys
fd = os.open(sys.argv[1], os.O_WRONLY)
for at in range(0, os.fstat(fd).st_size, 1 << 16):
    os.pwrite(fd, b"n" * 4096, at)
print(flush=True)
sys.stdin.read()"""


@pytest.mark.parametrize("by_signal", [True, False], ids=["sigterm", "snapshot"])
def test_an_open_files_writes_are_collected_though_they_wait_for_slow_disks(ward, stack, by_signal):
    disks = [stack.enter_context(contextlib.closing(Disk(path))) for path in ward.backends]
    start(ward)
    ward.remount("-o", "noscrub")
    command = [sys.executable, "-c", SCATTER, ward.path / "before"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        writer.stdout.readline()
        # Each write needs its old page first, and the kernel sends only a dozen at a time.
        for disk in disks:
            disk.suffer("stall")
        threading.Timer(2, lambda: [disk.suffer("") for disk in disks]).start()
        if by_signal:
            ward.kill(signal.SIGTERM)
            ward.mount()
        else:
            ward.run("snapshot", "create", ward.file, "s")
    found = get(ward.path / ("before" if by_signal else ".snapshots/s/before"))
    old, page = ward.files["before"], 1 << 16
    wrong = [
        at
        for at in range(0, len(old), page)
        if found[at : at + page] != b"n" * 4096 + old[at + 4096 : at + page]
    ]
    assert wrong == []


def test_writers_held_up_by_hung_disks_leave_the_mount_answering(ward, stack):
    disks = [stack.enter_context(contextlib.closing(Disk(path))) for path in ward.backends[:2]]
    start(ward)
    for disk in disks:
        disk.suffer("stall")
    # In processes of their own: a child of ours would wait for their files as it closed them.
    data = os.urandom(MIB)
    put(ward.root / "source", data)
    script = "seq 110 | xargs -P 110 -I N dd if=source of=mnt/N bs=1M conv=fsync status=none"
    with subprocess.Popen(["sh", "-c", script], cwd=ward.root) as writers:
        try:
            eventually(lambda: len(os.listdir(ward.path)) == 111, PROMPTLY_S)
            assert outcome(os.getxattr, ward.path / "before", "user.none") == "ENODATA"
            assert "offline" in ward.run("status", ward.file, timeout=PROMPTLY_S).stdout
            assert writers.poll() is None
        finally:
            for disk in disks:
                disk.suffer("")
    assert writers.returncode == 0
    ward.files |= dict.fromkeys(map(str, range(1, 111)), data)
    ward.remount()
    ward.check()


def test_too_few_disks_give_an_error_and_never_zeros_or_a_short_file(ward):
    start(ward)
    with contextlib.ExitStack() as stack:
        for backend in ward.backends[:3]:
            stack.enter_context(small_disk(backend, 1))
        assert outcome(get_afresh, ward.path / "before") == "EIO"
    eventually(lambda: outcome(ward.check) == "ok")


def test_below_the_quorum_writes_fail_and_fsync_never_lies(ward):
    start(ward)
    held, refused = os.urandom(MIB), os.urandom(MIB)
    with opened(ward.path / "held") as first, opened(ward.path / "refused") as second:
        with small_disk(ward.backends[0], 1), small_disk(ward.backends[1], 1):
            # The volume takes this one before it knows, and keeps it for when the disks return.
            os.write(first, held)
            failures = {outcome(os.fsync, first), outcome(os.fsync, first)}
            os.write(second, refused)
            failures |= {outcome(os.fsync, second), outcome(put, ward.path / "new")}
            assert failures <= {"EIO", "EROFS"}
            report = ward.status()
            assert report["state"] == "read-only" and "d0" in report["reason"]
            ward.check()
            assert "durable" in ward.run("unmount", ward.path, expect=1).stderr
            assert os.listdir(ward.backends[0]) == os.listdir(ward.backends[1]) == []
        eventually(lambda: outcome(ward.write, "after") == "ok")
        if outcome(os.fsync, first) == "ok":
            ward.files["held"] = held
        assert outcome(os.fsync, second) == outcome(os.fsync, second) == "EROFS"
        evict(ward.path / "refused")
        assert outcome(get, ward.path / "refused") == "EIO"
        os.pwrite(second, refused, 0)
        os.fsync(second)
        ward.files["refused"] = refused
    ward.await_health()
    ward.check_without(2, 3)


def test_full_volume_refuses_then_deleting_makes_room(ward, stack):
    for backend in ward.backends:
        stack.enter_context(small_disk(backend, 12))
    ward.create().mount()

    def free_bytes():
        status = os.statvfs(ward.path)
        return status.f_bavail * status.f_frsize

    promised, number = free_bytes(), 0
    while (result := outcome(ward.write, str(number), MIB)) == "ok":
        number += 1
    assert result == "ENOSPC"
    assert 0.9 * promised <= number * MIB <= 1.1 * promised
    assert free_bytes() < 2 * MIB
    ward.remount()
    ward.check()
    for name in list(ward.files)[: number * 2 // 3]:
        (ward.path / name).unlink()
        del ward.files[name]
    eventually(lambda: free_bytes() > promised // 2)
    ward.write("again", promised // 3)
    ward.check_without(0, 1)


def test_disks_that_others_have_filled_lose_nothing(ward, stack):
    for backend in ward.backends:
        stack.enter_context(small_disk(backend, 12))
    start(ward)
    ward.write("kept", MIB)
    ballasts = [fill(backend) for backend in ward.backends]
    assert outcome(ward.write, "more") == "ENOSPC"
    ward.check()
    (ward.path / "before").unlink()
    del ward.files["before"]
    for ballast in ballasts:
        ballast.unlink()
    eventually(lambda: outcome(ward.write, "small", 1000) == "ok")
    assert not (ward.path / "before").exists()
    ward.check_without(0, 1)


def test_full_or_damaged_state_directory_loses_nothing(ward, stack):
    stack.enter_context(small_disk(ward.state, 64))
    start(ward)
    ballast = fill(ward.state)
    eventually(lambda: outcome(ward.write, f"at {time.monotonic()}", 1000) != "ok")
    ward.run("unmount", "--force", ward.path, expect=None)
    fill(ward.state)
    ward.mount()
    ward.check()
    ward.unmount()
    ballast.unlink()
    ward.mount()
    ward.write("with room again")
    ward.unmount()
    for path in ward.state.rglob("catalog*"):
        with path.open("r+b") as file:
            file.seek(path.stat().st_size // 2)
            file.write(os.urandom(5000))
    ward.mount()
    ward.check()
    ward.write("after the damage")


_WITH_BUGS = """
from dispersal.files.tree import Tree
from strewfs._cli.main import main

Tree._set_links = Tree.release = lambda *arguments: 1 / 0
main()
"""


def test_bug_in_one_request_gives_eio_and_a_log_entry(tmp_path):
    require_fuse()
    with Site(tmp_path) as site:
        command = [sys.executable, "-c", _WITH_BUGS, "mount", site.create().file, site.path]
        subprocess.run(command, env=environment(**site.env), check=True)
        put(site.path / "f", b"data")
        # The bug strikes after the new name was entered.
        assert outcome(os.link, site.path / "f", site.path / "g") == "EIO"
        assert "link met a bug" in site.log() and "ZeroDivisionError" in site.log()
        # A remount drops the names that the kernel has cached, which brings a `forget`.
        (site.path / "d").mkdir()
        mount("-i", "-o", "remount", site.path)
        eventually(lambda: "could not be released" in site.log())
        put_durably(site.path / "h", b"more")
        site.remount()
        assert sorted(os.listdir(site.path)) == ["d", "f", "h"]
