"""What a directory's mount says of its caches, and of the disks beneath it."""

import shlex
import shutil
import socket
import subprocess
import time
from contextlib import ExitStack
from pathlib import Path

import pytest

from backends.directory import DirectoryBackend
from backends.directory.caching import hazard
from backends.directory.disks import domain_of
from backends.directory.mounts import parse_mount

SFTP_SERVER = Path("/usr/lib/openssh/sftp-server")


def mount(kind, source="none", options="rw", device="0:50"):
    line = rf"36 25 {device} / /mnt/my\040disk rw shared:1 - {kind} {source} {options}"
    return parse_mount(line.encode())


@pytest.mark.parametrize(
    ("kind", "options", "cure"),
    [
        ("ext4", "rw", ""),
        ("fuse.mergerfs", "rw", ""),
        ("nfs4", "rw,vers=4.2", "-o acdirmin=0,acdirmax=0"),
        ("nfs", "rw,acdirmin=0", "-o acdirmin=0,acdirmax=0"),
        ("nfs", "rw,acdirmin=0,acdirmax=0", ""),
        ("nfs4", "rw,sync,noac", ""),
        ("cifs", "cache=strict,actimeo=1", "-o actimeo=0"),
        ("cifs", "cache=strict,actimeo=0", ""),
        ("cifs", "acdirmax=0,acregmax=1", ""),
        ("smb3", "cache=loose,nostrictsync,actimeo=0", "-o cache=strict,strictsync"),
        ("fuse.s3fs", "rw", "s3://"),
    ],
)
def test_kernels_mount_options_decide(kind, options, cure):
    said = hazard(mount(kind, options=options))
    assert said.endswith(cure) and ("/mnt/my disk" in said if cure else not said)


@pytest.mark.parametrize(
    ("commands", "cure"),
    [
        (["sshfs h:/d '/mnt/my disk'"], "-o dir_cache=no"),
        (["sshfs h:/d '/mnt/my disk/' -o rw,dir_cache=no"], ""),
        (["sshfs -odir_cache=no h:/d '../my disk'"], ""),
        (["sshfs h:/d '/mnt/my disk' -o dir_cache=no -o dir_cache=yes"], "-o dir_cache=no"),
        (["sshfs h:/d /mnt/other -o dir_cache=no"], "-o dir_cache=no"),
        (["sshfs h:/d /mnt/other", "sshfs h:/d '/mnt/my disk' -o dir_cache=no"], ""),
        (["sshfs h:/d 'my disk'", "sshfs h:/d 'my disk' -o dir_cache=no"], "-o dir_cache=no"),
        (["rclone mount r: '/mnt/my disk'"], "with --dir-cache-time 0"),
        (["rclone mount r: '/mnt/my disk' --dir-cache-time 10s"], "with --dir-cache-time 0"),
        (["rclone mount --daemon --dir-cache-time 0 r: '/mnt/my disk'"], ""),
        (["RCLONE_DIR_CACHE_TIME=0s rclone mount r: '/mnt/my disk'"], ""),
        (
            ["rclone mount r: '/mnt/my disk' --dir-cache-time=0 --vfs-cache-mode writes"],
            "with --vfs-cache-mode off",
        ),
    ],
)
def test_command_line_of_the_serving_program_decides(tmp_path, commands, cure):
    for pid, command in enumerate(commands):
        words = shlex.split(command)
        variable = words.pop(0) if "=" in words[0] else ""
        (process := tmp_path / str(pid)).mkdir()
        (process / "comm").write_text(words[0] + "\n")
        (process / "cmdline").write_text("\0".join(words) + "\0")
        (process / "environ").write_text(variable + "\0")
    said = hazard(mount(f"fuse.{words[0]}"), tmp_path)
    assert said.endswith(cure) if cure else not said


