"""The reader's side of AVID-FP: the one block that the nodes agreed on, whoever lied."""

from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from backends.node import Computing, Refused
from backends.protocol import Absent, Backend, Buffer, StrewfsError, Unreadable
from dispersal.fragments.crosscheck import is_consistent
from dispersal.fragments.fragment import MAX_PAYLOAD_BYTES, Stripe
from dispersal.members.member import Member
from verify.batch_requests import BatchRequests
from verify.node.peers import Topic
from verify.node.receipts import Holding, Receipt

_TIMEOUT_S = 30.0


class NotRetrievable(StrewfsError):
    """So far too few nodes have agreed, or have answered."""


class NoPeers(NotRetrievable):
    """Every node that answered runs without peers."""


@dataclass(frozen=True, slots=True)
class Testimony:
    receipt: Receipt
    payload: Buffer = b""


@dataclass(frozen=True, slots=True)
class Retrieved:
    stripe: Stripe
    # The k data columns as stored: ciphertext, unless the volume has no secrecy.
    columns: list[bytes]
    # The nodes, by their place in the question, that name another outcome than the agreed one.
    dissenters: frozenset[int] = frozenset()


def conclude(testimonies: Mapping[int, Testimony], faults: int) -> Retrieved | None:
    """From one testimony for each node so far; None until they suffice. Reads nothing."""
    claims = Counter(each.receipt.agreed for each in testimonies.values())
    agreed = next((digest for digest, n in claims.most_common() if digest and n > faults), None)
    chosen: Holding | None = None
    shares = {}
    for each in testimonies.values():
        holding = each.receipt.holding
        # The digest covers the description, so a holding that passes has a sound layout.
        if holding is not None and holding.echo.digest == agreed:
            chosen = holding
            if is_consistent(holding.stripe, holding.index, each.payload, holding.proof):
                shares[holding.index] = each.payload
    if chosen is None or len(shares) < chosen.stripe.layout.needed:
        return None
    layout = chosen.stripe.layout
    columns = list(map(bytes, layout.code().decode(shares, range(layout.k))))
    others = (at for at, each in testimonies.items() if each.receipt.agreed not in (None, agreed))
    return Retrieved(chosen.stripe, columns, frozenset(others))


def retrieve(
    requests: BatchRequests,
    nodes: Sequence[Member],
    topic: Topic,
    faults: int,
    payloads: Mapping[Member, Buffer] | None = None,
) -> Retrieved:
    """`payloads` are those that have been read already, and are not read again."""
    known = payloads or {}
    results = requests.read([(node, partial(_ask, topic, known.get(node))) for node in nodes])
    testimonies = {at: each for at, each in enumerate(results) if isinstance(each, Testimony)}
    if retrieved := conclude(testimonies, faults):
        return retrieved
    if not testimonies and None in results:
        raise NoPeers("the nodes agree on nothing, as they were started without --peers")
    raise NotRetrievable(
        f"stripe {topic.stripe_id:016x} is not agreed on and held by enough of the "
        f"{len(testimonies)} nodes that answered; bring more nodes up"
    )


def _ask(topic: Topic, payload: Buffer | None, node: Backend) -> Testimony | None:
    """None from a node without peers."""
    assert isinstance(node, Computing)
    try:
        receipt = node.compute("receipt", topic, Receipt, _TIMEOUT_S)
    except Refused:
        return None
    holding = receipt.holding
    if payload is None and holding and 0 < holding.stripe.payload_bytes <= MAX_PAYLOAD_BYTES:
        stripe = holding.stripe
        with suppress(Absent, Unreadable):
            name = stripe.name(holding.index)
            payload = node.get(name, stripe.payload_offset, stripe.payload_bytes).data
    return Testimony(receipt, payload or b"")
