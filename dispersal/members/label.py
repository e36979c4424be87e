"""The label that says which slot a backend holds, and carries the volume's configuration."""

import re
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import msgspec
from blake3 import blake3

from backends.protocol import (
    LABEL_PREFIX,
    RETIRED_SUFFIX,
    Absent,
    Backend,
    StrewfsError,
    Unreadable,
)
from dispersal.base import envelope, keys
from dispersal.base.configuration import Configuration, Incarnation, Slot
from dispersal.base.envelope import FORMAT_VERSION, Malformed, TooNew
from dispersal.configuring.earlier_formats import EarlierLabel
from dispersal.fragments import fragment
from dispersal.members.marks import last_acknowledged

MAX_LABEL_BYTES = 256 * 1024
_MAGIC = b"STREWLBL"
_MAX_TRIES = 4
_NUMBERS_TRIED = 8
_NAME = re.compile(r"labels/([0-9a-f]{32})-([0-9a-f]{4})-([0-9a-f]{2})([0-9a-f]{6})(\.retired)?")


class Label(msgspec.Struct, frozen=True, dict=True):
    slot: Slot
    incarnation: Incarnation
    configuration: Configuration = msgspec.field(name="settings")
    # In `key` mode, shows that the holder of the master key wrote this.
    mac: bytes = b""
    signature: bytes = b""

    @cached_property
    def signed_digest(self) -> bytes:
        text = msgspec.json.encode([self.slot, self.incarnation, self.configuration.digest])
        return blake3(text).digest()

    @property
    def version(self) -> int:
        return FORMAT_VERSION

    @property
    def public_key(self) -> bytes:
        return self.configuration.public_key

    @property
    def is_incoming(self) -> bool:
        """It was given this label to be filled, and has not heard that it has the slot."""
        return self.configuration.is_filling(self.slot, self.incarnation)

    def mac_under(self, master: bytes) -> bytes:
        return keys.derive(master, "label", self.signed_digest) if master else b""


AnyLabel: TypeAlias = Label | EarlierLabel


@dataclass(frozen=True, slots=True)
class Identity:
    """Whose a place says it is. `fault` says why `label` is None."""

    volume: bytes
    slot: int
    # None for a place that is known by its fragments alone.
    incarnation: int | None
    label: AnyLabel | None
    fault: str = ""
    too_new: bool = False
    retired: bool = False
    # The names of its labels.
    names: tuple[str, ...] = ()
    # As `last_acknowledged` gives it; None if that was not looked for.
    acknowledged: int | None = None


def label_prefix(volume: bytes, slot: int, incarnation: int) -> str:
    """What all labels of one place begin with."""
    return f"{LABEL_PREFIX}{volume.hex()}-{slot:04x}-{incarnation:02x}"


def name_of(label: AnyLabel) -> str:
    # The name repeats the identity, so a backend is recognised even if the content rots.
    configuration = label.configuration
    prefix = label_prefix(configuration.volume, label.slot, label.incarnation)
    return f"{prefix}{configuration.number:06x}"


def parse_label(data: bytes) -> AnyLabel:
    body = envelope.unwrap(_MAGIC, data)
    try:
        label: AnyLabel
        if envelope.version_of(data) < FORMAT_VERSION:
            label = msgspec.json.decode(body, type=EarlierLabel)
        elif (label := msgspec.json.decode(body, type=Label)).configuration.is_converted:
            raise StrewfsError("it names another format")
        label.configuration.check()
    except (msgspec.DecodeError, StrewfsError, UnicodeError, RecursionError) as error:
        raise Malformed(f"makes no sense ({error})") from None
    return label


def write_label(
    backend: Backend, label: AnyLabel, old: Identity | None = None, *, retired: bool = False
) -> Identity:
    """Then deletes the labels that `old` saw, and so none that another process wrote since."""
    name, volume = name_of(label) + RETIRED_SUFFIX * retired, label.configuration.volume
    backend.put(
        name, [envelope.wrap(_MAGIC, msgspec.json.encode(label), label.version)], replace=True
    )
    _delete(backend, [each for each in (old.names if old else ()) if each != name])
    return Identity(volume, label.slot, label.incarnation, label, retired=retired, names=(name,))


def remove_labels(backend: Backend) -> None:
    _delete(backend, [e.name for e in backend.list(LABEL_PREFIX) if _NAME.fullmatch(e.name)])


def identify(backend: Backend) -> Identity | None:
    """None for a place that holds nothing of any volume."""
    matches = [m for entry in backend.list(LABEL_PREFIX) if (m := _NAME.fullmatch(entry.name))]
    if not matches:
        return _identify_by_fragments(backend)
    if len({match.group(1, 2) for match in matches}) > 1:
        raise Unreadable("holds the labels of several backends; move the stray ones out of labels/")
    newest, names = matches[-1], tuple(match[0] for match in matches)
    volume, slot, incarnation = bytes.fromhex(newest[1]), int(newest[2], 16), int(newest[3], 16)
    retired = any(match[5] and match[3] == newest[3] for match in matches)
    found = Identity(volume, slot, incarnation, None, "label is missing", False, retired, names)
    # A listing may be cached, or just older than a step. The label then has a slightly later name.
    for number in range(first := int(newest[4], 16), first + _NUMBERS_TRIED):
        name = f"{label_prefix(volume, slot, incarnation)}{number:06x}"
        try:
            label = parse_label(
                bytes(backend.get(name + (newest[5] or ""), 0, MAX_LABEL_BYTES).data)
            )
            if name_of(label) != name:
                raise Malformed("belongs elsewhere")
        except Absent:
            continue
        except (Malformed, Unreadable) as error:
            return replace(found, fault=f"label {error}", too_new=isinstance(error, TooNew))
        return replace(found, label=label, fault="", names=(*names, *[name] * (number > first)))
    return found


def identify_with_commits(backend: Backend) -> Identity | None:
    # In this order, since a writer's label comes before its commits.
    acknowledged, identity = last_acknowledged(backend), identify(backend)
    return identity and replace(identity, acknowledged=acknowledged)


def _delete(backend: Backend, names: list[str]) -> None:
    # A bound backend deletes only while a live label is left.
    for name in sorted(names, key=lambda name: not name.endswith(RETIRED_SUFFIX)):
        backend.delete(name)


def _identify_by_fragments(backend: Backend) -> Identity | None:
    for entry in backend.list(fragment.COMMIT_PREFIX)[-_MAX_TRIES:]:
        try:
            header = fragment.parse_header(backend.get(entry.name, 0, fragment.HEADER_BYTES).data)
        except (Malformed, Absent, Unreadable):
            continue
        stripe = header.stripe
        if stripe.name(header.index) == entry.name:
            slot = stripe.placement[header.index]
            return Identity(stripe.volume, slot, None, None, "label is missing")
    return None
