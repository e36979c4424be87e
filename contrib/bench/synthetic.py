"""Turns a volume of sparse files into one whose catalog describes terabytes.

The catalog, its checkpoints and its copy in the state directory are real. The pages do not exist:
each fragment is a hard link to a file of zeros with the right size, so listings find nothing
amiss, and the files cannot be read or scrubbed.
"""

import os
import stat
import sys
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import apsw
import msgspec

from dispersal.assembly.opening import open_volume
from dispersal.assembly.options import Options
from dispersal.assembly.volume import Volume
from dispersal.base.world import World
from dispersal.catalog.image.block_file import Stamp
from dispersal.catalog.image.blocks import BLOCK_BYTES, pack
from dispersal.catalog.image.cache import CatalogCache
from dispersal.fragments import fragment
from dispersal.fragments.coder import KeyedStripe
from dispersal.local.volume_file import VolumeFile
from dispersal.stripes.write import new_stripe

PAGE_BYTES = 64 * 1024
STRIPE_PAGES = 256
_STRIPE_BYTES = STRIPE_PAGES * PAGE_BYTES
# In the term that made the volume, past the few ids that it used.
_FIRST_STRIPE_ID = 1 << 32 | 1024
_LINKS_PER_FILE = 60_000
_COUNTING = "WITH RECURSIVE n(i) AS (SELECT 0 UNION ALL SELECT i + 1 FROM n WHERE i + 1 < :count) "


def inflate(file: VolumeFile, state: Path, stripe_count: int, scratch: Path) -> int:
    """Gives every file all its pages, and the volume `stripe_count` stripes. Returns the pages.

    The stripes that no page needs count as full.
    """
    options, plain = Options(state_directory=lambda _: state), scratch / "plain.db"
    with open_volume(file, options) as volume:
        image, commit_id = volume.catalog.database.freeze(), volume.catalog.position.commit_id
        plain.write_bytes(b"".join(map(image.read, range(image.block_count))))
        stamp = Stamp(commit_id, volume.catalog.lease_nonce(commit_id))
        models = _model_stripes(volume)
    with ThreadPoolExecutor(1) as pool:
        linked = pool.submit(_link_fragments, file.backends, models, stripe_count, scratch)
        pages = _fill(plain, models, stripe_count)
        _say("rows are in")
        cache = CatalogCache(state, None)
        with plain.open("rb") as source:
            tree = cache.build(map(pack, iter(partial(source.read, BLOCK_BYTES), b"")))
        if cache.save(tree, stamp, lambda cached: True) is None:
            raise RuntimeError("the state directory cannot hold the catalog")
        del tree
        plain.unlink()
        linked.result()
    _say("the state and the fragments are in place")
    # No commit has the new rows, so both checkpoints must.
    with open_volume(file, Options(write=True, state_directory=lambda _: state)) as volume:
        volume.require_writer().cleaner.rewrite_checkpoints()
    _say("both checkpoints are written")
    return pages


def _say(text: str) -> None:
    print(f"{time.strftime('%H:%M:%S')} {text}", file=sys.stderr)


def _model_stripes(volume: Volume) -> list[KeyedStripe]:
    """One for each way in which fragments are rotated over the backends."""
    ids = range(_FIRST_STRIPE_ID, _FIRST_STRIPE_ID + volume.configuration.layout.width)
    return [new_stripe(volume.backend_set, each, _STRIPE_BYTES, World()) for each in ids]


def _stripe_rows(models: Sequence[KeyedStripe], count: int) -> Iterator[tuple[int, int, bytes]]:
    for number in range(count):
        model = models[number % len(models)]
        stripe = msgspec.structs.replace(
            model.stripe, id=_FIRST_STRIPE_ID + number, salt=os.urandom(16)
        )
        keyed = KeyedStripe(stripe, os.urandom(len(model.secret)))
        yield stripe.id, stripe.stored_bytes, msgspec.msgpack.encode(keyed)


def _fill(path: Path, models: Sequence[KeyedStripe], stripe_count: int) -> int:
    connection = apsw.Connection(str(path))
    run = connection.execute
    run(
        "PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF; PRAGMA cache_size = -1000000;"
        "PRAGMA temp_store = MEMORY; PRAGMA threads = 2; BEGIN"
    ).fetchall()
    indexes = run("SELECT name, sql FROM sqlite_schema WHERE name GLOB 'page_*'").fetchall()
    for name, _ in indexes:
        run(f"DROP INDEX {name}")
    pages = 0
    for ino, mode, map_id, size in run("SELECT ino, mode, map, size FROM inode").fetchall():
        if stat.S_ISREG(mode) and (count := size // PAGE_BYTES):
            run(
                f"{_COUNTING} INSERT INTO extent SELECT :map, i, :first + i, 1 FROM n",
                {"count": count, "map": map_id, "first": pages + 1},
            )
            run("UPDATE inode SET pages = ? WHERE ino = ?", (count, ino))
            pages += count
    assert pages % STRIPE_PAGES == 0 and pages // STRIPE_PAGES <= stripe_count
    run(
        f"{_COUNTING} INSERT INTO page SELECT i + 1, randomblob(24), randomblob(16), {PAGE_BYTES}, "
        f"{_FIRST_STRIPE_ID} + i / {STRIPE_PAGES}, i % {STRIPE_PAGES} * {PAGE_BYTES}, "
        f"{PAGE_BYTES}, 1 FROM n",
        {"count": pages},
    )
    for _, sql in indexes:
        run(sql)
    connection.executemany(
        f"INSERT INTO stripe VALUES (?, 0, {_STRIPE_BYTES}, ?, ?)",
        _stripe_rows(models, stripe_count),
    )
    # The next writer counts the stripes anew.
    run("DELETE FROM placement; DELETE FROM meta WHERE key = 'counted'; COMMIT")
    connection.close()
    return pages


def _link_fragments(
    backends: Sequence[str], models: Sequence[KeyedStripe], count: int, scratch: Path
) -> None:
    for slot, backend in enumerate(backends):
        indices = [model.stripe.placement.index(slot) for model in models]
        for number in range(count):
            if number % _LINKS_PER_FILE == 0:
                zeros = str(scratch / f"zeros-{slot}-{number}")
                with open(zeros, "wb") as file:
                    file.truncate(models[0].stripe.fragment_bytes)
            stripe_id, index = _FIRST_STRIPE_ID + number, indices[number % len(models)]
            path = f"{backend}/{fragment.fragment_name(stripe_id, index, is_commit=False)}"
            if number % (1 << fragment.RUN_BITS) == 0:
                os.makedirs(os.path.dirname(path), exist_ok=True)
            os.link(zeros, path)
