"""What every golden volume holds. The volumes are never made again, so this must not change."""

import hashlib
import stat
import struct
from dataclasses import dataclass, field, replace

PASSPHRASE = "golden"
MADE_NS = 1_790_000_000_123_456_789
ACL = struct.pack("<I" + "HHi" * 5, 2, 1, 6, -1, 2, 4, 1234, 4, 4, -1, 16, 4, -1, 32, 4, -1)


@dataclass(frozen=True)
class File:
    mode: int = stat.S_IFREG | 0o644
    # Of a symbolic link, its target.
    data: bytes = b""
    xattrs: dict = field(default_factory=dict)
    uid: int = 1000
    gid: int = 100
    mtime_ns: int = MADE_NS
    device: int = 0
    # An earlier path of which this is a hard link.
    same_as: str = ""


def noise(name, size):
    return hashlib.shake_128(name.encode()).digest(size)


_PAGE = b"one page, in two files and all snapshots".ljust(4096, b".")
_LINKED = File(data=b"two names", xattrs={"user.empty": b"", "user.bytes": b"\0\xff"})
_FIRST = {
    "/": File(stat.S_IFDIR | 0o755),
    "/noise": File(data=_PAGE + noise("first", 200)),
    # Several cells where nothing is compressed, and no two pages alike.
    "/text": File(data=b"".join((b"page %02d\n" % page) * 512 for page in range(70))),
    "/empty": File(stat.S_IFREG | 0o4700, mtime_ns=-(10**18) - 1),
    "/sparse": File(data=bytes(100_000) + b"middle" + bytes(100_000), mtime_ns=10**19 + 1),
    "/gone": File(data=b"only in the first snapshot"),
    "/d": File(stat.S_IFDIR | 0o2750, xattrs={"system.posix_acl_default": ACL}),
    "/d/linked": _LINKED,
    "/linked": replace(_LINKED, same_as="/d/linked"),
    "/d/caf\xe9 \udcff\n": File(data=_PAGE, xattrs={"system.posix_acl_access": ACL}),
    "/symlink": File(stat.S_IFLNK | 0o777, data=b"d/linked"),
    "/fifo": File(stat.S_IFIFO | 0o600),
    "/null": File(stat.S_IFCHR | 0o666, device=0x103),
}
_SECOND = {path: file for path, file in _FIRST.items() if path != "/gone"} | {
    "/noise": File(data=_PAGE + noise("second", 300), xattrs={"user.note": b"2"}),
}
_LIVE = _SECOND | {
    "/noise": File(data=_PAGE + b"third", xattrs={"user.note": b"3"}),
    "/d/late": File(data=b"after the checkpoint " * 20),
}
# By snapshot, oldest first. The checkpoint follows the second.
STATES = {"first": _FIRST, "second": _SECOND, None: _LIVE}
