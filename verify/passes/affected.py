"""From damaged stripes and lost pages to the paths of files, in snapshots too."""

import contextlib
from collections.abc import Collection, Iterable, Iterator, Mapping
from itertools import chain, islice

from dispersal.base.text import path_text
from dispersal.catalog.catalog import Catalog
from dispersal.catalog.view import LIVE

# Each batch costs one reading of every signature map.
_BATCH_PAGES = 200_000


def affected_files(
    catalog: Catalog, weakened: Collection[int], lost_pages: Mapping[int, Iterable[int]]
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The files at risk and the files lost, given stripe ids and page ids by stripe."""
    if not (weakened or lost_pages):
        return (), ()
    # In a copy, so that a mount need not wait for its catalog meanwhile.
    with contextlib.closing(catalog.database.copy()) as database:
        return _affected_in(Catalog(database), weakened, lost_pages)


def _affected_in(
    catalog: Catalog, weakened: Collection[int], lost_pages: Mapping[int, Iterable[int]]
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    # A page that cleaning has since moved out of its stripe is not lost.
    gone = (_live(catalog, each).intersection(ids) for each, ids in lost_pages.items())
    lost = _paths(catalog, chain.from_iterable(gone))
    at_risk = _paths(catalog, chain.from_iterable(_live(catalog, each) for each in weakened))
    return _texts(at_risk - lost), _texts(lost)


def _live(catalog: Catalog, stripe_id: int) -> set[int]:
    return {page.id for page in catalog.storage.live_pages(stripe_id)}


def _paths(catalog: Catalog, page_ids: Iterator[int]) -> set[bytes]:
    prefixes = {each.epoch: b"/.snapshots/" + each.name for each in catalog.history.snapshots()}
    paths = set[bytes]()
    while batch := list(islice(page_ids, _BATCH_PAGES)):
        for epoch, prefix in (prefixes | {LIVE: b""}).items():
            view = catalog.view(epoch)
            paths.update(prefix + path for path in view.paths(view.inodes_using(batch)))
    return paths


def _texts(paths: set[bytes]) -> tuple[str, ...]:
    return tuple(map(path_text, sorted(paths)))
