"""Opening a volume: its backends, the lease, and the catalog at the newest whole commit."""

import contextlib
import functools
import logging
from dataclasses import replace

from backends.protocol import StrewfsError
from dispersal.assembly import claiming, migration
from dispersal.assembly.decision import Findings, decide
from dispersal.assembly.loading import CatalogLost, load_catalog
from dispersal.assembly.options import Options
from dispersal.assembly.volume import HeadStatus, Volume
from dispersal.base.configuration import Configuration
from dispersal.base.world import World
from dispersal.catalog.catalog import Catalog
from dispersal.commits import lease, quorum, sealing
from dispersal.commits.chain import Chain, Route
from dispersal.commits.follower import heed_catalog
from dispersal.commits.lease import Busy, Lease, NoQuorum
from dispersal.commits.reconfiguring import Reconfigurer
from dispersal.configuring import transitions
from dispersal.configuring.agreement import NoMajority
from dispersal.fragments.fragment import term_of
from dispersal.local import pinned_key
from dispersal.local.history import History
from dispersal.local.state import LocalState, Seen
from dispersal.local.volume_file import VolumeFile
from dispersal.local.writer_lock import WriterLock
from dispersal.members import labelling, space
from dispersal.members.backend_set import BackendSet
from dispersal.members.damage import Damage
from dispersal.members.marks import Mark, list_marks
from dispersal.members.member import Member
from dispersal.members.roster import MEND_ACCESS, TooFewBackends
from dispersal.members.seating import Standing
from dispersal.members.trust import NotAuthentic
from dispersal.stripes.read import StripeReader
from dispersal.upkeep.survey import survey

log = logging.getLogger(__name__)

_RETRIES = 2
_IDS_OF_LOST_FILES = 1 << 22
_CHANGING = "the volume's backends are being changed at this moment; try again"
_KEY_LOST = (
    "the last whole commit is older than the volume's signing key; "
    "copy the files to a new volume with: strewfs export"
)


class RolledBack(StrewfsError):
    pass


class _Reconfigured(Busy):
    """The members are no longer those that the lease was claimed on."""


def open_volume(file: VolumeFile, options: Options = Options(), world: World = World()) -> Volume:  # noqa: B008
    options = replace(options, passphrase=functools.cache(options.passphrase))
    for _ in range(_RETRIES):
        # Without the lease, cleaning can delete commits between our listing and our reading them.
        with contextlib.suppress(_Reconfigured if options.write else CatalogLost):
            volume = _open_once(file, options, world)
            if options.write or not volume.head_status.doubt:
                return volume
            volume.close()
    return _open_once(file, options, world)


def open_when_free(file: VolumeFile, options: Options, world: World) -> Volume:
    return claiming.patiently(functools.partial(open_volume, file, options, world), world)


def open_backends(file: VolumeFile, options: Options, world: World) -> BackendSet:
    """The labels alone, tested against all that this host knows of the volume."""
    state = options.state_directory(file)
    public_key = pinned_key.recall(file, state)
    try:
        backend_set = BackendSet(file.backends, file.id, world, public_key)
    except NotAuthentic as error:
        if not public_key:
            raise
        also = f" and delete {state / pinned_key.NAME}" if state else ""
        raise NotAuthentic(
            f"{error}. Only if you restored them all from before the upgrade, take "
            f"public_key out of the volume file{also}"
        ) from None
    if (secrecy := backend_set.configuration.layout.secrecy) != file.secrecy:
        backend_set.close()
        raise NotAuthentic(
            f"the volume file says secrecy {file.secrecy!r} and the labels say {secrecy!r}; "
            "unless you edited the file, the backends have been tampered with"
        )
    return backend_set


def _open_once(file: VolumeFile, options: Options, world: World) -> Volume:
    backend_set = open_backends(file, options, world)
    with contextlib.ExitStack() as undo:
        undo.callback(backend_set.close)
        backend_set.require_readable()
        backend_set.roster.unlock(options.passphrase)
        state = LocalState(options.state_directory(file))
        undo.callback(state.close)
        try:
            volume = _open(file, StripeReader(backend_set, Damage()), state, options, world, undo)
        except CatalogLost:
            if denied := _denied(backend_set):
                raise TooFewBackends(f"access is denied to {denied}. {MEND_ACCESS}") from None
            raise
        if not volume.head_status.doubt:
            migration.pin_key(backend_set, file, state, in_file=volume.writer is not None)
        undo.pop_all()
        return volume


