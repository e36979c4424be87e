"""Making changes durable: cutting the journal into commits, and writing checkpoints."""

import errno
import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from backends.protocol import BackendError, Buffer
from backends.safeguard import safeguard
from dispersal.base.configuration import commit_quorum
from dispersal.base.world import World
from dispersal.catalog.catalog import Catalog
from dispersal.catalog.database import CatalogFailed
from dispersal.catalog.image.image import Image
from dispersal.catalog.storage import Kind
from dispersal.commits.admission import Refused, WriteAdmission
from dispersal.commits.checkpoint_writer import CheckpointWriter
from dispersal.commits.lease import Lease, Superseded, no_quorum
from dispersal.commits.packer import Packer, PendingStripe, data_quorum
from dispersal.commits.record import CommitRecord
from dispersal.commits.sealing import seal_commit
from dispersal.fragments.coder import KeyedStripe
from dispersal.fragments.fragment import Stripe
from dispersal.members import labelling
from dispersal.members.seating import Standing
from dispersal.stripes.read import StripeReader
from dispersal.stripes.write import Upload

log = logging.getLogger(__name__)

# Pending pages up to this size travel inside the commit, so a small fsync is one object.
INLINE_BYTES = 1 << 20


@dataclass
class _Cut:
    """A commit whose content is fixed. It is sent until it lands or is withdrawn."""

    keyed: KeyedStripe
    parts: list[Buffer]
    awaits: list[PendingStripe]
    # What it takes to withdraw it.
    inline: PendingStripe
    parent: KeyedStripe | None
    changes: tuple[bytes, ...]
    # The catalog as of this commit, if that is to be saved or checkpointed.
    image: Image | None
    upload: Upload | None = None


