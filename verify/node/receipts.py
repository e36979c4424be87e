"""What a node with peers must remember of a stripe across restarts: its echo, and the outcome."""

import msgspec

from backends.protocol import Absent, Backend, Unreadable
from dispersal.base import envelope
from dispersal.base.envelope import Malformed
from dispersal.fragments.crosscheck import stripe_digest
from dispersal.fragments.fragment import Stripe, term_of
from verify.challenge.messages import Index
from verify.node.avid import Digest, Echo
from verify.node.peers import Topic

RECEIPT_PREFIX = "agreed/"

_MAGIC = b"STREWAGR"
_MAX_RECEIPT_BYTES = 8192


class Holding(msgspec.Struct, frozen=True, array_like=True):
    """The fragment that a node stored, and the cross-checksum that came with it."""

    stripe: Stripe
    index: Index
    proof: bytes

    @property
    def echo(self) -> Echo:
        return Echo(stripe_digest(self.stripe, self.proof), self.index)


class Receipt(msgspec.Struct, frozen=True, array_like=True):
    holding: Holding | None = None
    agreed: Digest | None = None


def load(backend: Backend, topic: Topic) -> Receipt:
    """A node that has lost a receipt is one of the faulty ones for that stripe."""
    try:
        body = envelope.unwrap(_MAGIC, backend.get(_name(topic), 0, _MAX_RECEIPT_BYTES).data)
        return msgspec.msgpack.decode(body, type=Receipt)
    except (Absent, Unreadable, Malformed, msgspec.DecodeError):
        return Receipt()


def save(backend: Backend, topic: Topic, receipt: Receipt) -> None:
    data = envelope.wrap(_MAGIC, msgspec.msgpack.encode(receipt))
    backend.put(_name(topic), [data], replace=True)


def discard(backend: Backend, topic: Topic) -> None:
    backend.delete(_name(topic))


def _name(topic: Topic) -> str:
    folder = (term_of(topic.stripe_id) + (topic.stripe_id >> 10)) % 1024
    kind = "commit" if topic.is_commit else "stripe"
    return f"{RECEIPT_PREFIX}{folder:03x}/{topic.stripe_id:016x}.{kind}"