def _open(
    file: VolumeFile,
    reader: StripeReader,
    state: LocalState,
    options: Options,
    world: World,
    undo: contextlib.ExitStack,
) -> Volume:
    if options.accept_loss:
        _outwait_caches(reader.backend_set, world)
    backend_set, seen = reader.backend_set, state.seen()
    if options.write:
        claiming.require_no_earlier_replacement(backend_set, state)
        labelling.heal(backend_set, backend_set.online())
    marks = backend_set.ask(backend_set.online(), list_marks).results
    held, no_lease = None, "it was opened for reading only"
    lock = WriterLock(state.directory if options.write else None)
    undo.callback(lock.close)
    if options.write:
        try:
            held, no_lease = claiming.claim(reader, marks, seen, lock, options.take_over), ""
            undo.callback(held.release, 0)
            # A writer may have come and gone since we looked.
            marks |= backend_set.ask(held.claimed, list_marks).results
        except NoQuorum as error:
            no_lease = str(error)
    catalog, listing, route = load_catalog(reader, state, held, world, options.progress)
    undo.callback(catalog.close)
    head_id = catalog.position.commit_id
    has_key = backend_set.roster.take_key(sealing.signing_key(catalog))
    heed_catalog(backend_set, catalog)
    found = _findings(catalog, listing, route, marks, seen, backend_set, held, world)
    if held is not None:
        if term_of(head_id) >= held.term:
            raise Busy("another writer is opening this volume at this moment; try again")
        if len(set(held.claimed) & set(backend_set.members)) < backend_set.configuration.quorum:
            no_lease = str(lease.no_quorum(backend_set))
        no_lease = no_lease if has_key else _KEY_LOST
    decision = decide(replace(found, no_lease=no_lease, accept_loss=options.accept_loss))
    if decision.refusal:
        raise RolledBack(decision.refusal)
    is_converted, read_only = backend_set.configuration.is_converted, decision.read_only
    if held is not None and not read_only:
        read_only = _begin_term(backend_set, held, catalog, decision.accepts_loss)
    # A writer that gave up on its last commit says goodbye too, but names the one before.
    goodbyes = (any(m.is_release and m.acknowledged == head_id for m in e) for e in marks.values())
    released = bool(quorum.corroborated(goodbyes))
    holders = listing.slots_done_with(head_id)
    head_status = HeadStatus(
        decision.doubt,
        not released,
        decision.warnings,
        found.may_be_stale,
        found.has_unknown_backends,
        has_migrated=is_converted and not backend_set.configuration.is_converted,
    )
    if held is None or read_only:
        if held is not None:
            held.release(0)
        lock.close()
        # What a writer stores after it has been taken over is dropped, however far it got.
        terms = (mark.term for each in marks.values() for mark in each)
        stands = released or max(terms, default=0) <= term_of(head_id)
        if decision.accepts_loss:
            state.forget_seen()
        elif not decision.doubt and stands and len(holders) >= backend_set.configuration.quorum:
            state.record_seen(head_id, catalog.lease_nonce(head_id))
        return Volume(file, catalog, reader, state, read_only, head_status, options, world)
    for warning in decision.warnings:
        log.warning("%s", warning)
    if head_status.has_migrated:
        History(state.directory, world).layout_changed(migration.NOTICE)
    # The catalog of an earlier format may name backends that its labels left out of the claim.
    unclaimed = [member for member in backend_set.online() if member not in marks]
    held.admit(
        [m for m in unclaimed if backend_set.roster.standing_at(m.url) is Standing.CURRENT], 0
    )
    partial = not released and not {member.slot for member in backend_set.writable()} <= holders
    volume = Volume(file, catalog, reader, state, held, head_status, options, world, lock)
    undo.callback(volume.abandon)
    if decision.accepts_loss:
        # Stripes of this older state may be gone, and a write must not be skipped for them.
        survey(catalog, reader, backend_set.online())
    replace_head = partial or len(holders) < backend_set.configuration.quorum
    _take_office(volume, route, replace_head, decision.accepts_loss)
    if options.accept_loss:
        state.forget_seen()
        state.record_seen(catalog.position.commit_id, held.nonce)
    return volume


