"""Packing new pages from all files into stripes, and seeing those stripes onto the backends."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, field
from functools import partial

from backends.locate import is_directory
from dispersal.catalog.catalog import Catalog
from dispersal.catalog.storage import Kind
from dispersal.members.damage import Damage
from dispersal.members.roster import Roster
from dispersal.stripes.coder import KeyedStripe
from dispersal.stripes.write import Upload, new_stripe, stripe_capacity
from dispersal.world import World

PARALLEL_STRIPES = 3
# One flush of a disk ends several uploads together. Stripes that wait their turn then keep it busy.
# Behind a network they would only take memory.
_WAITING_FOR_DISKS = 2
_REROUTES = 3


@dataclass
class Parcel:
    """A stripe's plaintext, which serves reads until the stripe is durable."""

    id: int
    parts: dict[int, bytes] = field(default_factory=dict)
    length: int = 0
    keyed: KeyedStripe | None = None
    upload: Upload | None = None
    attempt: Future[bool] | None = None


class Packer:
    """Those methods that wait must not hold the catalog's lock, and all others need it."""

    def __init__(
        self, catalog: Catalog, roster: Roster, damage: Damage, term: int, world: World
    ) -> None:
        self._catalog = catalog
        self._roster = roster
        self._damage = damage
        self._world = world
        self._last_id = term << 32
        self._ids = threading.Lock()
        self._open: Parcel | None = None
        self._parcels: dict[int, Parcel] = {}
        self._runner = world.runner("upload", PARALLEL_STRIPES)
        self.on_stuck: Callable[[], None] = lambda: None

    def new_id(self) -> int:
        with self._ids:
            self._last_id += 1
            return self._last_id

    def add(self, stored: bytes) -> tuple[int, int]:
        """Returns the stripe and the offset that the page will have."""
        capacity = stripe_capacity(self._roster.settings.layout)
        if self._open is not None and self._open.length + len(stored) > capacity:
            self.seal()
        parcel = self._open or self._start()
        offset = parcel.length
        parcel.parts[offset] = stored
        parcel.length += len(stored)
        return parcel.id, offset

    def peek(self, stripe_id: int, offset: int) -> bytes | None:
        parcel = self._parcels.get(stripe_id)
        return None if parcel is None else parcel.parts.get(offset)

    def is_pending(self, stripe_id: int) -> bool:
        return stripe_id in self._parcels

    def pending_ids(self) -> set[int]:
        return set(self._parcels)

    @property
    def open_bytes(self) -> int:
        return self._open.length if self._open else 0

    @property
    def pending_bytes(self) -> int:
        return sum(parcel.length for parcel in list(self._parcels.values()))

    def seal(self) -> None:
        """Send the open stripe off as it is."""
        if (parcel := self._open) is not None:
            self._dispatch(parcel)

    def take_open(self) -> Parcel:
        """The open stripe, or an empty one, to become a commit. `delivered` ends it."""
        parcel = self._open or self._start()
        self._open = None
        return parcel

    def sealed(self) -> list[Parcel]:
        return [parcel for parcel in list(self._parcels.values()) if parcel.attempt is not None]

    def finish(self, parcels: list[Parcel]) -> Upload | None:
        """Wait for `parcels`, trying failed ones again. Returns one that is still not durable."""
        for parcel in parcels:
            assert parcel.attempt is not None
            if not _succeeded(parcel.attempt):
                parcel.attempt = self._runner.submit(partial(self._send, parcel))
                if not parcel.attempt.result():
                    return parcel.upload
        return None

    def reroute(self) -> None:
        """Wait for the sealed stripes, and give those that failed other backends of the pool.

        Only for stripes that no commit describes yet.
        """
        for _ in range(_REROUTES):
            stuck = [p for p in self.sealed() if p.attempt and not _succeeded(p.attempt)]
            settings = self._roster.settings
            staying = [self._roster.by_slot.get(s.slot) for s in settings.seats if not s.draining]
            usable = sum(member is not None and member.writable for member in staying)
            if not stuck or usable < settings.layout.quorum:
                return
            for old in stuck:
                # Each fragment names all the places, so it takes a new stripe.
                new = Parcel(self.new_id(), old.parts, old.length)
                with self._catalog.lock:
                    with self._catalog.database:
                        self._catalog.storage.renumber_stripe(old.id, new.id)
                    self._parcels[new.id] = new
                    del self._parcels[old.id]
                    self._dispatch(new)

    def wait_for_room(self) -> None:
        """Bounds the stripes in flight. Where they are stuck, `on_stuck` retries or raises."""
        waiting = _WAITING_FOR_DISKS if all(map(is_directory, self._roster.urls)) else 0
        while len(sealed := self.sealed()) >= PARALLEL_STRIPES + waiting:
            assert sealed[0].attempt is not None
            if not _succeeded(sealed[0].attempt):
                self.on_stuck()

    def delivered(self, upload: Upload) -> None:
        self._damage.note(upload.stripe, upload.owed)
        self._parcels.pop(upload.stripe.id, None)

    def close(self) -> None:
        self._runner.close()

    def _start(self) -> Parcel:
        parcel = Parcel(self.new_id())
        self._catalog.storage.open_stripe(parcel.id)
        self._parcels[parcel.id] = self._open = parcel
        return parcel

    def _dispatch(self, parcel: Parcel) -> None:
        parcel.keyed = new_stripe(self._roster, parcel.id, parcel.length, self._world)
        self._catalog.storage.describe(parcel.keyed, Kind.DATA)
        if parcel is self._open:
            self._open = None
        parcel.attempt = self._runner.submit(partial(self._send, parcel))

    def _send(self, parcel: Parcel) -> bool:
        assert parcel.keyed is not None
        parts = list(parcel.parts.values())
        upload = parcel.upload or Upload(self._roster, parcel.keyed, parts, self._world)
        parcel.upload = upload
        if not upload.send(data_quorum(upload)):
            return False
        self.delivered(upload)
        parcel.upload = None
        return True


def data_quorum(upload: Upload) -> int:
    stripe = upload.stripe
    return stripe.layout.width if len(set(stripe.placement)) == 1 else stripe.layout.quorum


def _succeeded(attempt: Future[bool]) -> bool:
    return attempt.exception() is None and attempt.result()
