"""Working out an open volume's status: from what is known already, or after a look."""

import contextlib
import os

from msgspec.structs import replace

from backends.protocol import StrewfsError
from backends.safeguard import safeguard
from dispersal.admin.membership import last_seen_elsewhere, unfinished_changes, url_of
from dispersal.assembly.volume import Volume
from dispersal.base.configuration import Change
from dispersal.base.text import native_path, printable
from dispersal.local.history import History
from dispersal.local.jobs import running_jobs
from dispersal.members import space
from dispersal.members.damage import Damage
from dispersal.members.seating import NOT_AUTHENTIC
from dispersal.stripes.read import StripeReader
from dispersal.upkeep.margins import Margins
from dispersal.upkeep.survey import Survey
from verify.ledger import read_ledger, recall_damage
from verify.outages import OutageRecorder
from verify.scrubbing.outlook import outlook
from verify.status import backend_states
from verify.status.record import Action, Advice, Margin, State, Status

_LISTING_DEADLINE_S = 30.0
_SECOND_LOOK_S = 0.5
_RESUME = {
    "replace": Action.RESUME_REPLACE,
    "remove": Action.RESUME_REMOVE,
    "reshape": Action.RESUME_RESHAPE,
    "add": Action.RESUME_ADD,
    "rebalance": Action.RESUME_REBALANCE,
}
_UNLISTED = {"copying": Action.CANCEL, "rebuilding": Action.ATTACH}
_FULL = "writes are refused for lack of room or inodes on the backends"
_STATE_FULL = "writes are refused for lack of room in the state directory"
_PARTLY_LISTED = (
    "on a volume this large, only the newest fragments were listed; "
    "to look for older ones that are missing, run verify with --level signatures"
)


def of_mount(volume: Volume, wants_to_write: bool = False) -> Status:
    """After a fresh look at each backend's label and listing."""
    backend_set = volume.backend_set
    backend_set.probe(backend_set.members)
    with contextlib.suppress(StrewfsError):
        volume.refresh()
        if volume.writer is not None and not volume.admission.closed:
            volume.writer.revive()
            volume.writer.committer.look_for_takeover()
    status = _after_listing(volume, mounted=True)
    unlisted = map(printable, volume.file_watch.warnings())
    status = replace(status, warnings=(*status.warnings, *unlisted))
    if volume.writer is not None:
        return status
    if status.in_doubt:
        # The doubt dates from the opening, and a backend that has come back may settle it.
        returned = any(map(backend_states.has_just_returned, backend_set.members))
        return replace(status, needs_remount=returned)
    if wants_to_write and status.state in (State.HEALTHY, State.DEGRADED):
        reason = printable(f"it could not write when it was mounted: {volume.admission.closed}")
        return replace(status, state=State.READ_ONLY, reason=reason, needs_remount=True)
    return status


def of_unmounted(volume: Volume) -> Status:
    """Of a volume that has just been opened, after a listing of each backend."""
    return _after_listing(volume, mounted=False)


def as_known(volume: Volume, *, mounted: bool) -> Status:
    """From what the open volume has come across so far. Asks no backend, so it wakes none."""
    return _status(volume, volume.damage, mounted)


def _after_listing(volume: Volume, *, mounted: bool) -> Status:
    backend_set, damage = volume.backend_set, volume.damage
    recall_damage(volume)
    if volume.writer is not None:
        is_whole = volume.survey(_LISTING_DEADLINE_S)
    else:
        listed, is_whole = _list_beside_writer(volume, mounted or volume.head_status.unfinished)
        # A mount that only reads heals nothing, and would remember for good what is gone by now.
        source, damage = (damage, listed) if mounted else (listed, damage)
        for stripe in source.stripes():
            damage.note(stripe, source.of(stripe.id), lost=source.is_untrustworthy(stripe.id))
    space.measure(backend_set)
    OutageRecorder(backend_set, History(volume.state.directory, volume.world)).observe()
    status = _status(volume, damage, mounted)
    if is_whole or all(member.surveyed for member in backend_set.online()):
        return status
    return replace(status, warnings=(*status.warnings, _PARTLY_LISTED))


def _list_beside_writer(volume: Volume, may_be_writing: bool) -> tuple[Damage, bool]:
    """What the backends lack, less what a writer was just then sending or had just freed."""

    def look() -> tuple[Damage, bool]:
        reader = StripeReader(volume.backend_set, Damage())
        online = volume.backend_set.online()
        survey = Survey(volume.catalog, reader, online, deadline_s=_LISTING_DEADLINE_S)
        return reader.damage, survey.quickly()

    def catch_up() -> None:
        with contextlib.suppress(StrewfsError):
            volume.refresh()

    lacking, is_whole = look()
    if may_be_writing and lacking.stripes():
        volume.world.sleep(_SECOND_LOOK_S)
        # What has taken the place of a freed stripe must be listed too, as it may lack as much.
        catch_up()
        lacking, is_whole = look()
        if lacking.stripes():
            catch_up()
            lacking.keep_only(volume.catalog.storage.has_stripe)
    return lacking, is_whole