def test_real_sshfs_hides_new_objects_exactly_where_we_say_so(tmp_path):
    if not (shutil.which("sshfs") and SFTP_SERVER.exists()):
        pytest.skip("needs sshfs and openssh-sftp-server")
    real = DirectoryBackend(tmp_path / "real")
    real.prepare()
    real.put("labels/1", [b"x"])
    with ExitStack() as stack:
        views = {}
        for name, options in ("cached", "passive"), ("cured", "passive,dir_cache=no"):
            (point := tmp_path / name).mkdir()
            near, far = map(stack.enter_context, socket.socketpair())
            for command, end in [
                ([SFTP_SERVER], far),
                (["sshfs", "-f", "-o", options, f":{real.root}", name], near),
            ]:
                process = subprocess.Popen(command, stdin=end, stdout=end, cwd=tmp_path)
                stack.callback(process.wait)
                stack.callback(process.terminate)
            stack.callback(subprocess.run, ["fusermount3", "-uzq", point])
            while not point.is_mount():
                if process.poll() is not None:
                    pytest.skip("sshfs cannot mount here")
                time.sleep(0.02)
            views[name] = DirectoryBackend(point)
            views[name].list("labels/")
        real.put("labels/2", [b"x"])
        assert [len(view.list("labels/")) for view in views.values()] == [1, 2]
        assert "dir_cache=no" in views["cached"].prepare()[0]
        assert views["cured"].prepare() == []


@pytest.fixture
def sysfs(tmp_path):
    """Two partitions of sda and one of sdb; LVM on sda2, dm-crypt on that, and a mirror."""
    devices = {
        "sda/sda1": ("8:1", []),
        "sda/sda2": ("8:2", []),
        "sdb/sdb1": ("8:17", []),
        "dm-0": ("253:0", ["sda2"]),
        "dm-1": ("253:1", ["dm-0"]),
        "md0": ("9:0", ["sda1", "sdb1"]),
    }

    def link(path, target):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.symlink_to(target)

    named = tmp_path / "class/block"
    for path, (number, beneath) in devices.items():
        (device := tmp_path / "devices" / path).mkdir(parents=True)
        if "/" in path:
            (device / "partition").touch()
        link(tmp_path / "dev/block" / number, device)
        link(named / device.name, device)
        for name in beneath:
            link(device / "slaves" / name, named / name)
    (named / "dm-1/dm").mkdir()
    (named / "dm-1/dm/name").write_text("test-vault\n")
    for name in "sda1", "sdb1":
        link(tmp_path / "fs/btrfs/uuid/devices" / name, named / name)
    return tmp_path


@pytest.mark.parametrize(
    ("mounted", "domain"),
    [
        (mount("ext4", device="8:1"), "disk sda"),
        (mount("ext4", device="8:2"), "disk sda"),
        (mount("fuseblk", device="8:17"), "disk sdb"),
        (mount("xfs", device="253:1"), "disk sda"),
        (mount("ext4", device="9:0"), "disk sda and disk sdb"),
        (mount("btrfs", "/dev/mapper/test-vault"), "disk sda"),
        (mount("btrfs", "/dev/sdb1"), "disk sda and disk sdb"),
        (mount("zfs", "tank/a/b"), "ZFS pool tank"),
        (mount("nfs4", "nas:/a", "rw,addr=192.0.2.7"), "host 192.0.2.7"),
        (mount("cifs", "//nas/b", "rw,addr=192.0.2.7"), "host 192.0.2.7"),
        (mount("fuse.sshfs", "me@192.0.2.7:/c"), "host 192.0.2.7"),
        (mount("fuse.sshfs", "me@[::1]:/c"), "this host"),
        (mount("fuse.rclone", "drive:photos"), "rclone remote drive"),
        (mount("tmpfs"), "tmpfs filesystem 0:50"),
    ],
)
def test_failure_domain_is_what_lies_at_the_bottom(sysfs, mounted, domain):
    assert domain_of(mounted, sysfs) == domain


def test_subvolumes_of_one_btrfs_share_their_space_and_their_fate(tmp_path):
    image, disk = tmp_path / "image", tmp_path / "disk"
    disk.mkdir()
    make = f"truncate -s 120M {image} && mkfs.btrfs -q {image} && mount -o loop {image} {disk}"
    if subprocess.run(make, shell=True, capture_output=True).returncode:
        pytest.skip("needs btrfs-progs, btrfs in the kernel and a loop device")
    try:
        one, two = (DirectoryBackend(disk / name) for name in ("one", "two"))
        for backend in one, two:
            subprocess.run(["btrfs", "-q", "subvolume", "create", backend.root], check=True)
        assert one.root.stat().st_dev != two.root.stat().st_dev
        outside = DirectoryBackend(tmp_path)
        assert one.space().device == two.space().device != outside.space().device
        assert one.failure_domain() == two.failure_domain() == outside.failure_domain() != ""
    finally:
        subprocess.run(["umount", disk], check=True)