def _begin_term(backend_set: BackendSet, held: Lease, catalog: Catalog, gives_up: bool) -> str:
    """The step by which this writer's disks can be told from those of any copy of the volume.

    Returns why it cannot write after all.
    """
    roster, claimed_under = backend_set.roster, backend_set.configuration

    def opened(present: Configuration) -> Configuration:
        if present.holders != claimed_under.holders:
            raise _Reconfigured(_CHANGING)
        return transitions.opened(present, held.term)

    # What was given up may lie on disks that come back, and does not make them another branch's.
    base = (held.term << 32) - 1 if gives_up else catalog.position.commit_id
    roster.is_pinned = True
    try:
        Reconfigurer(backend_set, held, catalog.lock).step(opened, base=base)
    except NoMajority:
        roster.is_pinned, reason = False, str(lease.no_quorum(backend_set))
        roster.probe()
        if backend_set.configuration.holders != claimed_under.holders:
            raise _Reconfigured(_CHANGING) from None
        return reason
    return ""


def _outwait_caches(backend_set: BackendSet, world: World) -> None:
    """A commit that a cached listing does not show yet must not be given up."""
    if hazard := lease.caching_hazard(backend_set):
        log.warning("waiting %d s before anything is given up, as %s", lease.CACHE_S, hazard)
        world.sleep(lease.CACHE_S)


def _findings(
    catalog: Catalog,
    listing: Chain,
    route: Route,
    marks: dict[Member, list[Mark]],
    seen: list[Seen],
    backend_set: BackendSet,
    held: Lease | None,
    world: World,
) -> Findings:
    ahead = [each for each in seen if not catalog.descends_from(each.commit_id, each.lease_nonce)]
    acknowledged = [max((m.acknowledged for m in each), default=0) for each in marks.values()]
    dropped_id = route.skipped[0].commit_id if route.skipped else 0
    rumoured_id = max(acknowledged, default=0)
    is_behind = max(dropped_id, rumoured_id) > route.head_id
    if is_behind and held is None and lease.live_holder(backend_set, marks, world):
        # It is on its way from a writer that is at work.
        dropped_id = rumoured_id = 0
    return Findings(
        route.head_id,
        in_doubt_id=route.in_doubt.commit_id if route.in_doubt else 0,
        dropped_id=dropped_id,
        seen_id=ahead[0].commit_id if ahead else 0,
        acknowledged_id=quorum.acknowledged_floor(acknowledged),
        rumoured_id=rumoured_id,
        may_be_stale=listing.may_hide_a_commit(route.head_id),
        some_away=bool(listing.silent_slots(route.head_id)),
        has_unknown_backends=_has_unknown_backends(listing, route, backend_set),
        lacks_configuration=catalog.settings().needs > backend_set.configuration.number,
        denied=_denied(backend_set),
        unclaimed=", ".join(m.url for m in backend_set.online() if held and m not in held.claimed),
        is_cached=(is_behind or bool(ahead)) and bool(lease.caching_hazard(backend_set)),
        has_master_key=bool(backend_set.master),
    )


def _has_unknown_backends(listing: Chain, route: Route, backend_set: BackendSet) -> bool:
    slots = listing.slots_named_by(route.in_doubt.commit_id) if route.in_doubt else set()
    return any(slot >= backend_set.configuration.next_slot for slot in slots)


def _denied(backend_set: BackendSet) -> str:
    return ", ".join(member.url for member in backend_set.members if member.is_denied)


def _take_office(volume: Volume, route: Route, replace_head: bool, lost_some: bool) -> None:
    """The first commit of a term, before which nothing is acknowledged or deleted."""
    writer, catalog, backend_set = volume.require_writer(), volume.catalog, volume.backend_set
    image = catalog.database.freeze() if replace_head else None
    writer.start()
    if volume.head_status.unfinished or lost_some:
        # NFS clients may still hold the numbers of files that were lost.
        catalog.skip_ids(_IDS_OF_LOST_FILES)
    migration.make_key(backend_set, catalog, volume.world)
    catalog.set_settings(backend_set.configuration)
    if image is not None:
        # In a pool, its stripes must go where there is room.
        space.measure(backend_set)
        writer.replace_head(image, distrust=route.fell_back)
    for ino in catalog.edits.orphans():
        volume.tree.release(ino)
    writer.commit()
    migration.sign_labels(backend_set, catalog, writer)
    writer.note_present_places()
    writer.renew_lease()
    writer.measure_room()
    writer.make_up_for_opening()
    if route.fell_back:
        log.warning("the newest checkpoint could not be used, and is written anew")
        writer.rewrite_checkpoints()
