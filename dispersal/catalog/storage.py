"""The catalog's account of pages and stripes, and of what still refers to them."""

import enum
import operator
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import msgspec

from dispersal.base.envelope import Malformed
from dispersal.catalog.database import Database
from dispersal.catalog.view import PAGE_COLUMNS, Page
from dispersal.fragments.coder import KeyedStripe

_BATCH = 1024
_DESCRIPTOR = msgspec.msgpack.Decoder(KeyedStripe)

_MORE = "UPDATE page SET refs = refs + 1 WHERE id = new.page;"
_FEWER = "UPDATE page SET refs = refs - 1 WHERE id = old.page;"
_COUNTING = f"""
CREATE TEMP TRIGGER count_added AFTER INSERT ON extent BEGIN {_MORE} END;
CREATE TEMP TRIGGER count_moved AFTER UPDATE OF page ON extent BEGIN {_MORE} {_FEWER} END;
CREATE TEMP TRIGGER count_deleted AFTER DELETE ON extent BEGIN {_FEWER} END;
CREATE TEMP TRIGGER count_old_added AFTER INSERT ON old_extent BEGIN {_MORE} END;
CREATE TEMP TRIGGER count_old_deleted AFTER DELETE ON old_extent BEGIN {_FEWER} END;
CREATE TEMP TRIGGER count_life AFTER UPDATE OF refs ON page
WHEN (old.refs > 0) != (new.refs > 0) BEGIN
    UPDATE stripe SET live_bytes = live_bytes + new.stored * ((new.refs > 0) - (old.refs > 0))
    WHERE id = new.stripe;
END;
CREATE TEMP TRIGGER count_place AFTER UPDATE OF stripe ON page WHEN new.refs > 0 BEGIN
    UPDATE stripe SET live_bytes = live_bytes - old.stored WHERE id = old.stripe;
    UPDATE stripe SET live_bytes = live_bytes + new.stored WHERE id = new.stripe;
END;
"""


class Kind(enum.IntEnum):
    DATA = 0
    COMMIT = 1
    CHECKPOINT = 2


class StripeRow(NamedTuple):
    keyed: KeyedStripe
    kind: Kind
    live_bytes: int


class Storage:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._rows = database.rows

    def watch(self) -> None:
        """Install the writer's triggers, which keep `refs` and `live_bytes` true."""
        self._rows(_COUNTING)

    def find_pages(self, digests: Sequence[bytes]) -> dict[bytes, Page]:
        rows = self._database.many(
            f"SELECT {PAGE_COLUMNS} FROM ({{}}) CROSS JOIN page "
            "ON substr(digest, 1, 6) = column1 AND digest = column2",
            [(digest[:6], digest) for digest in digests],
        )
        return {row[1]: Page._make(row) for row in rows}

    def next_page_id(self) -> int:
        return (self._database.value("SELECT max(id) FROM page") or 0) + 1

    def add_pages(self, pages: Sequence[Page]) -> None:
        self._database.many("INSERT INTO page SELECT *, 0 FROM ({})", pages)

    def move_page(self, page_id: int, stripe_id: int, offset: int, stored: int) -> None:
        sql = "UPDATE page SET stripe = ?, offset = ?, stored = ? WHERE id = ?"
        self._rows(sql, (stripe_id, offset, stored, page_id))

    def live_pages(self, stripe_id: int, start: int = 0, end: int = 1 << 62) -> list[Page]:
        sql = (
            f"SELECT {PAGE_COLUMNS} FROM page "
            "WHERE stripe = ? AND offset >= ? AND offset < ? AND refs > 0 ORDER BY offset"
        )
        return list(map(Page._make, self._rows(sql, (stripe_id, start, end))))

    def open_stripe(self, stripe_id: int) -> None:
        """Pages may refer to it from now on; `describe` completes it."""
        self._rows("INSERT OR IGNORE INTO stripe VALUES (?, 0, 0, 0, NULL)", (stripe_id,))

    def renumber_stripe(self, old_id: int, new_id: int) -> None:
        """For a stripe that never became durable. Its pages keep their offsets."""
        self.open_stripe(new_id)
        self._rows("UPDATE page SET stripe = ? WHERE stripe = ?", (new_id, old_id))
        self.free_stripe(old_id)

    def describe(self, keyed: KeyedStripe, kind: Kind) -> None:
        self._rows(
            "UPDATE stripe SET kind = ?, stored_bytes = ?, descriptor = ? WHERE id = ?",
            (kind, keyed.stripe.stored_bytes, msgspec.msgpack.encode(keyed), keyed.stripe.id),
        )

    def set_checkpoint_stripes(self, used: Sequence[tuple[KeyedStripe, int]]) -> None:
        """The stripes of the new checkpoint with their bytes in use. Its elders' become dead."""
        self._rows("UPDATE stripe SET live_bytes = 0 WHERE kind = ?", (Kind.CHECKPOINT,))
        for keyed, live_bytes in used:
            self.open_stripe(keyed.stripe.id)
            self.describe(keyed, Kind.CHECKPOINT)
            self._rows(
                "UPDATE stripe SET live_bytes = ? WHERE id = ?", (live_bytes, keyed.stripe.id)
            )

    def stripe(self, stripe_id: int) -> StripeRow | None:
        """None if it has been freed, or is still being filled."""
        return next(iter(self._select("id = ?", (stripe_id,))), None)

    def stripes(self, after: int = 0) -> Iterator[StripeRow]:
        """In order of id, a batch at a time, so that memory and the hold on the lock stay small."""
        while batch := self._select(f"id > ? ORDER BY id LIMIT {_BATCH}", (after,)):
            yield from batch
            after = batch[-1].keyed.stripe.id

    def has_stripe(self, stripe_id: int) -> bool:
        return bool(self._rows("SELECT 1 FROM stripe WHERE id = ?", (stripe_id,)))

    def free_stripe(self, stripe_id: int) -> bool:
        """Forget a stripe unless a page of it is in use, whatever `live_bytes` says."""
        if self._rows("SELECT 1 FROM page WHERE stripe = ? AND refs > 0 LIMIT 1", (stripe_id,)):
            return False
        self._rows("DELETE FROM page WHERE stripe = ?", (stripe_id,))
        self._rows("DELETE FROM stripe WHERE id = ?", (stripe_id,))
        return True

    def stored_bytes(self) -> int:
        return self._database.value("SELECT sum(stored_bytes) FROM stripe") or 0

    def _select(self, where: str, values: Sequence[int]) -> list[StripeRow]:
        sql = "SELECT id, descriptor, kind, live_bytes FROM stripe WHERE descriptor NOT NULL"
        return [_stripe_row(*row) for row in self._rows(f"{sql} AND {where}", values)]


def _stripe_row(stripe_id: int, descriptor: bytes, kind: int, live_bytes: int) -> StripeRow:
    try:
        row = StripeRow(_DESCRIPTOR.decode(descriptor), Kind(kind), operator.index(live_bytes))
    except (msgspec.DecodeError, TypeError, ValueError) as error:
        raise Malformed(f"the catalog's account of a stripe makes no sense ({error})") from None
    if row.keyed.stripe.id != stripe_id:
        raise Malformed(f"the catalog describes another stripe in place of {stripe_id:x}")
    return row
