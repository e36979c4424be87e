"""The label that says which volume a backend belongs to, and in which slot."""

import hmac
import re
from dataclasses import dataclass

import msgspec

from backends.protocol import LABEL_PREFIX, Absent, Backend, StrewfsError, Unreadable
from dispersal.base import envelope, keys
from dispersal.base.envelope import Malformed, TooNew
from dispersal.base.settings import Settings, Slot
from dispersal.fragments import fragment

_MAGIC = b"STREWLBL"
_MAX_LABEL_BYTES = 256 * 1024
_MAX_TRIES = 4
_NAME = re.compile(r"labels/([0-9a-f]{32})-([0-9a-f]{4})-([0-9a-f]{8})")


class Label(msgspec.Struct, frozen=True):
    slot: Slot
    settings: Settings
    # In `key` mode, shows that the holder of the key wrote this.
    mac: bytes = b""

    @classmethod
    def of(cls, slot: int, settings: Settings, master: bytes) -> "Label":
        text = msgspec.json.encode([slot, settings])
        return cls(slot, settings, keys.derive(master, "label", text) if master else b"")

    @property
    def name(self) -> str:
        # The name repeats the identity, so a backend is recognised even if the content rots.
        settings = self.settings
        return f"{LABEL_PREFIX}{settings.volume.hex()}-{self.slot:04x}-{settings.generation:08x}"

    def is_authentic(self, master: bytes) -> bool:
        return hmac.compare_digest(self.mac, Label.of(self.slot, self.settings, master).mac)


@dataclass(frozen=True, slots=True)
class Identity:
    """Whose a place is. `fault` says why `label` is None."""

    volume: bytes
    slot: int
    label: Label | None
    fault: str = ""
    too_new: bool = False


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
    """Publish `label`, healing a damaged one of that name, then drop the ones it supersedes."""
    backend.put(label.name, [envelope.wrap(_MAGIC, msgspec.json.encode(label))], replace=True)
    for entry in backend.list(LABEL_PREFIX):
        if entry.name < label.name and entry.name[:-8] == label.name[:-8]:
            backend.delete(entry.name)


def remove_labels(backend: Backend) -> None:
    for entry in backend.list(LABEL_PREFIX):
        if _NAME.fullmatch(entry.name):
            backend.delete(entry.name)


def identify(backend: Backend) -> Identity | None:
    """None for a place that holds nothing of any volume."""
    matches = [m for entry in backend.list(LABEL_PREFIX) if (m := _NAME.fullmatch(entry.name))]
    if not matches:
        return _identify_by_fragments(backend)
    if len({match.group(1, 2) for match in matches}) > 1:
        raise Unreadable("holds the labels of several backends; move the stray ones out of labels/")
    newest = matches[-1]
    volume, slot = bytes.fromhex(newest[1]), int(newest[2], 16)
    try:
        label = parse_label(bytes(backend.get(newest[0], 0, _MAX_LABEL_BYTES).data))
        if label.name != newest[0]:
            raise Malformed("belongs elsewhere")
    except (Malformed, Absent, Unreadable) as error:
        return Identity(volume, slot, None, f"label {error}", isinstance(error, TooNew))
    return Identity(volume, slot, label)


def _identify_by_fragments(backend: Backend) -> Identity | None:
    for entry in backend.list(fragment.COMMIT_PREFIX)[-_MAX_TRIES:]:
        try:
            header = fragment.parse_header(backend.get(entry.name, 0, fragment.HEADER_BYTES).data)
        except (Malformed, Absent, Unreadable):
            continue
        stripe = header.stripe
        if stripe.name(header.index) == entry.name:
            return Identity(stripe.volume, stripe.placement[header.index], None, "label is missing")
    return None
