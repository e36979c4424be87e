"""The label that says which volume a backend belongs to, and in which slot."""

import hmac
import re
from dataclasses import dataclass
from typing import Annotated, Literal

import msgspec
from blake3 import blake3
from msgspec.structs import replace

from backends.protocol import LABEL_PREFIX, Absent, Backend, StrewfsError, Unreadable
from backends.safeguard import safeguard
from dispersal.base import envelope, keys, signing
from dispersal.base.envelope import Malformed, TooNew
from dispersal.base.settings import Settings, Slot
from dispersal.base.signing import SigningKey
from dispersal.fragments import fragment

MAX_INCARNATION = 0xFF
_MAGIC = b"STREWLBL"
_MAX_LABEL_BYTES = 256 * 1024
_MAX_TRIES = 4
_RETIRED = ".retired"
_NAME = re.compile(r"labels/([0-9a-f]{32})-([0-9a-f]{4})-([0-9a-f]{2})[0-9a-f]{6}(\.retired)?")

Incarnation = Annotated[int, msgspec.Meta(ge=0, le=MAX_INCARNATION)]


class Arrival(msgspec.Struct, frozen=True):
    """How a place came by its slot, if `backend replace` gave it one."""

    # `copying`: the old place still holds the slot. `rebuilding`: this one does, with gaps.
    stage: Literal["copying", "rebuilding", "done"]
    # The old place.
    replaces: str
    # That it lacks a commit of this term or an earlier one proves nothing.
    blind_through: int = 0

    @property
    def is_whole(self) -> bool:
        """It has all that the old place had."""
        return self.stage == "done" and not self.blind_through


class Label(msgspec.Struct, frozen=True, omit_defaults=True):
    slot: Slot
    settings: Settings
    # In `key` mode, shows that the holder of the master key wrote this.
    mac: bytes
    version: Literal[1, 2] = 1
    # How often each slot has been replaced, where it has.
    incarnations: tuple[tuple[Slot, Incarnation], ...] = ()
    arrival: Arrival | None = None
    public_key: bytes = b""
    # Commits of this term and later ones must be signed.
    signed_since: int = 0
    signature: bytes = b""

    @classmethod
    def of(cls, slot: int, settings: Settings, master: bytes) -> "Label":
        """In format 1."""
        return cls(slot, settings, b"").sealed(master, None)

    def sealed(self, master: bytes, key: SigningKey | None) -> "Label":
        label = replace(self, public_key=key.public if key else b"", signature=b"")
        label = replace(label, mac=label._mac(master))
        return replace(label, signature=key.sign("label", label._digest())) if key else label

    @property
    def incarnation(self) -> int:
        return dict(self.incarnations).get(self.slot, 0)

    @property
    def name(self) -> str:
        # The name repeats the identity, so a backend is recognised even if the content rots.
        prefix = label_prefix(self.settings.volume, self.slot, self.incarnation)
        return f"{prefix}{self.settings.generation:06x}"

    @property
    def is_copying(self) -> bool:
        return self.arrival is not None and self.arrival.stage == "copying"

    def is_authentic(self, master: bytes) -> bool:
        return hmac.compare_digest(self.mac, self._mac(master))

    def is_signed(self) -> bool:
        """By its own `public_key`, which the caller has yet to recognise."""
        return signing.is_signed(self.public_key, "label", self._digest(), self.signature)

    def _mac(self, master: bytes) -> bytes:
        bare = replace(self, mac=b"", signature=b"")
        # What format 1 lacks must not ride along under its mac.
        is_old = bare == Label(self.slot, self.settings, b"")
        text = msgspec.json.encode([self.slot, self.settings] if is_old else bare)
        return keys.derive(master, "label", text) if master else b""

    def _digest(self) -> bytes:
        return blake3(msgspec.json.encode(replace(self, signature=b""))).digest()


