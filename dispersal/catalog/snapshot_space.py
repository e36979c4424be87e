"""How much file data only snapshots hold. The cost follows what changed since the oldest one."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dispersal.catalog.catalog import Catalog

_BATCH = 2048
_NEVER = 1 << 62

_Numbers = NDArray[np.int64]


@dataclass(frozen=True, slots=True)
class SnapshotSpace:
    """In bytes of pages as they are stored: compressed, and without parity."""

    # What deleting every snapshot would free.
    held_bytes: int
    # By epoch, what deleting that one alone would free. What several share is in none of these.
    own_bytes: dict[int, int]


def snapshot_space(catalog: Catalog) -> SnapshotSpace:
    """Holds the catalog's lock only for a batch at a time."""
    epochs = np.array([each.epoch for each in catalog.history.snapshots()], np.int64)
    own_bytes = np.zeros(len(epochs), np.int64)
    batches = [_seen_by(epochs, rows) for rows in _former_uses(catalog)] if len(epochs) else []
    if not batches:
        return SnapshotSpace(0, dict.fromkeys(epochs.tolist(), 0))
    pages, first, last = (np.concatenate(column) for column in zip(*batches, strict=True))
    order = np.argsort(pages)
    ids, starts, uses = np.unique(pages[order], return_index=True, return_counts=True)
    # For each page, the oldest and the newest snapshot that sees it.
    first, last = (
        np.minimum.reduceat(first[order], starts),
        np.maximum.reduceat(last[order], starts),
    )
    sizes = np.concatenate(
        [
            _sizes_if_unused(catalog, ids[at : at + _BATCH], uses[at : at + _BATCH])
            for at in range(0, len(ids), _BATCH)
        ]
    )
    np.add.at(own_bytes, first[first == last], sizes[first == last])
    by_epoch = dict(zip(epochs.tolist(), own_bytes.tolist(), strict=True))
    return SnapshotSpace(int(sizes[first <= last].sum()), by_epoch)


def _former_uses(catalog: Catalog) -> Iterator[list[tuple[int, int, int]]]:
    """The page, birth and death of every extent that is part of no present file."""
    rows, after = catalog.database.rows, (0, 0, 0)
    while batch := rows(
        "SELECT map, idx, died, page, born FROM old_extent WHERE (map, idx, died) > (?, ?, ?) "
        f"ORDER BY map, idx, died LIMIT {_BATCH}",
        after,
    ):
        yield [(page, born, died) for _, _, died, page, born in batch]
        after = batch[-1][:3]
    page_bytes = catalog.settings().page_bytes
    shortened = filter(None, map(catalog.live.inode, catalog.edits.dropped_tails()))
    for map_id, first in [
        *((map_id, 0) for map_id in catalog.edits.dropped_maps()),
        *((inode.map, inode.page_count(page_bytes)) for inode in shortened),
    ]:
        sql = "SELECT idx, page, born FROM extent WHERE map = ? AND idx >= ? ORDER BY idx LIMIT ?"
        while batch := rows(sql, (map_id, first, _BATCH)):
            yield [(page, born, _NEVER) for _, page, born in batch]
            first = batch[-1][0] + 1


def _seen_by(
    epochs: _Numbers, uses: list[tuple[int, int, int]]
) -> tuple[_Numbers, NDArray[np.int32], NDArray[np.int32]]:
    """Each use's page, with the places in `epochs` of the first and last snapshot that sees it."""
    pages, born, died = np.array(uses, np.int64).T
    first, last = np.searchsorted(epochs, born), np.searchsorted(epochs, died) - 1
    unseen = first > last
    first[unseen], last[unseen] = len(epochs), -1
    return pages.copy(), first.astype(np.int32), last.astype(np.int32)


def _sizes_if_unused(catalog: Catalog, ids: _Numbers, uses: _Numbers) -> _Numbers:
    """Zero for a page that has more references than `uses`, since a present file has it."""
    sql = "SELECT id, refs, stored FROM page WHERE id IN (SELECT value FROM json_each(?))"
    counts = dict(zip(ids.tolist(), uses.tolist(), strict=True))
    found = catalog.database.rows(sql, (str(list(counts)),))
    sizes = {page_id: stored for page_id, refs, stored in found if refs <= counts[page_id]}
    return np.array([sizes.get(page_id, 0) for page_id in counts], np.int64)
