"""A running count of stripes by their code and places, so that totals need no scan."""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import msgspec

from dispersal.base.layout import Layout
from dispersal.catalog.database import Database
from dispersal.fragments.fragment import Stripe


class Shape(msgspec.Struct, frozen=True, array_like=True):
    layout: Layout
    # Sorted.
    placement: tuple[int, ...]
    is_commit: bool

    @classmethod
    def of(cls, stripe: Stripe) -> "Shape":
        return cls(stripe.layout, tuple(sorted(stripe.placement)), stripe.is_commit)


class Total(NamedTuple):
    stripes: int
    stored_bytes: int


def totals(stripes: Iterable[Stripe]) -> dict[Shape, Total]:
    counts, sizes = Counter[Shape](), Counter[Shape]()
    for stripe in stripes:
        counts[shape := Shape.of(stripe)] += 1
        sizes[shape] += stripe.stored_bytes
    return {shape: Total(count, sizes[shape]) for shape, count in counts.items()}


def bytes_by_slot(shapes: dict[Shape, Total]) -> Counter[int]:
    held = Counter[int]()
    for shape, total in shapes.items():
        for slot in shape.placement:
            held[slot] += total.stored_bytes // shape.layout.width
    return held


class ShapeTable:
    """A commit is described outside its own changes, so commits are counted later, in bulk."""

    def __init__(self, database: Database) -> None:
        self._database = database

    @property
    def counted_commit_id(self) -> int | None:
        """Commits up to this one are in the table. None while nothing is, as in format 1."""
        return self._database.meta("counted", int)

    def set_counted(self, commit_id: int) -> None:
        self._database.set_meta("counted", commit_id)

    def counts(self, stripe: Stripe) -> bool:
        counted = self.counted_commit_id
        return counted is not None and (not stripe.is_commit or stripe.id <= counted)

    def add(self, changes: dict[Shape, Total], sign: int = 1) -> None:
        for shape, total in changes.items():
            key = msgspec.msgpack.encode(shape)
            self._database.rows(
                "INSERT INTO placement VALUES (?, ?, ?) ON CONFLICT DO UPDATE SET "
                "stripes = stripes + excluded.stripes, "
                "stored_bytes = stored_bytes + excluded.stored_bytes",
                (key, sign * total.stripes, sign * total.stored_bytes),
            )
            self._database.rows("DELETE FROM placement WHERE shape = ? AND stripes = 0", (key,))

    def read(self) -> dict[Shape, Total]:
        rows = self._database.rows("SELECT shape, stripes, stored_bytes FROM placement")
        return {msgspec.msgpack.decode(key, type=Shape): Total(*total) for key, *total in rows}
