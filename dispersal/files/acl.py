"""POSIX access control lists in the form that Linux keeps in extended attributes."""

import errno
import struct
from typing import NamedTuple

ACCESS = b"system.posix_acl_access"
DEFAULT = b"system.posix_acl_default"

_VERSION = struct.pack("<I", 2)
_RULE = struct.Struct("<HHI")
_OWNER, _GROUP, _MASK, _OTHER = 0x01, 0x04, 0x10, 0x20


class _Rule(NamedTuple):
    tag: int
    permissions: int
    qualifier: int


def mode_bits(acl: bytes) -> int:
    rules = _parse(acl)
    shifts = _shifts(rules)
    return sum(rule.permissions << shifts[rule.tag] for rule in rules if rule.tag in shifts)


def with_mode(acl: bytes, mode: int) -> bytes:
    rules = _parse(acl)
    shifts = _shifts(rules)
    return _VERSION + b"".join(
        _RULE.pack(tag, mode >> shifts[tag] & 7 if tag in shifts else permissions, qualifier)
        for tag, permissions, qualifier in rules
    )


def says_more_than_mode(acl: bytes) -> bool:
    return len(_parse(acl)) > 3


def _parse(acl: bytes) -> list[_Rule]:
    if not acl.startswith(_VERSION) or (len(acl) - len(_VERSION)) % _RULE.size:
        raise OSError(errno.EINVAL, "not an access control list")
    return list(map(_Rule._make, _RULE.iter_unpack(acl[len(_VERSION) :])))


def _shifts(rules: list[_Rule]) -> dict[int, int]:
    """The rules that mirror the mode. Where there is a mask, it stands for the group."""
    group = _MASK if any(rule.tag == _MASK for rule in rules) else _GROUP
    return {_OWNER: 6, group: 3, _OTHER: 0}
