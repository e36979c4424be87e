"""The next step for a volume in a given state. Pure: a status in, one piece of advice out.

What can be mended without a new disk comes first, and giving data up comes last.
"""

import shlex
from typing import assert_never

from dispersal.base.text import printable
from verify.status.record import Action, Advice, BackendState, BackendStatus, Cause, State, Status

_CHANGING_JOBS = ("rebuild", "remove", "reshape")


def advise(status: Status) -> Advice:
    by_state = {each.state: each for each in reversed(status.backends)}
    by_cause = {each.cause: each for each in reversed(status.backends)}
    offline = by_state.get(BackendState.OFFLINE)
    if denied := by_cause.get(Cause.DENIED):
        return _about(Action.FIX_ACCESS, denied)
    if unlisted := by_cause.get(Cause.UNLISTED):
        return _about(Action.ATTACH, unlisted)
    if misplaced := by_cause.get(Cause.MISPLACED):
        return _about(Action.BRING_BACK, misplaced)
    # A new disk holds none of what is missing, and cannot testify that it never existed.
    if offline and (status.state is State.LOST or status.in_doubt):
        return _about(Action.BRING_BACK, offline)
    if status.needs_key:
        return Advice(Action.GIVE_KEY)
    if status.in_doubt:
        return Advice(Action.ACCEPT_LOSS)
    if status.state is State.LOST:
        return Advice(Action.REPAIR)
    if any(job.task in _CHANGING_JOBS for job in status.jobs):
        return Advice(Action.WAIT)
    unfinished = status.unfinished
    if offline and not (unfinished and unfinished.slot == offline.slot):
        return _about(Action.REPLACE, offline)
    if full := by_state.get(BackendState.FULL):
        return _about(Action.FREE_SPACE, full)
    if unfinished:
        return unfinished
    if stuck := by_state.get(BackendState.READ_ONLY):
        return _about(Action.REPLACE, stuck)
    if BackendState.DAMAGED in by_state:
        return Advice(Action.REPAIR)
    if status.needs_remount:
        return Advice(Action.REMOUNT)
    return Advice(Action.NOTHING if status.mounted else Action.MOUNT)


def command_for(advice: Advice, status: Status, name: str) -> str:
    """One line for a shell, with any condition as a comment. `name` is the volume's, as typed."""
    volume, url = _quoted(name), _quoted(advice.url)
    again = f"strewfs status {volume}"
    match advice.action:
        case Action.NOTHING:
            return ""
        case Action.MOUNT:
            return f"strewfs mount {volume} MOUNTPOINT"
        case Action.REMOUNT:
            place = _quoted(status.mountpoint or "MOUNTPOINT")
            return f"strewfs unmount {place} && strewfs mount {volume} {place}"
        case Action.GIVE_KEY:
            return f"{again} --key-file FILE"
        case Action.FIX_ACCESS:
            return f"{again}  # after mending the permissions, credentials or limits for {url}"
        case Action.ATTACH:
            return (
                f"strewfs attach {volume} BACKEND... --id {status.id}"
                f"  # naming slot {advice.slot} too, which was last at {url}; if that disk is "
                f"gone: strewfs backend replace {volume} slot:{advice.slot} NEW"
            )
        case Action.BRING_BACK:
            return f"{again}  # after bringing back {url}; {_if_it_stays_away(status, volume)}"
        case Action.REPLACE:
            is_away = any(
                each.slot == advice.slot and each.state is BackendState.OFFLINE
                for each in status.backends
            )
            unless = "unless it comes back" if is_away else "unless it recovers"
            return f"strewfs backend replace {volume} {url} NEW  # {unless}"
        case Action.REPAIR:
            return f"strewfs verify {volume} --level full --repair"
        case Action.FREE_SPACE:
            return f"strewfs gc {volume}  # after deleting files or snapshots"
        case Action.ACCEPT_LOSS:
            return f"strewfs mount {volume} MOUNTPOINT --accept-loss  # if no backend has more"
        case Action.WAIT:
            return f"{again}  # once the job has ended"
        case Action.RESUME_REPLACE:
            return f"strewfs backend replace {volume} slot:{advice.slot} {_quoted(advice.new_url)}"
        case Action.RESUME_REMOVE:
            return f"strewfs backend remove {volume} {url}"
        case Action.RESUME_RESHAPE:
            return f"strewfs reshape {volume} -k {status.k} -m {status.m}"
        case _:
            assert_never(advice.action)


def _if_it_stays_away(status: Status, volume: str) -> str:
    if status.state is State.LOST or status.in_doubt:
        return f"if it has moved: strewfs attach {volume} BACKEND..."
    return "another disk is in its place"


def _about(action: Action, backend: BackendStatus) -> Advice:
    return Advice(action, backend.slot, backend.url)


def _quoted(text: str) -> str:
    return shlex.quote(printable(text))