def _status(volume: Volume, damage: Damage, mounted: bool) -> Status:
    backend_set, catalog, head = volume.backend_set, volume.catalog, volume.head_status
    directory, writer = volume.state.directory, volume.writer
    # What a stripe lacked before it was freed, no repair would put right.
    damage = damage.among(catalog.storage.has_stripe)
    margins = Margins(catalog, backend_set, damage).stored_bytes_by_margin()
    ledger = read_ledger(directory)
    # A writer that has been replaced is refused by every backend, through no fault of theirs,
    # and knows nothing of what its successor has stored.
    is_ousted = writer is not None and bool(volume.admission.closed)
    backends = backend_states.describe(backend_set, damage, ledger, judge_writes=not is_ousted)
    elsewhere = {m.slot: printable(last_seen_elsewhere(volume, m)) for m in backend_set.members}
    backends = tuple(replace(each, last_seen=elsewhere.get(each.slot, "")) for each in backends)
    status = backend_states.summarise(backend_set, backends, _spare(volume, damage, margins))
    in_doubt = writer is None and head.may_lack_commits
    changes = _unfinished(volume)
    kept = [
        printable(f"{url} holds no slot, and is read for what slot {slot} lacks; keep it for now")
        for url, slot in backend_set.roster.seating.standbys.items()
        if status.can_lose < status.m
    ]
    if kept and status.state is State.LOST:
        status = replace(status, reason=f"{status.reason}, but for the places named below")
    is_state_full = writer is not None and volume.state.is_nearly_full()
    is_full = is_state_full or _is_full(volume)
    full = _STATE_FULL if is_state_full else _FULL
    status = replace(
        status,
        can_lose=0 if in_doubt or is_ousted else status.can_lose,
        is_full=is_full,
        full_state_directory=printable(str(directory)) if is_state_full else "",
        mounted=mounted,
        pid=os.getpid() if mounted else None,
        margins=tuple(Margin(*each) for each in margins.items()),
        in_doubt=in_doubt,
        has_unknown_backends=in_doubt and head.has_unknown_backends,
        needs_remount=is_ousted,
        unfinished=next(iter(changes), None),
        changes=changes,
        logical_bytes=catalog.logical_bytes,
        stored_bytes=catalog.storage.stored_bytes(),
        snapshots=len(catalog.history.snapshots()),
        checks=ledger.as_json() | {"outlook": outlook(volume)} if directory else None,
        jobs=tuple(running_jobs(directory)),
        warnings=(*map(printable, head.warnings), *status.warnings, *kept, *[full] * is_full),
    )
    refusal = head.doubt or "a later commit may lie on backends that are gone" * status.in_doubt
    if writer is not None:
        refusal, stager = volume.admission.reason, writer.stager
        status = replace(
            status,
            pages_written=stager.pages_written,
            pages_skipped=stager.pages_skipped,
            bytes_skipped=stager.bytes_skipped,
        )
    if refusal and status.state not in (State.LOST, State.UNKNOWN):
        return replace(status, state=State.READ_ONLY, reason=printable(refusal))
    return status


@safeguard("margin-in-status")
def _spare(volume: Volume, damage: Damage, margins: dict[int, int]) -> int:
    """How many more backends the worst stripe can lose, where doubt counts against it."""
    full, damaged = volume.configuration.layout.spare, damage.count_by_slot()
    # A backend that lacks something, and has not been listed whole, may lack anything.
    unsure = sum(
        not member.online or member.lagging or (member.slot in damaged and not member.surveyed)
        for member in volume.backend_set.members
    )
    has_unlisted = any(m.slot in damaged and not m.surveyed for m in volume.backend_set.online())
    has_failed_read = any(damage.is_untrustworthy(stripe.id) for stripe in damage.stripes())
    bound = 0 if has_failed_read else max(0, full - unsure) if has_unlisted else full
    # One that shows a forged label may also list what it does not hold.
    forgers = sum(member.label_fault == NOT_AUTHENTIC for member in volume.backend_set.online())
    # It takes a present label to open the volume, so one of those has to be left.
    labelled = sum(not member.label_fault for member in volume.backend_set.online())
    if not volume.configuration.single_provider:
        bound = min(bound, max(0, labelled - 1))
    spare = min([bound, *margins])
    return min(spare, max(0, spare - forgers))


def _is_full(volume: Volume) -> bool:
    if volume.writer is not None:
        return volume.admission.room_bytes < volume.configuration.page_bytes
    if space.free_objects(volume.backend_set) <= 0:
        return True
    room_bytes = space.capacity(volume.backend_set).admissible_bytes
    return room_bytes < volume.configuration.page_bytes


@safeguard("unfinished-change-shown")
def _unfinished(volume: Volume) -> tuple[Advice, ...]:
    return tuple(_resuming(volume, change) for change in unfinished_changes(volume))


def _resuming(volume: Volume, change: Change) -> Advice:
    action, holder = _RESUME[change.kind], volume.backend_set.by_slot.get(change.slot)
    roster = volume.backend_set.roster
    if change.slot < 0:
        return Advice(action)
    url, seat = printable(url_of(volume, change)), volume.configuration.seat(change.slot)
    if url_of(volume, change) not in roster.places.by_url and change.stage in _UNLISTED:
        return Advice(_UNLISTED[change.stage], change.slot, url)
    if change.kind != "replace" or not (holder and seat):
        return Advice(action, change.slot, url)
    old = holder.url if change.stage == "copying" else native_path(seat.replaces)
    return Advice(action, change.slot, printable(old), url)
