"""Taking all that strewfs put on a backend off it again, and nothing else."""

import contextlib
from collections.abc import Callable

from backends.protocol import Backend
from backends.stores import Retained
from dispersal.fragments import fragment
from dispersal.members import marks
from dispersal.members.backend_set import BackendSet
from dispersal.members.label import identify_with_commits, label_prefix, remove_labels
from dispersal.members.member import gather
from dispersal.members.seating import Standing

_PAGE_ENTRIES = 1000
_OURS = (Standing.CURRENT, Standing.BEHIND)


def wipe(backend_set: BackendSet, url: str) -> bool:
    """Only if its label shows that it has left this volume, or never joined it. True if so."""
    roster, heard_at = backend_set.roster, [0.0]

    def note_progress() -> None:
        heard_at[0] = backend_set.world.monotonic()

    def work(backend: Backend) -> bool:
        found, present = identify_with_commits(backend), roster.configuration
        if found is None or found.volume != present.volume or found.incarnation is None:
            return False
        seat, is_ours = present.seat(found.slot), roster.standing_of(found) in _OURS
        if has_left := is_ours and (seat is None or found.incarnation > seat.incarnation):
            prefix = label_prefix(found.volume, found.slot, found.incarnation)
            erase(backend.bound_to(prefix), note_progress)
        return has_left

    if (place := roster.places.by_url.get(url)) is None or place.lagging:
        return False
    done = gather({0: (place, place.call(work))}, 1, deadline_s=30, heard_at=lambda _: heard_at[0])
    roster.probe([url])
    return done.results.get(0, False)


def erase(backend: Backend, note_progress: Callable[[], None] = lambda: None) -> None:
    """The label goes last."""
    for prefix in (fragment.STRIPE_PREFIX, fragment.COMMIT_PREFIX):
        after = ""
        while entries := backend.list(prefix, after, _PAGE_ENTRIES):
            after = entries[-1].name
            for entry in entries:
                note_progress()
                with contextlib.suppress(Retained):
                    if fragment.parse_name(entry.name):
                        backend.delete(entry.name)
    names = marks.list_names(backend)
    for name in (*(mark.name for mark in marks.marks_among(names)), *marks.proposals_among(names)):
        with contextlib.suppress(Retained):
            backend.delete(name)
    remove_labels(backend)