class Committer:
    def __init__(
        self,
        catalog: Catalog,
        reader: StripeReader,
        packer: Packer,
        lease: Lease,
        admission: WriteAdmission,
        stage: Callable[[bool], None],
        acknowledge: Callable[[int, bytes], None],
        world: World,
    ) -> None:
        """`stage` puts every dirty page into the catalog, and is told whether it may wait for a
        backend. `acknowledge` hears of each commit."""
        self._catalog = catalog
        self._reader = reader
        self._backend_set = reader.backend_set
        self._packer = packer
        self._lease = lease
        self._admission = admission
        self._stage = stage
        self._acknowledge = acknowledge
        self._world = world
        self._turn = world.lock()
        self._cut: _Cut | None = None
        self._checkpoints = CheckpointWriter(catalog, reader, packer.new_id, self._store, world)
        head = catalog.storage.stripe(catalog.position.commit_id)
        self._parent = head.keyed if head else None
        self.acknowledged = 0

    @property
    def has_unsent(self) -> bool:
        return self._cut is not None

    def sync(self, *, always: bool = False) -> None:
        """Return once all changes so far are durable. Callers who wait together share a commit.

        After a failure nothing is dropped, so a later success covers the same changes.
        """
        with self._turn:
            self._sync(always, freeze=False)

    def checkpoint(
        self, is_sound: Callable[[Stripe], bool], *, shrink: bool = False, both: bool = False
    ) -> None:
        """Write the catalog's image. One at a time; commits go on meanwhile.

        `both` replaces the earlier checkpoint too, so that no commit so far is needed any more.
        """
        with self._turn:
            image = self._sync(always=True, freeze=True, shrink=shrink)
            commit_id = self.acknowledged
        assert image is not None
        try:
            self._checkpoints.write(image, commit_id, is_sound, both=both)
        except CatalogFailed as error:
            # Commits do not need the part that is lost, so what programs wrote can still land.
            self.sync()
            self._admission.close(str(error))
            raise Refused(errno.EIO, str(error)) from None
        self.sync()

    def write_checkpoint(
        self, image: Image, commit_id: int, is_sound: Callable[[Stripe], bool]
    ) -> None:
        """Store `image` as both checkpoints, and leave the pointer for the next commit to carry."""
        self._checkpoints.write(image, commit_id, is_sound, both=True)

    def wait_for_room(self) -> None:
        """Bounds the stripes in flight, and the catalog's blocks that are not saved yet.

        Where stripes are stuck, a commit retries them or raises.
        """
        if self._catalog.saver.is_overdue(self._catalog.database):
            self.sync()
        while not self._packer.wait_for_room():
            self.sync()

    @safeguard("taking-backends-back")
    def revive(self) -> bool:
        """Look again at backends that are away or take no writes. True if one came back."""
        backend_set = self._backend_set
        backend_set.probe()
        away = [m for m in backend_set.online() if m.write_fault and not m.lagging]
        # Whoever can read a commit must find the configuration that it was made under.
        labelling.heal(backend_set, [member for member in away if not member.read_only])
        if away := [
            m for m in away if backend_set.roster.standing_at(m.url) is not Standing.BEHIND
        ]:
            self._lease.admit(away, self.acknowledged)
        return any(member.writable for member in away)

    def renew_lease(self) -> None:
        self._notice_takeover(self._lease.renew(self.acknowledged))

    def look_for_takeover(self) -> None:
        """Writes nothing, so it suits a writer that sleeps."""
        errors = self._backend_set.ask(self._backend_set.writable(), self._lease.confirm).errors
        for member, error in errors.items():
            if isinstance(error, Superseded):
                self._backend_set.write_failed(member, error)
        self._notice_takeover(list(errors.values()))

    def _sync(self, always: bool, freeze: bool, shrink: bool = False) -> Image | None:
        """With `freeze`, returns the catalog as of the commit."""
        image = None
        if self._admission.closed:
            raise Refused(errno.EIO, self._admission.closed)
        try:
            self._withdraw_useless_cut()
            self._send_cut()
            # Most of the staging happens here, outside the lock; the rest inside.
            self._stage(True)
            if (
                len(self._backend_set.configuration.seats)
                > self._backend_set.configuration.layout.width
            ):
                # A cut fixes where its stripes lie, so a pool finds failed backends before it.
                with self._catalog.lock:
                    if self._packer.open_bytes > INLINE_BYTES:
                        self._packer.seal()
                self._packer.reroute()
            with self._catalog.lock:
                self._stage(False)
                self._packer.drop_dead()
                if always or self._catalog.database.pending_changes:
                    image = self._cut_journal(freeze, shrink)
            self._send_cut()
        except CatalogFailed as error:
            self._admission.close(str(error))
            raise Refused(errno.EIO, str(error)) from None
        self._admission.resume()
        return image

    def _cut_journal(self, freeze: bool, shrink: bool) -> Image | None:
        catalog, packer = self._catalog, self._packer
        try:
            if packer.open_bytes > INLINE_BYTES:
                packer.seal()
            pending, salt = packer.take_open(), self._world.random(16)
            catalog.advance(pending.id, salt, self._lease.nonce)
            changes = catalog.database.end_journal()
            commit = CommitRecord(self._parent, catalog.checkpoint, changes)
            keyed, sealed = seal_commit(
                self._backend_set, catalog, commit, pending.length, self._world
            )
            described = catalog.database.record(
                partial(catalog.storage.describe, keyed, Kind.COMMIT)
            )
            if shrink:
                catalog.shrink()
            is_save_due = catalog.saver.count_commit(catalog.database, is_writer=True)
            image = catalog.database.freeze() if freeze or is_save_due else None
            catalog.database.start_journal()
        except Exception as error:
            # Half a cut has changes that no commit would carry, so nothing may follow it.
            self._admission.close(f"a commit could not be prepared ({error}); mount again")
            raise
        parts, made = [*pending.parts.values(), sealed], (changes, described)
        self._cut = _Cut(keyed, parts, packer.sealed(), pending, self._parent, made, image)
        self._parent = keyed
        return image

    def _withdraw_useless_cut(self) -> None:
        """A commit that waits for room must not hold up the one that deletes what it waits with."""
        cut, database = self._cut, self._catalog.database
        is_full = any(member.is_full for member in self._backend_set.members)
        if cut is None or not is_full or (cut.upload is not None and cut.upload.landed):
            return
        with self._catalog.lock:
            is_inline_dead = cut.inline.length and not self._catalog.storage.live_pages(
                cut.inline.id
            )
            if not (is_inline_dead or self._packer.has_dead()):
                return
            try:
                database.start_journal(carried=(*cut.changes, database.end_journal()))
                self._packer.take_back(cut.inline)
            except Exception as error:
                self._admission.close(f"a commit could not be withdrawn ({error}); mount again")
                raise
            self._cut, self._parent = None, cut.parent

    def _send_cut(self) -> None:
        if (cut := self._cut) is None:
            return
        stuck = self._packer.finish(cut.awaits)
        if stuck is not None and not (self._recover() and not self._packer.finish(cut.awaits)):
            raise self._stall(stuck)
        cut.upload = upload = cut.upload or Upload(
            self._backend_set, cut.keyed, cut.parts, self._world
        )
        stripe = upload.stripe
        quorum, confirm = _quorum_of(stripe), self._lease.confirm
        if not (upload.send(quorum, confirm) or (self._recover() and upload.send(quorum, confirm))):
            raise self._stall(upload)
        self._packer.delivered(upload)
        self._cut, self.acknowledged = None, stripe.id
        self._acknowledge(stripe.id, self._lease.nonce)
        if cut.image is not None:
            self._catalog.saver.save_soon(cut.image, self._catalog.database)

    def _recover(self) -> bool:
        """Disks that were only slow, each at another moment, should not add up to an error."""
        for member in self._backend_set.members:
            if not member.writable:
                member.await_overdue()
        self.revive()
        return len(self._backend_set.writable()) >= self._backend_set.configuration.quorum

    def _store(self, keyed: KeyedStripe, parts: list[bytes]) -> None:
        upload = Upload(self._backend_set, keyed, parts, self._world)
        if not upload.send(data_quorum(upload)):
            if len(self._backend_set.writable()) < self._backend_set.configuration.quorum:
                raise self._stall(upload)
            # In a pool, commits can go on without the backends that this stripe was meant for.
            faults = self._backend_set.describe_faults() or "an answer"
            raise Refused(errno.EIO, f"a checkpoint was not stored. Missing: {faults}. Try again")
        self._packer.delivered(upload)

    def _notice_takeover(self, errors: list[BackendError]) -> None:
        superseded = any(isinstance(error, Superseded) for error in errors)
        superseded = superseded or self._backend_set.roster.is_overtaken
        if (
            superseded
            and len(self._backend_set.writable()) < self._backend_set.configuration.quorum
        ):
            self._admission.close("another writer has taken this volume over; unmount it here")
            log.error("%s", self._admission.closed)

    def _stall(self, upload: Upload) -> Refused:
        self._notice_takeover(upload.errors)
        if self._admission.closed:
            return Refused(errno.EIO, self._admission.closed)
        full = any(member.is_full for member in self._backend_set.members)
        reason = str(no_quorum(self._backend_set))
        if self._admission.stalled is None:
            log.error("the volume is read-only for now: %s", reason)
        self._admission.stall(Refused(errno.ENOSPC if full else errno.EROFS, reason))
        return Refused(errno.ENOSPC if full else errno.EIO, reason)


@safeguard("commit-quorum")
def _quorum_of(commit: Stripe) -> int:
    backends = len(set(commit.placement))
    return commit_quorum(commit.layout, backends) if backends > 1 else commit.layout.width
