"""Nodes' keys, and the signed messages between them. No secret is shared, so none can be lent."""

import os
from collections.abc import Sequence
from typing import Annotated

import msgspec
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from backends.node.address import Address, parse_address, read_line
from backends.node.wire import Refused, Unauthorised
from backends.protocol import Buffer, StrewfsError
from dispersal.base.layout import MAX_FRAGMENTS
from verify.challenge.messages import StripeId
from verify.node.avid import Vote

MAX_VOTES = 512

_KEY_BYTES = 32
_SIGNATURE_BYTES = 64
_CONTEXT = b"strewfs votes"


class Topic(msgspec.Struct, frozen=True, array_like=True):
    stripe_id: StripeId
    is_commit: bool


Votes = list[tuple[Topic, Vote]]
_VOTES = msgspec.msgpack.Decoder(Annotated[Votes, msgspec.Meta(max_length=MAX_VOTES)])


def make_key(path: str) -> str:
    """The public key, in hex, of the key in `path`, which is made if there is none."""
    try:
        with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
            print(os.urandom(_KEY_BYTES).hex(), file=file, flush=True)
            os.fsync(file.fileno())
    except FileExistsError:
        pass
    except OSError as error:
        raise StrewfsError(f"cannot write the peer key {path}: {error.strerror}") from None
    return read_key(path).public_key().public_bytes_raw().hex()


def read_key(path: str) -> Ed25519PrivateKey:
    try:
        return Ed25519PrivateKey.from_private_bytes(bytes.fromhex(read_line(path)))
    except (OSError, ValueError) as error:
        cause = error.strerror if isinstance(error, OSError) else "it holds something else"
        raise StrewfsError(
            f"cannot read the peer key {path}: {cause}; make one with: strewfs node --make-peer-key"
        ) from None


class Peers:
    """Number 0 is this node. `urls` may name it too, so that all nodes can share one list."""

    ME = 0

    def __init__(self, key: Ed25519PrivateKey, urls: Sequence[str]) -> None:
        self._key = key
        listed = [(_public_key(address), address) for address in map(parse_address, urls)]
        if len(dict(listed)) < len(listed):
            raise StrewfsError("two peers have the same key, so one could speak for the other")
        mine = key.public_key().public_bytes_raw()
        others = {public: address for public, address in listed if public != mine}
        if not 0 < len(others) < MAX_FRAGMENTS:
            raise StrewfsError(f"--peers takes from 1 to {MAX_FRAGMENTS - 1} other nodes")
        self._publics = [mine, *others]
        self.addresses = dict(enumerate(others.values(), start=1))

    def seal(self, recipient: int, votes: Votes) -> bytes:
        mine, body = self._publics[self.ME], msgspec.msgpack.encode(votes)
        return mine + self._key.sign(_CONTEXT + mine + self._publics[recipient] + body) + body

    def open(self, message: Buffer) -> tuple[int, Votes]:
        """The sender and its votes."""
        data, start = bytes(message), _KEY_BYTES + _SIGNATURE_BYTES
        public, signed, body = data[:_KEY_BYTES], data[_KEY_BYTES:start], data[start:]
        try:
            sender = self._publics.index(public, self.ME + 1)
            text = _CONTEXT + public + self._publics[self.ME] + body
            Ed25519PublicKey.from_public_bytes(public).verify(signed, text)
        except (ValueError, InvalidSignature):
            raise Unauthorised("these votes are not signed by a peer; check --peers") from None
        try:
            return sender, _VOTES.decode(body)
        except (msgspec.DecodeError, RecursionError):
            raise Refused("these votes make no sense") from None


def _public_key(address: Address) -> bytes:
    try:
        public = bytes.fromhex(address.key)
    except ValueError:
        public = b""
    if len(public) != _KEY_BYTES:
        raise StrewfsError(
            f"peer {address} needs ?key= and the 64 digits that its --make-peer-key printed"
        )
    return public
