"""Which stripes are worth emptying: the sparse, the tiny, and those that no longer fit."""

from collections.abc import Iterator
from dataclasses import dataclass

from dispersal.base.configuration import Configuration
from dispersal.catalog.shapes import Shape
from dispersal.catalog.storage import Kind, Storage, StripeRow
from dispersal.fragments.fragment import Stripe

TINY_BYTES = 1 << 20
CANDIDATES = 1024


@dataclass(frozen=True, slots=True)
class Thrift:
    """How much waste is tolerated."""

    # Dead bytes for each live one, over the whole volume.
    waste: float
    tiny_stripes: int


BACKGROUND = Thrift(waste=0.3, tiny_stripes=64)
THOROUGH = Thrift(waste=0.02, tiny_stripes=1)


def is_misplaced(stripe: Stripe | Shape, configuration: Configuration) -> bool:
    """Written under another layout, or partly on a backend that is leaving."""
    if stripe.is_commit:
        return stripe.layout != configuration.commit_layout or set(stripe.placement) != set(
            configuration.slots
        )
    staying = configuration.staying
    return stripe.layout != configuration.layout or not staying.issuperset(stripe.placement)


def misplaced_bytes(storage: Storage, configuration: Configuration) -> int:
    shapes = storage.shapes().items()
    return sum(total.stored_bytes for shape, total in shapes if is_misplaced(shape, configuration))


def misplaced_data_bytes(storage: Storage, configuration: Configuration) -> int:
    """Without the parity, which each stripe has by the layout that it was written under."""
    return sum(
        total.stored_bytes * shape.layout.k // shape.layout.width
        for shape, total in storage.shapes().items()
        if is_misplaced(shape, configuration)
    )


def misplaced(
    storage: Storage, configuration: Configuration, after: int = 0
) -> Iterator[StripeRow]:
    """Those that hold live pages."""
    shapes = [shape for shape in storage.shapes() if is_misplaced(shape, configuration)]
    only_commits = all(shape.is_commit for shape in shapes)
    rows = storage.of_kind(Kind.COMMIT, after) if only_commits else storage.stripes(after)
    for row in rows if shapes else ():
        if holds_pages(row) and is_misplaced(row.keyed.stripe, configuration):
            yield row


def wasteful(storage: Storage, configuration: Configuration, thrift: Thrift) -> list[StripeRow]:
    """A round's worth, the most rewarding first."""
    layout = configuration.layout
    sparsest = storage.sparsest(980 * layout.k // layout.width, CANDIDATES)
    # Rewriting a stripe for the few bytes of its padding would never end.
    sparse = [row for row in sparsest if _dead_bytes(row) > 4096]
    shapes = storage.shapes().items()
    capacity = sum(t.stored_bytes * s.layout.k // s.layout.width for s, t in shapes)
    excess = (1 + thrift.waste) * sum(map(_dead_bytes, sparse)) - thrift.waste * capacity
    chosen: dict[int, StripeRow] = {}
    for row in sparse:
        # With too many to sum up, each is judged alone, at what cleaning under that waste leaves.
        is_hollow = _dead_bytes(row) > 2 * thrift.waste * row.live_bytes
        if excess > 0 or (len(sparsest) == CANDIDATES and is_hollow):
            chosen[row.keyed.stripe.id] = row
            excess -= _dead_bytes(row)
    widest = configuration.commit_layout
    small = storage.smallest((TINY_BYTES // widest.k + 4096) * widest.width, CANDIDATES)
    if len(tiny := [row for row in small if _capacity(row) <= TINY_BYTES]) > thrift.tiny_stripes:
        chosen |= {row.keyed.stripe.id: row for row in tiny}
    return list(chosen.values())


def holds_pages(row: StripeRow) -> bool:
    return row.live_bytes > 0 and row.kind != Kind.CHECKPOINT


def _capacity(row: StripeRow) -> int:
    return row.keyed.stripe.payload_bytes * row.keyed.stripe.layout.k


def _dead_bytes(row: StripeRow) -> int:
    return _capacity(row) - row.live_bytes
