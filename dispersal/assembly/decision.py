"""Whether and how a volume opens. No I/O: findings in, a decision out."""

from dataclasses import dataclass

from backends.safeguard import safeguard
from dispersal.commits.lease import CACHE_S

_GO_ON = "To go on from there and give the rest up for good, mount with --accept-loss"


@dataclass(frozen=True, slots=True)
class Findings:
    """Commit ids are 0 where there is none."""

    head_id: int
    # Above the head and unreadable: one that may have been acknowledged, and one that cannot have.
    in_doubt_id: int = 0
    dropped_id: int = 0
    # A commit that this host has seen and that the head does not descend from.
    seen_id: int = 0
    # The newest that leases call acknowledged: those of two backends, and of any one.
    acknowledged_id: int = 0
    rumoured_id: int = 0
    # So many backends are away or new that a whole commit could lie on them alone.
    may_be_stale: bool = False
    some_away: bool = False
    # Backends were added after the head, and are not among those that answered.
    has_unknown_backends: bool = False
    # The head was made under a configuration that no label shows.
    lacks_configuration: bool = False
    # The backends that refuse us for permissions or credentials.
    denied: str = ""
    # Those that answer and would not take our claim. A commit could yet reach them.
    unclaimed: str = ""
    # This host's listings may be minutes old.
    is_cached: bool = False
    has_master_key: bool = False
    # Why this opening holds no lease; empty if it holds one.
    no_lease: str = ""
    accept_loss: bool = False


@dataclass(frozen=True, slots=True)
class Decision:
    # Why the volume does not open at all.
    refusal: str = ""
    # Why it is only read.
    read_only: str = ""
    # Why the newest commits may be lost.
    doubt: str = ""
    warnings: tuple[str, ...] = ()
    # All after the head is given up, and with it this host's memory of commits.
    accepts_loss: bool = False


@safeguard("opening-decision")
def decide(found: Findings) -> Decision:
    later = _sign_of_later_commit(found)
    accepting = found.accept_loss and not found.denied
    # Backends that are away explain a missing commit. Without that, it is a rollback.
    is_explained = found.denied or (found.in_doubt_id and found.some_away)
    if found.seen_id and found.has_master_key and not is_explained and not accepting:
        return Decision(
            refusal=f"this host has seen commit {found.seen_id:x}, and the backends offer only "
            f"{found.head_id:x}: they were rolled back or damaged. {_GO_ON}"
        )
    if not later:
        return Decision(read_only=found.no_lease, warnings=_warnings(found))
    if accepting and not found.no_lease:
        warning = f"gave up all after commit {found.head_id:x}: {later}"
        return Decision(warnings=(warning,), accepts_loss=True)
    way_out = f"Bring back the backends that have more. {_GO_ON}"
    if found.unclaimed and found.in_doubt_id:
        way_out = (
            f"That may be only because nothing can be written to {found.unclaimed}. First make "
            f"room there or mend that, and bring back any backend that is away. {_GO_ON}"
        )
    if found.is_cached:
        way_out = (
            "Listings are cached here, so it may just not show yet: first try again in "
            f"{CACHE_S} s. {way_out}"
        )
    if found.has_unknown_backends:
        way_out = f"Backends have been added since; name them all with `strewfs attach`. {_GO_ON}"
    if found.denied:
        way_out = (
            f"Access is denied to {found.denied}. Put the permissions, owners or credentials "
            "right; only if that can never be done, take it out of the volume file"
        )
    doubt = f"{later}. It stands at the last whole commit, {found.head_id:x}. {way_out}"
    # Without a quorum nothing can be given up yet, but `backend replace` must be able to open it.
    is_locked_out = bool(accepting and found.seen_id and found.has_master_key and not is_explained)
    return Decision(read_only=doubt, doubt=doubt, accepts_loss=is_locked_out)


def _sign_of_later_commit(found: Findings) -> str:
    if found.in_doubt_id:
        return f"commit {found.in_doubt_id:x} may have been acknowledged and cannot be read"
    if found.seen_id:
        return f"this host has seen commit {found.seen_id:x}, which the backends lack"
    if found.acknowledged_id > found.head_id:
        return f"commit {found.acknowledged_id:x} was acknowledged and cannot be read"
    if found.lacks_configuration:
        return "the newest labels cannot be read, and a change of backends may be lost with them"
    if found.may_be_stale and not found.no_lease:
        return "a later commit may lie on the backends that are away or were replaced"
    return ""


@safeguard("dropped-commit-told")
def _warnings(found: Findings) -> tuple[str, ...]:
    warnings = []
    if found.may_be_stale:
        warnings.append(
            "so few backends answer that this may be an old state; the others may hold a later one"
        )
    if later_id := max(found.dropped_id, found.rumoured_id * (found.rumoured_id > found.head_id)):
        warnings.append(
            f"commit {later_id:x} lies on too few backends to count, and is left out. A crash "
            "leaves such a commit, which no program was told was safe. But if backends were "
            "restored from old copies, the last changes are lost"
        )
    return tuple(warnings)
