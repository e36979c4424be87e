"""The next step for a volume in a given state. Pure: a status in, one piece of advice out.

What can be mended without a new disk comes first, and giving data up comes last.
"""

import shlex
from typing import assert_never

from dispersal.base.text import printable
from verify.status.record import Action, Advice, BackendState, BackendStatus, Cause, State, Status

_CHANGING_JOBS = ("rebuild", "remove", "reshape", "rebalance", "add", "cancel")
_REPLACING = (Action.RESUME_REPLACE, Action.CANCEL)
_OUT_OF_USE = (BackendState.OFFLINE, BackendState.READ_ONLY)
_MENDED_BY = (
    (Cause.REPLACED, Action.ATTACH),
    (Cause.UNLISTED, Action.ATTACH),
    (Cause.MISPLACED, Action.BRING_BACK),
)


def advise(status: Status) -> Advice:
    troubled = [each for each in status.backends if each.state is not BackendState.ONLINE]
    is_short = status.in_doubt or status.state in (State.LOST, State.UNKNOWN)
    caused, unfinished = status.backends if is_short else troubled, status.unfinished
    out_of_use = [each.url for each in troubled if each.state in _OUT_OF_USE]
    if unfinished and (unfinished.new_url in out_of_use or unfinished.action is Action.ATTACH):
        # The new place has the slot by now, and is what is missing.
        unfinished = None
    if denied := next((each for each in caused if each.cause is Cause.DENIED), None):
        return _about(Action.FIX_ACCESS, denied)
    if status.state is State.UNKNOWN:
        return Advice(Action.GIVE_KEY if status.needs_key else Action.FIX_ACCESS)
    # Trouble with the backend that is on its way out is mended by getting rid of it.
    leaving_slot = unfinished.slot if unfinished and not is_short else None
    staying = [each for each in reversed(troubled) if each.slot != leaving_slot]
    by_state = {each.state: each for each in staying}
    offline = by_state.get(BackendState.OFFLINE)
    by_cause = {each.cause: each for each in reversed(caused) if each.slot != leaving_slot}
    for cause, action in _MENDED_BY:
        if backend := by_cause.get(cause):
            return _about(action, backend)
    if status.has_unknown_backends:
        return Advice(Action.ATTACH)
    # A new disk holds none of what is missing, and cannot testify that it never existed.
    if offline and is_short:
        return _about(Action.BRING_BACK, offline)
    if status.needs_key:
        return Advice(Action.GIVE_KEY)
    # Giving a commit up takes a write too.
    if status.in_doubt and (full := by_state.get(BackendState.FULL)):
        return _about(Action.FREE_SPACE, full)
    if status.in_doubt:
        return Advice(Action.REMOUNT if status.needs_remount else Action.ACCEPT_LOSS)
    if status.state is State.LOST:
        return Advice(Action.REPAIR)
    if is_changing(status):
        return Advice(Action.WAIT)
    # A disk that is gone comes before a sound one that is being copied.
    is_urgent = not offline or any(each.slot == leaving_slot for each in troubled)
    if unfinished and unfinished.action in _REPLACING and is_urgent and not status.needs_remount:
        return unfinished
    if offline:
        return _about(Action.ATTACH if offline.last_seen else Action.REPLACE, offline)
    if full := by_state.get(BackendState.FULL):
        return _about(Action.FREE_SPACE, full)
    if stuck := by_state.get(BackendState.READ_ONLY):
        return _about(Action.REPLACE, stuck)
    if status.needs_remount:
        return Advice(Action.REMOUNT)
    damaged = by_state.get(BackendState.DAMAGED)
    if unfinished and damaged is None:
        # Moving data takes room too.
        return Advice(Action.FREE_SPACE) if status.is_full else unfinished
    if damaged or status.state is State.DEGRADED:
        return Advice(Action.REPAIR)
    if status.is_full:
        return Advice(Action.FREE_SPACE)
    return Advice(Action.NOTHING if status.mounted else Action.MOUNT)


def is_changing(status: Status) -> bool:
    """A change of backends or layout is running on this host, so it needs no resuming."""
    return any(job.task in _CHANGING_JOBS for job in status.jobs)


