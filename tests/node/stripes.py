"""Stripes made by hand, with no volume around them."""

import random
from dataclasses import dataclass

from dispersal.base.layout import Layout
from dispersal.fragments.coder import Coder, KeyedStripe, new_secret
from dispersal.fragments.crosscheck import cross_checksum
from dispersal.fragments.fragment import Stripe, pack_front

VOLUME = bytes(range(16))
KEYLESS = Layout("keyless", 4, 2)
TERM = 7 << 32


@dataclass
class Made:
    coder: Coder
    payloads: list[bytes]

    @property
    def stripe(self):
        return self.coder.stripe

    @property
    def proof(self):
        return cross_checksum(self.stripe, self.payloads)

    def fragment(self, index, payload=None, header=None):
        """With a fitting table and checksums, whatever it is given."""
        payload = payload or self.payloads[index]
        return pack_front(header or self.coder.header(index), payload) + payload

    def put(self, backend, index, **options):
        backend.put(self.stripe.name(index), [self.fragment(index)], proof=self.proof, **options)

    def plant(self, stores, indices=None):
        """Straight onto the stores, past any node."""
        for index, slot in enumerate(self.stripe.placement):
            if indices is None or index in indices:
                stores[slot].put(self.stripe.name(index), [self.fragment(index)], replace=True)
        return self

    def on(self, slot):
        """The index and the name of the fragment in `slot`."""
        index = self.stripe.placement.index(slot)
        return index, self.stripe.name(index)


def make(number, payload_bytes=16384, layout=KEYLESS, *, commit=False, placement=None, seed=0):
    draw = random.Random(f"{number} {seed}").randbytes
    placement = placement or tuple((number + i) % layout.width for i in range(layout.width))
    stripe = Stripe(VOLUME, TERM + number, draw(16), commit, layout, placement, payload_bytes)
    master = b"m" * 32 if layout.secrecy == "key" else b""
    coder = Coder(KeyedStripe(stripe, new_secret(layout, draw)), master)
    shares = coder.code.encode([draw(payload_bytes) for _ in range(layout.k + layout.t)])
    return Made(coder, [bytes(coder.blind(i, 0, share)) for i, share in enumerate(shares)])


def label(backends):
    for slot, backend in enumerate(backends):
        backend.put(f"labels/{VOLUME.hex()}-{slot:04x}-00000000", [b"a label"], replace=True)
    return backends


def flipped(data, offset):
    changed = bytearray(data)
    changed[offset] ^= 0x10
    return bytes(changed)
