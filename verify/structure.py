"""The checks that read no fragment: labels, the catalog, and objects that belong to nothing."""

import contextlib
from collections.abc import Iterator
from concurrent.futures import Future
from functools import partial

from backends.protocol import Backend
from dispersal.assembly.volume import Volume
from dispersal.base.text import printable, size_text
from dispersal.catalog import consistency
from dispersal.catalog.catalog import Catalog
from dispersal.commits.checkpoint import CheckpointLost
from dispersal.commits.lease import list_marks
from dispersal.fragments import fragment
from dispersal.members.label import Label, identify
from dispersal.members.member import Member, gather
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


def reread_labels(volume: Volume, members: list[Member]) -> None:
    """The backend set knows labels as they were on opening, which may be long ago."""
    backend_set = volume.backend_set
    answers = backend_set.ask(members, identify)
    for member in members:
        identity = answers.results.get(member)
        current = Label.of(member.slot, backend_set.settings, backend_set.master)
        if member.label_fault or identity is None or identity.label != current:
            backend_set.probe([member])


def check_labels(volume: Volume, repair: bool) -> list[Finding]:
    backend_set = volume.backend_set
    if not any(member.label_fault for member in backend_set.online()):
        return []
    # Labels lag for a moment whenever a writer changes the settings.
    catch_up(volume)
    reread_labels(volume, [member for member in backend_set.online() if member.label_fault])
    faults = {member: member.label_fault for member in backend_set.online() if member.label_fault}
    healed = backend_set.heal_labels() if repair else []
    return [
        Finding(printable(m.url), LABEL, printable(fault.removeprefix("label ")), m in healed)
        for m, fault in faults.items()
    ]


def check_catalog(volume: Volume) -> Iterator[Finding]:
    """The commits have proven their order, by seal and parent, as opening replayed them."""
    catalog = volume.catalog
    # A doubt that a later commit dispels came from opening in the middle of a writer's work.
    if volume.head_status.doubt and not catch_up(volume):
        yield Finding("", CATALOG, printable(volume.head_status.doubt))
    for problem in consistency.problems(catalog.database):
        yield Finding("", CATALOG, f"contradicts itself: {problem}")
    with catalog.lock:
        anchors = {"newest commit": catalog.position.commit_id}
        if catalog.checkpoint is not None:
            anchors["checkpoint"] = catalog.checkpoint.manifest.stripe.id
        unknown = [what for what, at in anchors.items() if catalog.storage.stripe(at) is None]
    yield from (Finding("", CATALOG, f"does not describe its {what}") for what in unknown)


def start_checking_catalog(volume: Volume) -> Future[list[Finding]]:
    """SQLite works without the interpreter's lock, so this overlaps with reading fragments."""
    runner = volume.world.runner("catalog", 1)
    try:
        return runner.submit(lambda: list(check_catalog(volume)))
    finally:
        runner.close()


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


class Leftovers:
    """Lists every backend in the background, while the fragments are being checked."""

    def __init__(self, volume: Volume) -> None:
        self._calls: dict[Member, tuple[Member, Future[list[str]]]] = {
            member: (member, member.call(partial(_describe_leftovers, volume.catalog)))
            for member in volume.backend_set.online()
        }

    def notes(self) -> Iterator[str]:
        calls = {member: call for member, call in self._calls.items() if member.online}
        answers = gather(calls, len(calls))
        for member, lines in answers.results.items():
            yield from (printable(f"{member.url} holds {line}") for line in lines)
        for member, error in answers.errors.items():
            yield printable(f"{member.url} was not searched for orphans: {error}")


def _describe_leftovers(catalog: Catalog, backend: Backend) -> list[str]:
    orphans = orphan_bytes = foreign = 0
    for prefix in (fragment.STRIPE_PREFIX, fragment.COMMIT_PREFIX):
        for entry in backend.list(prefix):
            if (name := fragment.parse_name(entry.name)) is None:
                foreign += 1
            elif not catalog.storage.has_stripe(name.stripe_id):
                orphans += 1
                orphan_bytes += entry.size_bytes
    lines = []
    if orphans:
        lines.append(
            f"orphans ({orphans}, {size_text(orphan_bytes)}): writes under way, or leftovers "
            "that cleaning will remove"
        )
    if foreign:
        lines.append(f"files that are not strewfs's ({foreign}), which are left alone")
    return lines
