"""What a commit says, and how to find that out from its fragments alone."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial

import msgspec
from blake3 import blake3

from backends.protocol import Backend, Buffer
from dispersal.algebra import codes
from dispersal.base import signing
from dispersal.base.envelope import Malformed, TooNew
from dispersal.catalog.catalog import Checkpoint
from dispersal.fragments import fragment
from dispersal.fragments.coder import KeyedStripe
from dispersal.fragments.fragment import Header, Stripe
from dispersal.members.member import Member, gather
from dispersal.stripes import record
from dispersal.stripes.read import StripeReader
from dispersal.stripes.salvage import suspect_sets

_MAX_KEY_GUESSES = 64


class CommitRecord(msgspec.Struct, frozen=True):
    parent: KeyedStripe | None
    checkpoint: Checkpoint | None
    # A SQLite patchset.
    changes: bytes
    # Empty in format 1.
    signature: bytes = b""


@dataclass(frozen=True, slots=True)
class Commit:
    keyed: KeyedStripe
    record: CommitRecord


# The backends that list a commit, by the index of the fragment that each lists.
Holders = Mapping[tuple[int, int], Member]


def read_headers(volume: bytes, commit_id: int, holders: Holders, enough: int) -> list[Header]:
    """The sound headers that are where they say they should be."""
    calls = {
        key: (member, member.call(partial(_get_header, commit_id, key[1]), timed=True))
        for key, member in holders.items()
        if not member.lagging
    }
    headers, too_new = [], {}
    for (slot, index), header in gather(calls, enough, grace_s=1).results.items():
        if isinstance(header, TooNew):
            too_new[slot] = header
        elif isinstance(header, Header):
            stripe = header.stripe
            claim = (stripe.volume, stripe.id, stripe.is_commit, header.index)
            if claim == (volume, commit_id, True, index) and stripe.placement[index] == slot:
                headers.append(header)
    if len(too_new) > len(headers):
        raise TooNew(f"commit {commit_id:x} {too_new.popitem()[1]}")
    return headers


def read_commit(reader: StripeReader, headers: list[Header]) -> Commit | None:
    """None if it cannot be recovered."""
    configuration = reader.backend_set.configuration
    versions: dict[Stripe, dict[int, Buffer]] = defaultdict(dict)
    for header in headers:
        versions[header.stripe][header.index] = header.share
    votes = {each: len({each.placement[i] for i in shares}) for each, shares in versions.items()}
    for stripe, shares in sorted(versions.items(), key=lambda item: -votes[item[0]]):
        # Backends count, not fragments, or one could make up a commit that lies all on itself.
        # In `key` mode the seal sees to that.
        vouched = reader.backend_set.master or votes[stripe] >= configuration.backends_needed
        if vouched and stripe.layout.secrecy == configuration.layout.secrecy:
            for secret in _secrets(stripe, shares):
                if (commit := read_known_commit(reader, KeyedStripe(stripe, secret))) is not None:
                    return commit
    return None


def read_known_commit(reader: StripeReader, keyed: KeyedStripe) -> Commit | None:
    """None if it cannot be recovered, or lacks a signature that it should have."""
    if (found := record.read(reader, keyed, CommitRecord)) is None:
        return None
    backend_set, stripe = reader.backend_set, keyed.stripe
    public_key, since = backend_set.trust.public_key, backend_set.configuration.signed_since
    if public_key and 0 < since <= fragment.term_of(stripe.id):
        digest = signed_digest(stripe.volume, stripe.id, stripe.salt, found)
        if not signing.is_signed(public_key, "commit", digest, found.signature):
            return None
    return Commit(keyed, found)


def signed_digest(volume: bytes, commit_id: int, salt: bytes, commit: CommitRecord) -> bytes:
    hasher = blake3(volume + commit_id.to_bytes(8, "little") + salt)
    hasher.update(msgspec.msgpack.encode([commit.parent, commit.checkpoint]))
    return hasher.update(commit.changes).digest()


def _get_header(commit_id: int, index: int, backend: Backend) -> Header | Malformed:
    name = fragment.fragment_name(commit_id, index, is_commit=True)
    try:
        return fragment.parse_header(backend.get(name, 0, fragment.HEADER_BYTES).data)
    except Malformed as error:
        return error


def _secrets(stripe: Stripe, shares: dict[int, Buffer]) -> Iterator[bytes]:
    """Each secret that the key shares could stand for, the likeliest first."""
    layout, blank = stripe.layout, sum(not any(share) for share in shares.values())
    if layout.secrecy != "keyless" and (blank or layout.secrecy == "key"):
        yield b""
    if layout.secrecy == "key" or (layout.secrecy != "keyless" and blank == len(shares)):
        return
    code, tried = codes.reed_solomon(layout.needed, layout.spare), set[bytes]()
    for excluded in suspect_sets(code, code.locate(shares) or frozenset()):
        kept = {index: share for index, share in shares.items() if index not in excluded}
        if code.can_decode(list(kept)) and len(tried) < _MAX_KEY_GUESSES:
            secret = b"".join(code.decode(kept, range(code.data_count)))
            if secret not in tried:
                tried.add(secret)
                yield secret
