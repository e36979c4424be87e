"""Taking all that strewfs put on a backend off it again, and nothing else."""

import contextlib
from collections.abc import Callable

from backends.protocol import Backend
from backends.stores import Retained
from dispersal.commits.lease import list_marks
from dispersal.fragments import fragment
from dispersal.members.backend_set import BackendSet
from dispersal.members.label import identify, label_prefix, remove_labels
from dispersal.members.member import Member, gather

_PAGE_ENTRIES = 1000


def wipe(backend_set: BackendSet, member: Member) -> None:
    """Only if its label shows that it has left this volume, or never joined it."""
    place, settings, heard_at = backend_set.place_of(member), backend_set.settings, [0.0]

    def note_progress() -> None:
        heard_at[0] = place.world.monotonic()

    def work(backend: Backend) -> None:
        found = identify(backend)
        if found is None or found.volume != settings.volume or found.incarnation is None:
            return
        if found.slot not in settings.slots or (found.label and found.label.is_copying):
            prefix = label_prefix(found.volume, found.slot, found.incarnation)
            erase(backend.bound_to(prefix), note_progress)

    if place.backend is not None and not place.lagging:
        gather({0: (place, place.call(work))}, 1, deadline_s=30, heard_at=lambda _: heard_at[0])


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
    for mark in list_marks(backend):
        with contextlib.suppress(Retained):
            backend.delete(mark.name)
    remove_labels(backend)
