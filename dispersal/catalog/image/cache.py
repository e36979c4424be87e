"""The host's one copy of a volume's catalog, in the state directory, and the draft of a new one."""

import contextlib
import logging
import os
from collections.abc import Callable, Iterable
from itertools import islice
from pathlib import Path

from backends.safeguard import safeguard
from dispersal.base.envelope import Malformed
from dispersal.base.progress import Progress
from dispersal.base.world import World
from dispersal.catalog.image import released
from dispersal.catalog.image.block_file import BlockFile, Generation, Stamp
from dispersal.catalog.image.blocks import Block, BlockLost, pack
from dispersal.catalog.image.image import split
from dispersal.catalog.image.storing import store
from dispersal.catalog.image.tree import Spare, Tree

log = logging.getLogger(__name__)

CACHE_NAME = "catalog.blocks"
DRAFT_NAME = "catalog.new"
# A download that is interrupted loses at most this many blocks.
_WINDOW_BLOCKS = 8192
# A draft that has not grown for this long is not waited for.
_STALLED_S = 30.0


class CatalogCache:
    """Whatever goes wrong here, a tree stays usable: it then keeps its blocks in memory.

    With `directory` None that is all it ever does. For one thread at a time.
    """

    def __init__(self, directory: Path | None, spare: Spare | None, world: World = World()) -> None:
        self._world = world
        self._directory = directory
        self._spare = spare
        self._draft: BlockFile | None = None
        self._warned = False

    @property
    def is_on_disk(self) -> bool:
        return self._directory is not None

    @property
    def is_building(self) -> bool:
        return self._draft is not None

    def open(self) -> Tree | None:
        """The cached tree, if the blocks that were written last are sound.

        Those are the ones that no checkpoint can replace. All others are checked as they are read.
        """
        if (saved := self._pin(CACHE_NAME)) is None:
            return self._take_over_released()
        if saved.header.stamp is None or saved.file.is_damaged:
            return None
        tree, notes = Tree.of(saved, None), saved.file.notes(saved.header)
        if notes is None:
            tree.mark_damaged()
            return None
        try:
            refs = {number: tree.ref(number) for number in notes.recent}
            for ref in refs.values():
                saved.file.expect_read(ref)
            for number, ref in refs.items():
                saved.file.remember(ref, tree.load(number, ref)[0])
        except BlockLost as error:
            log.warning("the cached catalog will be rebuilt: %s", error)
            return None
        return Tree.of(saved, self._spare)

    def newer_than(self, tree: Tree) -> Tree | None:
        """The cached tree, unless `tree` already reads from it."""
        saved = self._pin(CACHE_NAME, tree.file)
        if saved is None or saved is tree.saved or saved.file.is_damaged or not saved.header.stamp:
            return None
        return Tree.of(saved, self._spare)

    def leftovers(self) -> list[Tree]:
        """Trees that may have blocks which a new one needs, whatever state they are in."""
        return [Tree.of(saved, None) for saved in map(self._pin, (DRAFT_NAME, CACHE_NAME)) if saved]

    def wait_for_draft(self, progress: Progress) -> None:
        """If another process is fetching the catalog, one download does for both."""
        with contextlib.suppress(OSError):
            file, world = self._open(DRAFT_NAME), self._world
            size_bytes, grown_at = -1, 0.0
            while file is not None and file.is_being_built:
                status, now = os.fstat(file.fd), world.monotonic()
                if status.st_size != size_bytes:
                    age_s = max(0, world.now_ns() / 1e9 - status.st_mtime)
                    size_bytes, grown_at = status.st_size, now - age_s
                if now - grown_at >= _STALLED_S:
                    break
                progress("waiting for another process to fetch the catalog", 0, 0)
                world.sleep(0.05)

    def build(self, blocks: Iterable[Block]) -> Tree:
        """A tree of `blocks`, written to the draft as they come. `save` puts it in place."""
        tree, remaining = Tree(spare=self._spare), iter(blocks)
        draft = self._new_draft()
        while window := dict(enumerate(islice(remaining, _WINDOW_BLOCKS), tree.block_count)):
            tree = tree.with_blocks(window, tree.block_count + len(window))
            if draft is not None and len(window) == _WINDOW_BLOCKS:
                try:
                    tree = self._store(tree, draft, None, lambda stamp: True) or tree
                except (OSError, BlockLost) as error:
                    self._warn(error)
                    draft = None
        return tree

    def end_building(self) -> None:
        if self._draft is not None:
            with contextlib.suppress(OSError):
                self._draft.end_building()
            self._draft = None

    def save(self, tree: Tree, stamp: Stamp, may_replace: Callable[[Stamp], bool]) -> Tree | None:
        """An equal tree that holds nothing in memory, or None if it could not be written.

        It becomes the host's copy, unless `may_replace` refuses the commit that that stands at.
        """
        if self._directory is None:
            return None
        try:
            return self._save(tree, stamp, may_replace)
        except (OSError, BlockLost) as error:
            self._warn(error)
            return None
        finally:
            self.end_building()

    def remove_leftovers(self) -> None:
        """Only for a writer, whose state is the newest that there is."""
        if self._directory is not None:
            released.remove_all(self._directory)
            with contextlib.suppress(OSError):
                if (draft := self._open(DRAFT_NAME)) and not draft.is_being_built:
                    self._path(DRAFT_NAME).unlink()

    def _save(self, tree: Tree, stamp: Stamp, may_replace: Callable[[Stamp], bool]) -> Tree | None:
        own = tree.file if tree.file and self._is_intact(tree) else None
        if tree.file is not None and own is None:
            tree.mark_damaged()
        cached = self._pin(CACHE_NAME, tree.file)
        is_kept = _is_kept(cached, may_replace)
        if own is not None and own.is_at(self._path(DRAFT_NAME)):
            draft: BlockFile | None = own
        elif self._draft is not None and not self._draft.is_damaged:
            draft = self._draft
        elif cached is not None and not cached.file.is_damaged and not is_kept:
            try:
                return self._store(tree, cached.file, stamp, may_replace)
            except BlockLost:
                if not cached.file.is_damaged:
                    raise
            draft = self._new_draft()
        elif is_kept and own is not None:
            # The host's copy is ahead. A file that has lost its name is still ours to use.
            return self._store(tree, own, stamp, may_replace)
        else:
            draft = self._new_draft()
        if draft is None:
            return self._store(tree, own, stamp, may_replace) if own else None
        stored = self._store(tree, draft, stamp, lambda stamp: True)
        # The host's copy may have moved on meanwhile.
        if draft.is_at(self._path(DRAFT_NAME)) and not _is_kept(self._pin(CACHE_NAME), may_replace):
            self._path(DRAFT_NAME).replace(self._path(CACHE_NAME))
        return stored

    def _store(
        self, tree: Tree, file: BlockFile, stamp: Stamp | None, may_replace: Callable[[Stamp], bool]
    ) -> Tree | None:
        with file.saving(self._world):
            if (newest := file.pin()) is None:
                file.mark_damaged()
                raise BlockLost("its header is damaged")
            return None if _is_kept(newest, may_replace) else store(tree, newest, stamp)

    def _is_intact(self, tree: Tree) -> bool:
        """False if the tree's file is damaged, or something else has been copied over it."""
        assert tree.saved is not None
        ours, found = tree.saved.header, tree.saved.file.header()
        return (
            found is not None
            and not tree.saved.file.is_damaged
            and found.file_id == ours.file_id
            and found.generation >= ours.generation
        )

    def _take_over_released(self) -> Tree | None:
        if self._directory is None or (path := released.sealed_catalog(self._directory)) is None:
            return None
        try:
            return self.build(map(pack, split(released.read_sealed(path))))
        except (OSError, BlockLost, Malformed) as error:
            log.warning("the cached catalog will be rebuilt: %s", error)
            return None

    def _new_draft(self) -> BlockFile | None:
        self.end_building()
        if self._directory is not None:
            try:
                self._path(DRAFT_NAME).unlink(missing_ok=True)
                self._draft = BlockFile.create(self._path(DRAFT_NAME), os.urandom(16))
            except OSError as error:
                self._warn(error)
        return self._draft

    def _pin(self, name: str, known: BlockFile | None = None) -> Generation | None:
        try:
            file = known if known and known.is_at(self._path(name)) else self._open(name)
            return file.pin() if file else None
        except OSError:
            return None

    def _open(self, name: str) -> BlockFile | None:
        return BlockFile(os.open(self._path(name), os.O_RDWR)) if self._directory else None

    def _path(self, name: str) -> Path:
        assert self._directory is not None
        return self._directory / name

    @safeguard("state-is-a-cache")
    def _warn(self, error: Exception) -> None:
        if not self._warned:
            self._warned = True
            log.warning(
                "the state directory %s cannot hold the catalog, so its changes stay in memory; "
                "nothing is lost: %s",
                self._directory,
                error,
            )


def _is_kept(saved: Generation | None, may_replace: Callable[[Stamp], bool]) -> bool:
    stamp = saved.header.stamp if saved else None
    return stamp is not None and not may_replace(stamp)
