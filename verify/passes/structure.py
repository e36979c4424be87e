"""The checks that read no fragment: labels and the catalog."""

import contextlib
from collections.abc import Iterator

from dispersal.assembly.volume import Volume
from dispersal.base.text import printable
from dispersal.catalog import consistency
from dispersal.commits.checkpoint import CheckpointLost
from dispersal.fragments import fragment
from dispersal.members import labelling
from dispersal.members.marks import list_marks
from dispersal.members.member import Member
from verify.report import CATALOG, LABEL, Finding

_CATCH_UP_TRIES = 5


def catch_up(volume: Volume) -> bool:
    """Refresh, and insist: cleaning can delete a commit between its listing and its reading."""
    for _ in range(_CATCH_UP_TRIES if volume.writer is None else 0):
        with contextlib.suppress(CheckpointLost):
            if volume.refresh():
                return True
            if not volume.has_news():
                break
    return False


def check_labels(volume: Volume, repair: bool) -> list[tuple[Member, Finding]]:
    backend_set = volume.backend_set
    if any(member.label_fault for member in backend_set.online()):
        # Labels lag for a moment whenever a writer changes the configuration.
        catch_up(volume)
        backend_set.probe([member for member in backend_set.online() if member.label_fault])
    faults = {member: member.label_fault for member in backend_set.online() if member.label_fault}
    healed = labelling.heal(backend_set, backend_set.online()) if repair else []
    return [
        (m, Finding(printable(m.url), LABEL, printable(fault.removeprefix("label ")), m in healed))
        for m, fault in faults.items()
    ]


def check_catalog(volume: Volume) -> Iterator[Finding]:
    """The commits have proven their order, by seal and parent, as opening replayed them."""
    catalog = volume.catalog
    # A doubt that a later commit dispels came from opening in the middle of a writer's work.
    # One that comes from being refused access is no damage.
    is_denied = any(member.is_denied for member in volume.backend_set.members)
    if volume.head_status.doubt and not is_denied and not catch_up(volume):
        yield Finding("", CATALOG, printable(volume.head_status.doubt))
    with contextlib.closing(catalog.database.copy()) as database:
        problems = list(consistency.problems(database))
    yield from (Finding("", CATALOG, f"contradicts itself: {problem}") for problem in problems)
    with catalog.lock:
        anchors = {"newest commit": catalog.position.commit_id}
        kept = catalog.checkpoint.kept if catalog.checkpoint else ()
        for what, checkpoint in zip(("checkpoint", "earlier checkpoint"), kept, strict=False):
            anchors[what] = checkpoint.manifest.stripe.id
        unknown = [what for what, at in anchors.items() if catalog.storage.stripe(at) is None]
    yield from (Finding("", CATALOG, f"does not describe its {what}") for what in unknown)


def is_unfinished(volume: Volume) -> bool:
    """Whether the newest commit's writer has, as of now, neither vouched for it nor left."""
    if volume.writer is not None:
        return False
    head_id = volume.catalog.position.commit_id
    marks = volume.backend_set.ask(volume.backend_set.online(), list_marks).results.values()
    return not any(
        mark.term == fragment.term_of(head_id) and (mark.is_release or mark.acknowledged >= head_id)
        for each in marks
        for mark in each
    )
