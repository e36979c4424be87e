"""The reader's side of AVID-FP: the one block that the nodes agreed on, whoever lied."""

from collections import Counter
from collections.abc import Mapping, Sequence
from concurrent.futures import as_completed
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from backends.node import NodeBackend
from backends.protocol import BackendError, Buffer, StrewfsError
from dispersal.fragments.crosscheck import is_consistent
from dispersal.fragments.fragment import MAX_PAYLOAD_BYTES, Stripe
from verify.challenge import parallel
from verify.node.peers import Topic
from verify.node.receipts import Holding, Receipt

_TIMEOUT_S = 30.0


class NotRetrievable(StrewfsError):
    """So far too few nodes have agreed, or have answered."""


@dataclass(frozen=True, slots=True)
class Testimony:
    receipt: Receipt
    payload: Buffer = b""


@dataclass(frozen=True, slots=True)
class Retrieved:
    stripe: Stripe
    # The k data columns as stored: ciphertext, unless the volume has no secrecy.
    columns: list[bytes]


def conclude(testimonies: Mapping[int, Testimony], faults: int) -> Retrieved | None:
    """From one testimony for each node so far; None until they suffice. Reads nothing."""
    claims = Counter(each.receipt.agreed for each in testimonies.values())
    agreed = next((digest for digest, count in claims.items() if digest and count > faults), None)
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
    return Retrieved(chosen.stripe, list(map(bytes, layout.code().decode(shares, range(layout.k)))))


def retrieve(nodes: Sequence[NodeBackend], topic: Topic, faults: int) -> Retrieved:
    """Returns as soon as enough nodes have answered, so a hung one delays nothing."""
    calls = {parallel.start(partial(_ask, node, topic)): at for at, node in enumerate(nodes)}
    testimonies = {}
    with suppress(TimeoutError):
        for call in as_completed(calls, 2 * _TIMEOUT_S):
            with suppress(BackendError):
                testimonies[calls[call]] = call.result()
                if retrieved := conclude(testimonies, faults):
                    return retrieved
    raise NotRetrievable(
        f"stripe {topic.stripe_id:016x} is not agreed on and held by enough of the "
        f"{len(testimonies)} nodes that answered; bring more nodes up"
    )


def _ask(node: NodeBackend, topic: Topic) -> Testimony:
    receipt = node.compute("receipt", topic, Receipt, _TIMEOUT_S)
    if (holding := receipt.holding) and 0 < holding.stripe.payload_bytes <= MAX_PAYLOAD_BYTES:
        stripe = holding.stripe
        with suppress(BackendError):
            piece = node.get(
                stripe.name(holding.index), stripe.payload_offset, stripe.payload_bytes
            )
            return Testimony(receipt, piece.data)
    return Testimony(receipt)
