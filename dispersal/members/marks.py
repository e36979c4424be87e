"""The names under `leases/`: claims, their renewals, and proposed configurations."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

from backends.protocol import Backend
from dispersal.fragments import fragment

LEASE_PREFIX = "leases/"
RELEASED = 0
_MARK = re.compile(
    r"leases/([0-3][0-9a-f]{7})(?:-([0-9a-f]{10})-([0-7][0-9a-f]{15})(?:-([0-9a-f]{8}))?)?"
)
_PROPOSAL = re.compile(r"leases/next-([0-9a-f]{6})-[0-9a-f]{8}")
_COMMITS_LOOKED_AT = 100


@dataclass(frozen=True, slots=True)
class Mark:
    """A claim or one of its renewals, as far as its name tells."""

    name: str
    term: int
    # None for the claim itself.
    expires_s: int | None
    # The newest commit that the holder had acknowledged.
    acknowledged: int
    # Of a renewal. It tells its writer from one that has the same term on a copy of the volume.
    tag: str = ""

    @property
    def is_release(self) -> bool:
        return self.expires_s == RELEASED


def claim_name(term: int) -> str:
    return f"{LEASE_PREFIX}{term:08x}"


def proposal_name(number: int, term: int) -> str:
    return f"{LEASE_PREFIX}next-{number:06x}-{term:08x}"


def list_names(backend: Backend) -> list[str]:
    return [entry.name for entry in backend.list(LEASE_PREFIX)]


def list_marks(backend: Backend) -> list[Mark]:
    return marks_among(list_names(backend))


def marks_among(names: Iterable[str]) -> list[Mark]:
    return [
        Mark(m[0], int(m[1], 16), int(m[2], 16) if m[2] else None, int(m[3] or "0", 16), m[4] or "")
        for m in map(_MARK.fullmatch, names)
        if m
    ]


def proposals_among(names: Iterable[str]) -> dict[str, int]:
    """With the number of each one's configuration."""
    return {m[0]: int(m[1], 16) for m in map(_PROPOSAL.fullmatch, names) if m}


def last_acknowledged(backend: Backend) -> int:
    """The newest commit that this backend shows to have been acknowledged; 0 if there is none."""
    marks = [mark for mark in list_marks(backend) if mark.acknowledged]
    newest = max(marks, key=lambda mark: (mark.acknowledged, mark.is_release), default=None)
    if newest is None or newest.is_release:
        return newest.acknowledged if newest else 0
    after = fragment.fragment_name(newest.acknowledged, 99, is_commit=True)
    entries = backend.list(fragment.COMMIT_PREFIX, after, _COMMITS_LOOKED_AT)
    ids = {name.stripe_id for entry in entries if (name := fragment.parse_name(entry.name))}
    # A writer starts a commit only when its last one has been acknowledged.
    later = sorted(each for each in ids if fragment.term_of(each) == newest.term)
    return max([newest.acknowledged, *later[:-1]])