@dataclass(frozen=True, slots=True)
class Identity:
    """Whose a place is. `fault` says why `label` is None."""

    volume: bytes
    slot: int
    label: Label | None
    fault: str = ""
    too_new: bool = False
    # None for a place that is known by its fragments alone.
    incarnation: int | None = 0
    retired: bool = False

    @classmethod
    def of(cls, label: Label) -> "Identity":
        return cls(label.settings.volume, label.slot, label, incarnation=label.incarnation)


def label_prefix(volume: bytes, slot: int, incarnation: int) -> str:
    """What all labels of one place begin with, until another place takes its slot."""
    return f"{LABEL_PREFIX}{volume.hex()}-{slot:04x}-{incarnation:02x}"


def parse_label(data: bytes) -> Label:
    try:
        label = msgspec.json.decode(envelope.unwrap(_MAGIC, data), type=Label)
        label.settings.check()
    except Malformed:
        raise
    except (msgspec.DecodeError, StrewfsError, UnicodeError, RecursionError) as error:
        raise Malformed(f"makes no sense ({error})") from None
    return label


def write_label(backend: Backend, label: Label) -> None:
    """Publish `label`, healing a damaged one of that name, then drop the slot's others."""
    backend.put(label.name, [_stored(label)], replace=True)
    for entry in backend.list(LABEL_PREFIX):
        if entry.name != label.name and entry.name.startswith(label.name[:-8]):
            backend.delete(entry.name)


@safeguard("old-label-retired")
def retire_label(successor: Label, backend: Backend) -> None:
    """If the place is an earlier holder of `successor`'s slot, let no host write to it again."""
    slot_prefix = successor.name[:-8]
    for name in (entry.name for entry in backend.list(LABEL_PREFIX)):
        is_live = _NAME.fullmatch(name) and not name.endswith(_RETIRED)
        if is_live and slot_prefix < name < successor.name[:-6]:
            bound = backend.bound_to(name[:-6])
            bound.put(name + _RETIRED, [backend.get(name, 0, _MAX_LABEL_BYTES).data], replace=True)
            bound.delete(name)


def remove_labels(backend: Backend) -> None:
    names = [entry.name for entry in backend.list(LABEL_PREFIX) if _NAME.fullmatch(entry.name)]
    # A bound backend deletes only while a live label is left.
    for name in sorted(names, key=lambda name: not name.endswith(_RETIRED)):
        backend.delete(name)


def identify(backend: Backend) -> Identity | None:
    """None for a place that holds nothing of any volume."""
    matches = [m for entry in backend.list(LABEL_PREFIX) if (m := _NAME.fullmatch(entry.name))]
    if not matches:
        return _identify_by_fragments(backend)
    if len({match.group(1, 2) for match in matches}) > 1:
        raise Unreadable("holds the labels of several backends; move the stray ones out of labels/")
    newest = matches[-1]
    volume, slot, incarnation = bytes.fromhex(newest[1]), int(newest[2], 16), int(newest[3], 16)
    retired = any(match[4] and match[3] == newest[3] for match in matches)
    try:
        label = parse_label(bytes(backend.get(newest[0], 0, _MAX_LABEL_BYTES).data))
        if label.name != newest[0].removesuffix(_RETIRED):
            raise Malformed("belongs elsewhere")
    except (Malformed, Absent, Unreadable) as error:
        too_new = isinstance(error, TooNew)
        return Identity(volume, slot, None, f"label {error}", too_new, incarnation, retired)
    return Identity(volume, slot, label, incarnation=incarnation, retired=retired)


def _stored(label: Label) -> bytes:
    return envelope.wrap(_MAGIC, msgspec.json.encode(label), label.version)


def _identify_by_fragments(backend: Backend) -> Identity | None:
    for entry in backend.list(fragment.COMMIT_PREFIX)[-_MAX_TRIES:]:
        try:
            header = fragment.parse_header(backend.get(entry.name, 0, fragment.HEADER_BYTES).data)
        except (Malformed, Absent, Unreadable):
            continue
        stripe = header.stripe
        if stripe.name(header.index) == entry.name:
            slot = stripe.placement[header.index]
            return Identity(stripe.volume, slot, None, "label is missing", incarnation=None)
    return None
