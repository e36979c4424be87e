"""The shared file of blocks: what it keeps, what it gives back, and what it notices."""

import os
import random

import pytest

from dispersal.catalog.image.block_file import DATA_OFFSET, Stamp
from dispersal.catalog.image.blocks import BLOCK_BYTES, BlockLost, pack
from dispersal.catalog.image.cache import CACHE_NAME, CatalogCache
from dispersal.catalog.image.tree import Tree
from tests.support.volumes import random_bytes


@pytest.fixture(autouse=True)
def nothing_stays_in_memory(monkeypatch):
    monkeypatch.setattr("dispersal.catalog.image.block_file.BlockFile.remember", lambda *_: None)


def block(seed):
    return random_bytes(200 + seed % 7 * 300, seed).ljust(BLOCK_BYTES, b"\0")


def changed(tree, content, seeds, count):
    content = [*content, *[None] * count][:count]
    for number, seed in seeds.items():
        content[number] = block(seed)
    return tree.with_blocks({n: pack(content[n]) for n in seeds}, count), content


def save(directory, tree):
    return CatalogCache(directory, None).save(tree, Stamp(1, b""), lambda stamp: True)


def first_save(directory, count):
    tree, content = changed(Tree(), [], {n: n for n in range(count)}, count)
    return save(directory, tree), content


def content_of(tree):
    return [tree.read(number) for number in range(tree.block_count)]


@pytest.mark.parametrize("seed", range(3))
def test_openings_that_save_in_turn_each_keep_reading_their_own_tree(tmp_path, seed):
    source = random.Random(seed)
    first = first_save(tmp_path, 100)
    openings = [first, *((CatalogCache(tmp_path, None).open(), first[1]) for _ in range(2))]
    del first
    for _ in range(40):
        which = source.choice([0, 0, 0, 1, 2])
        tree, content = openings[which]
        count = source.choice([len(content)] * 3 + [1, 63, 64, 65, 128, 200])
        numbers = {*source.choices(range(count), k=9), *range(len(content), count)}
        tree, content = changed(tree, content, {n: source.getrandbits(30) for n in numbers}, count)
        openings[which] = (save(tmp_path, tree), content)
        assert content_of(CatalogCache(tmp_path, None).open()) == content
        assert all(content_of(tree) == content for tree, content in openings)


def test_a_tree_has_the_same_digest_however_it_came_about():
    whole, content = changed(Tree(), [], {n: n for n in range(4200)}, 4200)
    for count in (4096, 70):
        direct = Tree().with_blocks(dict(enumerate(map(pack, content[:count]))), count)
        assert whole.with_blocks({}, count).root.digest == direct.root.digest


def test_a_reader_that_never_moves_on_costs_at_most_one_more_copy(tmp_path):
    tree, content = first_save(tmp_path, 200)
    size = (tmp_path / CACHE_NAME).stat().st_size
    idle, before = CatalogCache(tmp_path, None).open(), content
    for turn in range(60):
        numbers = random.Random(turn).sample(range(200), 20)
        tree, content = changed(tree, content, {n: 1000 * turn + n for n in numbers}, 200)
        tree = save(tmp_path, tree)
    assert (tmp_path / CACHE_NAME).stat().st_size < 2.75 * size
    assert content_of(idle) == before


@pytest.mark.parametrize("call", ["pwrite", "fdatasync"])
def test_a_save_that_stops_anywhere_leaves_the_old_tree_or_the_new(tmp_path, monkeypatch, call):
    tree, old = first_save(tmp_path, 100)
    real, allowed, saved = getattr(os, call), 0, None
    while saved is None:
        fresh, new = changed(tree, old, {n: 500 + n for n in range(0, 100, 9)}, 100)
        turns = iter(range(allowed))

        def until_stopped(*arguments, turns=turns):
            if next(turns, None) is None:
                raise OSError("stopped")
            return real(*arguments)

        with monkeypatch.context() as patch:
            patch.setattr(os, call, until_stopped)
            saved = save(tmp_path, fresh)
        assert content_of(CatalogCache(tmp_path, None).open()) in (old, new)
        assert content_of(fresh) == new
        allowed += 1
    assert allowed > 2


def test_no_changed_byte_gives_a_wrong_block(tmp_path):
    _, content = first_save(tmp_path, 70)
    path, noticed = tmp_path / CACHE_NAME, 0
    sound = path.read_bytes()
    places = [*range(4096, 4200, 9), *range(DATA_OFFSET, len(sound), 811)]
    for at in places:
        path.write_bytes(sound[:at] + bytes([sound[at] ^ 4]) + sound[at + 1 :])
        opened = CatalogCache(tmp_path, None).open()
        assert opened is None or content_of(opened) == content
        noticed += opened is None
    assert noticed > len(places) * 0.8


def test_a_write_that_the_disk_lost_is_noticed(tmp_path):
    """Checksums in each block would pass what lay there before."""
    tree, content = first_save(tmp_path, 10)
    path = tmp_path / CACHE_NAME
    stale = tree.load(3, tree.ref(3))[0]
    tree = save(tmp_path, changed(tree, content, {3: 3 + 7}, 10)[0])
    with path.open("r+b") as file:
        file.seek(tree.ref(3).offset)
        file.write(stale)
    with pytest.raises(BlockLost):
        tree.read(3)
    assert CatalogCache(tmp_path, None).open() is None
