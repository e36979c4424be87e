"""The catalog's account of pages and stripes, and of what still refers to them."""

import contextlib
import enum
import operator
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import msgspec

from backends.safeguard import safeguard
from dispersal.base.envelope import Malformed
from dispersal.catalog.database import Database
from dispersal.catalog.shapes import Shape, ShapeTable, Total, totals
from dispersal.catalog.view import PAGE_COLUMNS, Page
from dispersal.fragments.coder import KeyedStripe

_BATCH = 512
_LAST_ID = (1 << 63) - 1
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
    # Data whose pages cleaning has copied to another stripe.
    MOVED = 3


class StripeRow(NamedTuple):
    keyed: KeyedStripe
    kind: Kind
    live_bytes: int


class Storage:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._rows = database.rows
        self._shapes = ShapeTable(database)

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
        if self._shapes.counts(keyed.stripe) and self.stripe(keyed.stripe.id) is None:
            self._shapes.add(totals([keyed.stripe]))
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

    def stripes(self, after: int = 0, before: int = _LAST_ID) -> Iterator[StripeRow]:
        """In order of id, a batch at a time, so that memory and the hold on the lock stay small."""
        return self._scan(f"id < {before}", after)

    def of_kind(self, kind: Kind, after: int = 0) -> Iterator[StripeRow]:
        return self._scan(f"kind = {kind:d}", after, "INDEXED BY stripe_kind")

    def dead(self) -> Iterator[StripeRow]:
        return self._scan("live_bytes = 0", 0, "INDEXED BY stripe_dead")

    def sparsest(self, below_permille: int, limit: int) -> list[StripeRow]:
        """Stripes of pages, by their live bytes for each thousand stored."""
        fullness = "live_bytes * 1000 / stored_bytes"
        where = f"live_bytes > 0 AND {fullness} < ? AND +kind != ? ORDER BY {fullness} LIMIT ?"
        values = (below_permille, Kind.CHECKPOINT, limit)
        return self._select(where, values, "INDEXED BY stripe_fullness")

    def smallest(self, max_stored_bytes: int, limit: int) -> list[StripeRow]:
        """Stripes that hold live pages."""
        where = "stored_bytes <= ? AND +live_bytes > 0 AND +kind != ? ORDER BY stored_bytes LIMIT ?"
        values = (max_stored_bytes, Kind.CHECKPOINT, limit)
        return self._select(where, values, "INDEXED BY stripe_size")

    def id_runs(self, shift: int) -> Iterator[int]:
        """Each value of `id >> shift` that occurs, highest first."""
        below = _LAST_ID
        while found := self._database.value("SELECT max(id) FROM stripe WHERE id < ?", (below,)):
            yield found >> shift
            below = found >> shift << shift

    def mark_moved(self, stripe_id: int) -> None:
        sql = "UPDATE stripe SET kind = ? WHERE id = ? AND kind = ?"
        self._rows(sql, (Kind.MOVED, stripe_id, Kind.DATA))

    def count_shapes(self, through_commit_id: int) -> None:
        """The writer's job. The first time, this reads every stripe's row."""
        with self._database.lock:
            counted = self._shapes.counted_commit_id
            if counted is None or counted < through_commit_id:
                stripes = (row.keyed.stripe for row in self._uncounted(counted))
                due = (s for s in stripes if not s.is_commit or s.id <= through_commit_id)
                self._shapes.add(totals(due))
                self._shapes.set_counted(through_commit_id)

    def shapes(self) -> dict[Shape, Total]:
        with self._database.lock:
            counted, found = self._shapes.counted_commit_id, self._shapes.read()
        for shape, total in totals(row.keyed.stripe for row in self._uncounted(counted)).items():
            found[shape] = Total(*map(operator.add, total, found.get(shape, (0, 0))))
        return found

    def has_stripe(self, stripe_id: int) -> bool:
        return bool(self._rows("SELECT 1 FROM stripe WHERE id = ?", (stripe_id,)))

    def free_stripe(self, stripe_id: int) -> bool:
        """Forget a stripe unless a page of it is in use, whatever `live_bytes` says."""
        if self._is_in_use(stripe_id):
            return False
        if (row := self.stripe(stripe_id)) and self._shapes.counts(row.keyed.stripe):
            self._shapes.add(totals([row.keyed.stripe]), sign=-1)
        self._rows("DELETE FROM page WHERE stripe = ?", (stripe_id,))
        self._rows("DELETE FROM stripe WHERE id = ?", (stripe_id,))
        return True

    @safeguard("last-look-before-freeing")
    def _is_in_use(self, stripe_id: int) -> bool:
        sql = "SELECT 1 FROM page WHERE stripe = ? AND refs > 0 LIMIT 1"
        return bool(self._rows(sql, (stripe_id,)))

    def warm_up(self, stripe_id: int) -> None:
        """Read the index entries that freeing it will delete: from the local disk without the
        lock, and then into SQLite's cache, a few for each hold of it."""
        sql = "SELECT digest FROM page WHERE stripe = ?"
        if self._database.exceeds_cache:
            with contextlib.closing(Database(self._database.base)) as aside:
                Storage(aside).find_pages([row[0] for row in aside.rows(sql, (stripe_id,))])
        digests = [row[0] for row in self._rows(sql, (stripe_id,))]
        for start in range(0, len(digests), 16):
            self.find_pages(digests[start : start + 16])

    def stored_bytes(self) -> int:
        with self._database.lock:
            value = self._database.value
            if (counted := self._shapes.counted_commit_id) is None:
                return value("SELECT sum(stored_bytes) FROM stripe") or 0
            sql = "SELECT sum(stored_bytes) FROM stripe WHERE kind = ? AND id > ?"
            recent = value(sql, (Kind.COMMIT, counted)) or 0
            return recent + (value("SELECT sum(stored_bytes) FROM placement") or 0)

    def _uncounted(self, counted: int | None) -> Iterator[StripeRow]:
        return self.stripes() if counted is None else self.of_kind(Kind.COMMIT, counted)

    def _scan(self, where: str, after: int, index: str = "") -> Iterator[StripeRow]:
        query = f"{where} AND id > ? ORDER BY id LIMIT {_BATCH}"
        while batch := self._select(query, (after,), index):
            yield from batch
            after = batch[-1].keyed.stripe.id

    def _select(self, where: str, values: Sequence[int], index: str = "") -> list[StripeRow]:
        sql = (
            f"SELECT id, descriptor, kind, live_bytes FROM stripe {index} WHERE descriptor NOT NULL"
        )
        return [_stripe_row(*row) for row in self._rows(f"{sql} AND {where}", values)]


def _stripe_row(stripe_id: int, descriptor: bytes, kind: int, live_bytes: int) -> StripeRow:
    try:
        row = StripeRow(_DESCRIPTOR.decode(descriptor), Kind(kind), operator.index(live_bytes))
    except (msgspec.DecodeError, TypeError, ValueError) as error:
        raise Malformed(f"the catalog's account of a stripe makes no sense ({error})") from None
    if row.keyed.stripe.id != stripe_id:
        raise Malformed(f"the catalog describes another stripe in place of {stripe_id:x}")
    return row
