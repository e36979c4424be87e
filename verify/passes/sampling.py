"""Which rows a pass samples, and what the ledger learns when a pass is over.

Rows are numbered through the whole volume and cut into blocks of SLOTS. In each cycle every
block is shuffled under a secret, and a pass reads the rows in the next slot of each block. So a
pass reads close to one row in SLOTS, and a cycle reads each row exactly once.
"""

from collections.abc import Callable
from functools import lru_cache

import xxhash
from blake3 import blake3

from dispersal.assembly.volume import Volume
from dispersal.fragments.fragment import CELL_BYTES, Stripe
from verify.ledger import Cursor, Ledger, Track, Turn
from verify.report import WHOLE_LEVELS, Sampling

SLOTS = 100
WHOLE = (0, 1)
# A small volume takes more slots at a time, so that a pass still reads about this many rows.
_FEWEST_ROWS = 3
_ROWS_PER_ID = 32
_SECRET_BYTES = 32


class Sample:
    def __init__(self, secret: bytes, turn: Turn) -> None:
        self._secret = secret
        self._slots = range(turn.first_slot, turn.first_slot + turn.slot_count)
        self._chosen = lru_cache(4)(self._choose)

    @property
    def promise(self) -> Sampling:
        # A row may come first in one cycle and last in the next.
        count = len(self._slots)
        return Sampling(count / SLOTS, 1 if count == SLOTS else -(-(2 * SLOTS - 1) // count))

    def rows(self, stripe: Stripe) -> list[int]:
        first = stripe.id * _ROWS_PER_ID
        end = first + stripe.cell_count
        blocks = range(first // SLOTS, (end - 1) // SLOTS + 1)
        return sorted(n - first for b in blocks for n in self._chosen(b) if first <= n < end)

    def _choose(self, block: int) -> set[int]:
        orders = {cycle: self._order(cycle, block) for cycle in {s // SLOTS for s in self._slots}}
        return {block * SLOTS + orders[slot // SLOTS][slot % SLOTS] for slot in self._slots}

    def _order(self, cycle: int, block: int) -> list[int]:
        draws = blake3(b"%d %d" % (cycle, block), key=self._secret).digest(4 * SLOTS)
        return sorted(range(SLOTS), key=memoryview(draws).cast("I").__getitem__)


def in_shard(stripe_id: int, shard: tuple[int, int]) -> bool:
    return shard[1] == 1 or xxhash.xxh3_64_intdigest(b"%d" % stripe_id) % shard[1] == shard[0]


def secret_of(ledger: Ledger, random: Callable[[int], bytes]) -> bytes:
    if len(ledger.secret) != _SECRET_BYTES:
        ledger.secret = random(_SECRET_BYTES)
        for track in ledger.tracks.values():
            track.cycle_started_s = None
    return ledger.secret


def slots_per_pass(row_count: float) -> int:
    return min(SLOTS, max(1, round(SLOTS * _FEWEST_ROWS / max(row_count, 1))))


def row_count(volume: Volume) -> float:
    return volume.catalog.storage.stored_bytes() / volume.configuration.layout.width / CELL_BYTES


def begin_turn(volume: Volume, track: Track, level: str, is_partial: bool = False) -> Turn:
    """Passes that leave backends out have a rotation of their own, and so make no gaps."""
    now_s = volume.world.now_ns() / 1e9
    if level != "sample":
        return Turn(now_s, is_partial=is_partial)
    count = slots_per_pass(row_count(volume))
    first = track.next_partial_slot if is_partial else track.next_slot
    # Taking all the slots reads every row only if they are those of one cycle.
    return Turn(now_s, -(-first // SLOTS) * SLOTS if count == SLOTS else first, count, is_partial)


def end_turn(track: Track, level: str, cursor: Cursor, now_s: float) -> None:
    turn = cursor.turn
    track.completed_s[level] = now_s
    if turn.is_partial:
        track.next_partial_slot = max(track.next_partial_slot, turn.first_slot + turn.slot_count)
        return
    started_s = None if cursor.has_gaps else turn.started_s
    covered_s = started_s if level in WHOLE_LEVELS else None
    end = turn.first_slot + turn.slot_count
    # Another process may have read these slots meanwhile.
    if level == "sample" and end > track.next_slot:
        if turn.first_slot % SLOTS == 0 or started_s is None:
            track.cycle_started_s = started_s
        if end // SLOTS > turn.first_slot // SLOTS:
            covered_s, track.cycle_started_s = track.cycle_started_s, started_s
        track.next_slot = end
    if covered_s is not None:
        track.covered_since_s = max(covered_s, track.covered_since_s or 0)
