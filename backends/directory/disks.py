"""What lies beneath a directory: the disks or the host that it would be lost with."""

import os
from contextlib import suppress
from pathlib import Path

from backends.directory.mounts import Mount, mount_of
from backends.hosts import host_domain

_SYS = Path("/sys")


def failure_domain(path: str) -> str:
    mount = mount_of(path)
    return domain_of(mount) if mount else ""


def domain_of(mount: Mount, sys: Path = _SYS) -> str:
    if mount.kind == "zfs":
        return f"ZFS pool {_zfs_pool(mount)}"
    if mount.kind == "fuse.rclone":
        return f"rclone remote {mount.source.partition(':')[0] or mount.source}"
    if host := _server(mount):
        return host_domain(host)
    disks = {disk for device in _block_devices(mount, sys) for disk in _disks(device, sys)}
    return " and ".join(sorted(disks)) or f"{mount.kind} filesystem {mount.device}"


def space_pool(path: str, device: int) -> str:
    """Equal for directories of one host that draw on the same free space."""
    # A real device's number is the filesystem's. Others may be a subvolume's or a dataset's.
    if not os.major(device) and (mount := mount_of(path)):
        return f"zfs:{_zfs_pool(mount)}" if mount.kind == "zfs" else mount.device
    return f"{os.major(device)}:{os.minor(device)}"


def _zfs_pool(mount: Mount) -> str:
    return mount.source.partition("/")[0]


def _server(mount: Mount) -> str:
    if mount.kind in ("nfs", "nfs4", "cifs", "smb3"):
        return mount.options.get("addr", "")
    if mount.kind == "fuse.sshfs":
        login = mount.source.partition("]:" if "]:" in mount.source else ":")[0]
        return login.rpartition("@")[2].lstrip("[")
    return ""


def _block_devices(mount: Mount, sys: Path) -> list[Path]:
    """The directories in sysfs of the devices that the filesystem was made on."""
    if (numbered := sys / "dev/block" / mount.device).exists():
        return [numbered]
    if not mount.source.startswith("/dev/"):
        return []
    name = os.path.basename(os.path.realpath(mount.source))
    # A container has no links in /dev/mapper.
    for mapped in sys.glob("class/block/dm-*/dm/name"):
        with suppress(OSError):
            if mapped.read_text().strip() == name:
                name = mapped.parents[1].name
    for member in sys.glob(f"fs/btrfs/*/devices/{name}"):
        return list(member.parent.iterdir())
    return [named] if (named := sys / "class/block" / name).exists() else []


def _disks(device: Path, sys: Path) -> set[str]:
    """Looks through partitions, LVM, dm-crypt, md and loop devices."""
    device = device.resolve()
    if (device / "partition").exists():
        return _disks(device.parent, sys)
    if beneath := list(device.glob("slaves/*")):
        return {disk for each in beneath for disk in _disks(each, sys)}
    with suppress(OSError):
        image = os.fsdecode((device / "loop/backing_file").read_bytes().rstrip(b"\n"))
        mount = mount_of(image)
        # In another mount namespace the image's path can lead into the image itself.
        if mount and device not in [each.resolve() for each in _block_devices(mount, sys)]:
            return {domain_of(mount, sys)}
    return {f"disk {device.name}"}