def command_for(advice: Advice, status: Status, name: str) -> str:
    """One line for a shell, with any condition as a comment. `name` is the volume's, as typed."""
    volume, url = _quoted(name), _quoted(advice.url)
    again = f"strewfs status {volume}"
    place = _quoted(status.mountpoint or "MOUNTPOINT")
    mount = f"strewfs unmount {place} && " * status.mounted + f"strewfs mount {volume} {place}"
    backend = next((each for each in status.backends if each.slot == advice.slot), None)
    last_resort = (
        f"only if it is gone for good: strewfs backend replace {volume} slot:{advice.slot} NEW"
    )
    old_disk_first = _attach_replaced(status, volume)
    match advice.action:
        case Action.NOTHING:
            return ""
        case Action.MOUNT:
            return mount
        case Action.REMOUNT:
            return f"{mount}  # with the options that it has now"
        case Action.GIVE_KEY:
            return f"{again} --key-file FILE"
        case Action.FIX_ACCESS:
            about = f" for {url}" if backend else ""
            return f"{again}  # after mending the permissions, credentials or limits{about}"
        case Action.ATTACH:
            attach = f"strewfs attach {volume} BACKEND... --id {status.id}"
            if backend is None:
                give_up = f"only if they are gone for good: {mount} --accept-loss"
                return f"{attach}  # naming also the backends that were added since; {give_up}"
            if backend.cause is Cause.REPLACED:
                return f"{attach}  # naming the place that has replaced {url}; {last_resort}"
            seen = _quoted(backend.last_seen or advice.url)
            return f"{attach}  # naming slot {advice.slot} too, last seen at {seen}; {last_resort}"
        case Action.BRING_BACK:
            if status.logical_bytes is None:
                return f"strewfs attach {volume} BACKEND...  # once more backends are back"
            return f"{again}  # after bringing back the disk of {url}; {last_resort}"
        case Action.REPLACE:
            is_away = backend and backend.state is BackendState.OFFLINE
            unless = "unless it comes back" if is_away else "unless it recovers"
            return f"strewfs backend replace {volume} {url} NEW  # {unless}"
        case Action.REPAIR:
            repair = f"strewfs verify {volume} --level full --repair"
            if status.state is not State.LOST:
                return repair
            return f"{old_disk_first}{repair}  # it names what is lost"
        case Action.FREE_SPACE if backend and status.state is State.READ_ONLY:
            # Deleting is writing too, so it may take more room before anything can be deleted.
            return (
                f"{old_disk_first * status.in_doubt}"
                f"strewfs gc {volume}  # after making room on the disk of {url}; "
                f"if none can be made: strewfs backend replace {volume} {url} LARGER"
            )
        case Action.FREE_SPACE if backend is None and status.full_state_directory:
            directory = _quoted(status.full_state_directory)
            return f"{again}  # after making room on the disk of {directory}"
        case Action.FREE_SPACE:
            larger = f"replace {volume} {url} LARGER" if backend else f"add {volume} BACKEND"
            if status.single_provider:
                larger = f"replace {volume} slot:{status.backends[0].slot} LARGER"
            return (
                f"strewfs gc {volume}  # after deleting files or snapshots; "
                f"or: strewfs backend {larger}"
            )
        case Action.ACCEPT_LOSS:
            return (
                f"{old_disk_first}{mount} --accept-loss  # if no backend, or copy of one, has more"
            )
        case Action.WAIT:
            return f"{again}  # once the job has ended"
        case Action.RESUME_REPLACE:
            return f"strewfs backend replace {volume} slot:{advice.slot} {_quoted(advice.new_url)}"
        case Action.RESUME_REMOVE:
            return f"strewfs backend remove {volume} {url}"
        case Action.RESUME_RESHAPE:
            return f"strewfs reshape {volume} -k {status.k} -m {status.m}"
        case Action.RESUME_ADD:
            return f"strewfs backend add {volume} {url}  # or: strewfs cancel {volume} {url}"
        case Action.CANCEL:
            return (
                f"strewfs cancel {volume} slot:{advice.slot}  # unless another host is filling "
                f"{url} for this very volume; then copy its volume file"
            )
        case Action.RESUME_REBALANCE:
            return f"strewfs rebalance {volume}"
        case _:
            assert_never(advice.action)


def _attach_replaced(status: Status, volume: str) -> str:
    """A disk that was replaced while it was away may have come back since."""
    for each in status.backends:
        if each.replaces:
            return (
                f"strewfs attach {volume} BACKEND... --id {status.id}  # naming also the disk that "
                f"was at {_quoted(each.replaces)}; only if it is gone for good: "
            )
    return ""


def _about(action: Action, backend: BackendStatus) -> Advice:
    return Advice(action, backend.slot, backend.url)


def _quoted(text: str) -> str:
    return shlex.quote(printable(text))
