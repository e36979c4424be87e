"""Packing new pages from all files into stripes, and seeing those stripes onto the backends."""

import itertools
from concurrent.futures import Future
from dataclasses import dataclass, field
from functools import partial

from backends import buffers
from backends.protocol import Buffer
from dispersal.base.world import World
from dispersal.catalog.catalog import Catalog
from dispersal.catalog.storage import Kind
from dispersal.fragments.coder import KeyedStripe
from dispersal.members.backend_set import BackendSet
from dispersal.members.damage import Damage
from dispersal.stripes.write import Upload, new_stripe, stripe_capacity

PARALLEL_STRIPES = 3
# On disks, stripes that are written together share their syncs, and one more waits to follow them.
# Behind a network they would only take memory.
_MORE_ON_DISKS = 1
_WAITING_FOR_DISKS = 1
_REROUTES = 3
_NO_ROOM = memoryview(b"")


@dataclass
class PendingStripe:
    """A stripe's plaintext, which serves reads until the stripe is durable."""

    id: int
    parts: dict[int, Buffer] = field(default_factory=dict)
    length: int = 0
    keyed: KeyedStripe | None = None
    upload: Upload | None = None
    attempt: Future[bool] | None = None


class Packer:
    """Those methods that wait must not hold the catalog's lock, and all others need it."""

    def __init__(
        self, catalog: Catalog, backend_set: BackendSet, damage: Damage, term: int, world: World
    ) -> None:
        self._catalog = catalog
        self._backend_set = backend_set
        self._damage = damage
        self._world = world
        self._ids = itertools.count((term << 32) + 1)
        self._open: PendingStripe | None = None
        self._pending: dict[int, PendingStripe] = {}
        # The unfilled end of the open stripe's buffer.
        self._room = _NO_ROOM
        parallel = PARALLEL_STRIPES + _MORE_ON_DISKS * backend_set.is_on_disks
        self._runner = world.runner("upload", parallel)

    def new_id(self) -> int:
        return next(self._ids)

    def add(self, stored: Buffer) -> tuple[int, int]:
        """Copies the page. Returns the stripe and the offset that it will have."""
        capacity, size = stripe_capacity(self._backend_set.configuration.layout), len(stored)
        if self._open is not None and size > min(len(self._room), capacity - self._open.length):
            self.seal()
        if (pending := self._open) is None:
            # In one buffer, so that it can be ciphered without being joined.
            pending, self._room = self._start(), buffers.blank(max(capacity, size))
        offset, part, self._room = pending.length, self._room[:size], self._room[size:]
        part[:] = stored
        pending.parts[offset] = part
        pending.length += size
        return pending.id, offset

    def peek(self, stripe_id: int, offset: int) -> Buffer | None:
        pending = self._pending.get(stripe_id)
        return None if pending is None else pending.parts.get(offset)

    def is_pending(self, stripe_id: int) -> bool:
        return stripe_id in self._pending

    def pending_ids(self) -> set[int]:
        return set(self._pending)

    @property
    def open_bytes(self) -> int:
        return self._open.length if self._open else 0

    @property
    def pending_bytes(self) -> int:
        return sum(pending.length for pending in list(self._pending.values()))

    def seal(self) -> None:
        """Send the open stripe off as it is."""
        if (pending := self._open) is not None:
            self._dispatch(pending)

    def take_open(self) -> PendingStripe:
        """The open stripe, or an empty one, to become a commit. `delivered` ends it."""
        pending = self._open or self._start()
        self._open, self._room = None, _NO_ROOM
        return pending

    def take_back(self, pending: PendingStripe) -> None:
        """The commit that was to carry these pages is withdrawn, so they go by themselves."""
        moved = PendingStripe(self.new_id(), pending.parts, pending.length)
        with self._catalog.database:
            self._catalog.storage.renumber_stripe(pending.id, moved.id)
        del self._pending[pending.id]
        if moved.length:
            self._pending[moved.id] = moved
            if self._catalog.storage.live_pages(moved.id):
                self._dispatch(moved)
                return
            del self._pending[moved.id]
        self._catalog.storage.free_stripe(moved.id)

    def has_dead(self) -> bool:
        """Whether a stripe that could not be sent is no longer needed."""
        return bool(self._dead())

    def drop_dead(self) -> None:
        """Only for stripes that no commit describes yet."""
        for pending in self._dead():
            with self._catalog.database:
                if self._catalog.storage.free_stripe(pending.id):
                    del self._pending[pending.id]

    def sealed(self) -> list[PendingStripe]:
        return [pending for pending in list(self._pending.values()) if pending.attempt is not None]

    def finish(self, stripes: list[PendingStripe]) -> Upload | None:
        """Wait for `stripes`, trying failed ones again. Returns one that is still not durable."""
        for pending in stripes:
            assert pending.attempt is not None
            if not _succeeded(pending.attempt):
                pending.attempt = self._runner.submit(partial(self._send, pending))
                if not pending.attempt.result():
                    return pending.upload
        return None

    def reroute(self) -> None:
        """Wait for the sealed stripes, and give those that failed other backends of the pool.

        Only for stripes that no commit describes yet.
        """
        for _ in range(_REROUTES):
            stuck = [p for p in self.sealed() if p.attempt and not _succeeded(p.attempt)]
            configuration = self._backend_set.configuration
            usable = sum(m.slot in configuration.staying for m in self._backend_set.writable())
            if not stuck or usable < configuration.layout.quorum:
                return
            for old in stuck:
                # Each fragment names all the places, so it takes a new stripe.
                new = PendingStripe(self.new_id(), old.parts, old.length)
                with self._catalog.lock:
                    with self._catalog.database:
                        self._catalog.storage.renumber_stripe(old.id, new.id)
                    self._pending[new.id] = new
                    del self._pending[old.id]
                    self._dispatch(new)

    def wait_for_room(self) -> bool:
        """Waits until another stripe may be sent. False if one of those in flight has failed."""
        more = _MORE_ON_DISKS + _WAITING_FOR_DISKS if self._backend_set.is_on_disks else 0
        while len(sealed := self.sealed()) >= PARALLEL_STRIPES + more:
            assert sealed[0].attempt is not None
            if not _succeeded(sealed[0].attempt):
                return False
        return True

    def delivered(self, upload: Upload) -> None:
        self._damage.note(upload.stripe, upload.owed)
        self._pending.pop(upload.stripe.id, None)

    def close(self) -> None:
        self._runner.close()

    def _dead(self) -> list[PendingStripe]:
        ended = [(p, p.attempt) for p in self.sealed() if p.attempt and p.attempt.done()]
        failed = [pending for pending, attempt in ended if not _succeeded(attempt)]
        return [pending for pending in failed if not self._catalog.storage.live_pages(pending.id)]

    def _start(self) -> PendingStripe:
        pending = PendingStripe(self.new_id())
        self._catalog.storage.open_stripe(pending.id)
        self._pending[pending.id] = self._open = pending
        return pending

    def _dispatch(self, pending: PendingStripe) -> None:
        pending.keyed = new_stripe(self._backend_set, pending.id, pending.length, self._world)
        self._catalog.storage.describe(pending.keyed, Kind.DATA)
        if pending is self._open:
            self._open, self._room = None, _NO_ROOM
        pending.attempt = self._runner.submit(partial(self._send, pending))

    def _send(self, pending: PendingStripe) -> bool:
        assert pending.keyed is not None
        parts = list(pending.parts.values())
        upload = pending.upload or Upload(self._backend_set, pending.keyed, parts, self._world)
        pending.upload = upload
        if not upload.send(data_quorum(upload)):
            return False
        self.delivered(upload)
        # A commit that waited for it keeps `pending` for a while yet.
        pending.upload, pending.parts = None, {}
        return True


def data_quorum(upload: Upload) -> int:
    stripe = upload.stripe
    return stripe.layout.width if len(set(stripe.placement)) == 1 else stripe.layout.quorum


def _succeeded(attempt: Future[bool]) -> bool:
    return attempt.exception() is None and attempt.result()
