"""The keys that a host has for a volume: which labels it believes, and making its own. No I/O."""

import hmac
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

from msgspec.structs import replace

from backends.protocol import StrewfsError
from backends.safeguard import safeguard
from dispersal.base import keys, signing
from dispersal.base.configuration import Configuration
from dispersal.base.keys import WrappedKey
from dispersal.base.signing import SigningKey
from dispersal.members.label import AnyLabel, Label

_is_signed = lru_cache(256)(signing.is_signed)


class NotAuthentic(StrewfsError):
    pass


@dataclass(slots=True)
class Trust:
    volume: bytes
    # Empty until a label has shown it, and where the id is not bound to it, until it is pinned.
    public_key: bytes = b""
    # In `key` mode, once it is unlocked.
    master: bytes = b""
    # Once the catalog has been read.
    key: SigningKey | None = None
    # What the passphrase opened, which may be in an old label alone.
    unlocked: WrappedKey | None = None

    @property
    def knows_key(self) -> bool:
        return bool(self.public_key) or signing.is_bound_to_key(self.volume)

    def believes(self, label: AnyLabel) -> bool:
        """Whether it passes every test that this host can make."""
        if self.master and not hmac.compare_digest(label.mac, label.mac_under(self.master)):
            return False
        return not self.knows_key or self.is_signed(label, self.public_key)

    @safeguard("label-signature")
    def is_signed(self, label: AnyLabel, public_key: bytes) -> bool:
        """With `public_key` empty, by the key that the id is bound to."""
        named = label.public_key
        is_ours = named == public_key if public_key else signing.volume_id(named) == self.volume
        return is_ours and _is_signed(named, "label", label.signed_digest, label.signature)

    def unlock(self, labels: Mapping[str, AnyLabel], passphrase: bytes) -> None:
        newest_first = sorted(labels.values(), key=lambda label: -label.configuration.number)
        for wrapped in dict.fromkeys(label.configuration.wrapped_key for label in newest_first):
            self.master = (wrapped and keys.unwrap(wrapped, passphrase)) or b""
            if self.master and any(map(self.believes, newest_first)):
                self.unlocked = wrapped
                return
        self.master = b""
        raise keys.WrongPassphrase(
            "wrong passphrase for this volume; check --key-file or STREWFS_KEY_FILE"
        )

    def label(self, slot: int, incarnation: int, configuration: Configuration) -> Label:
        """One that cannot be signed yet still gives a place its name back."""
        label, key = Label(slot, incarnation, configuration), self.key
        signature = key.sign("label", label.signed_digest) if key and label.public_key else b""
        return replace(label, mac=label.mac_under(self.master), signature=signature)
