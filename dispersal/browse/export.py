"""Copying files out of a volume: all that can be saved, and an account of the rest."""

import contextlib
import errno
import os
import stat
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import count
from pathlib import Path

from backends.protocol import StrewfsError
from dispersal.assembly.volume import Volume
from dispersal.base.envelope import Malformed
from dispersal.base.progress import Progress, no_progress
from dispersal.base.text import path_text
from dispersal.browse.destination import Destination, reason, write_at
from dispersal.browse.pieces import Changed, Range, merged, pieces
from dispersal.browse.walk import Step, stored_bytes, walk, xattrs
from dispersal.catalog.view import Inode, View
from dispersal.files.tree import MAX_NAME_BYTES

PARTIAL_SUFFIX = b".strewfs-partial"

_FULL = (errno.ENOSPC, errno.EDQUOT)
# The last three are what values from a hostile catalog cause.
_FAULTS_OF_ONE_NAME = (OSError, Changed, Malformed, OverflowError, TypeError, ValueError)


@dataclass(frozen=True, slots=True)
class Problem:
    path: bytes
    cause: str
    lost: tuple[Range, ...] = ()
    # The name, in the same directory, of what is left of a partly lost file.
    partial_name: bytes = b""


@dataclass(slots=True)
class Tally:
    # Names other than directories that were saved with all their content.
    files: int = 0
    directories: int = 0
    written_bytes: int = 0
    problems: int = 0
    # Not a problem: only root may give files away.
    owners_refused: int = 0


@dataclass(frozen=True, slots=True)
class OutOfReach:
    """The URLs of the backends that may hold what could not be read."""

    denied: list[str]
    away: list[str]


def out_of_reach(volume: Volume) -> OutOfReach:
    members = volume.backend_set.members
    return OutOfReach(
        [member.url for member in members if member.is_denied],
        [member.url for member in members if not (member.online or member.is_denied)],
    )


def export(
    volume: Volume,
    view: View,
    destination: Path,
    paths: Sequence[bytes],
    on_problem: Callable[[Problem], None],
    progress: Progress = no_progress,
) -> Tally:
    """Each of `paths`, or with none the whole tree, goes to the same path under `destination`."""
    total_bytes = stored_bytes(view, paths, volume.configuration.page_bytes)
    try:
        with contextlib.closing(Destination(destination)) as place:
            job = _Job(volume, view, place, on_problem, progress, total_bytes)
            for step in walk(view, paths):
                job.take(step)
            job.climb_to(0)
            job.tally.owners_refused = place.owners_refused
    except OSError as error:
        shown = path_text(os.fsencode(destination))
        if error.errno in _FULL:
            raise StrewfsError(
                f"{shown} is full, so the export is incomplete; export to a larger place, "
                "or name fewer paths"
            ) from None
        raise StrewfsError(
            f"cannot export to {shown}: {reason(error)}; name a directory that you can write to"
        ) from None
    progress("exporting", total_bytes, total_bytes)
    return job.tally


class _Job:
    def __init__(
        self,
        volume: Volume,
        view: View,
        place: Destination,
        on_problem: Callable[[Problem], None],
        progress: Progress,
        total_bytes: int,
    ) -> None:
        self.tally = Tally()
        self._volume = volume
        self._view = view
        self._place = place
        self._on_problem = on_problem
        self._progress = progress
        self._total_bytes = total_bytes
        # The directories that we are in, and whether each is ours to give attributes to.
        self._open: list[tuple[Step, bool]] = []

    def take(self, step: Step) -> None:
        self._tell_progress()
        self.climb_to(step.depth)
        if step.depth > len(self._open):
            self._report(Problem(step.path, "not saved: its directory could not be made"))
        elif step.inode is None:
            self._report(Problem(step.path, f"not saved: {step.fault}"))
        else:
            try:
                self._save(step, step.inode)
            except _FAULTS_OF_ONE_NAME as error:
                if isinstance(error, OSError) and error.errno in _FULL:
                    raise
                self._report(Problem(step.path, f"not saved: {reason(error)}"))

    def climb_to(self, depth: int) -> None:
        """Directories get their attributes last, since they may be read-only."""
        while len(self._open) > depth:
            step, is_new = self._open.pop()
            inode = step.inode if is_new else None
            attributes = xattrs(self._view, inode) if inode else {}
            self._report_refused(step, self._place.leave(inode, attributes))

    def _save(self, step: Step, inode: Inode) -> None:
        if stat.S_ISDIR(inode.mode):
            is_new = self._place.enter(step.name) if step.depth else self._place.is_new
            self._open.append((step, is_new))
            self.tally.directories += bool(step.depth)
        elif self._place.holds(step.name):
            self._report(Problem(step.path, "not saved: the destination already has that name"))
        elif self._place.has_draft(inode):
            self._publish(step, inode)
        else:
            keep = False
            try:
                keep = self._save_anew(step, inode) and inode.nlink > 1
            finally:
                if not keep:
                    self._place.discard_draft(inode)

    def _save_anew(self, step: Step, inode: Inode) -> bool:
        """True if it is whole."""
        if stat.S_ISREG(inode.mode):
            before = self.tally.written_bytes
            if lost := self._copy(inode):
                name = self._publish_partial(step) if self.tally.written_bytes > before else b""
                # Being refused access is no loss.
                cause = "unreadable" if out_of_reach(self._volume).denied else "lost"
                self._report(Problem(step.path, f"partly {cause}" if name else cause, lost, name))
                return False
        else:
            self._place.draft_special(inode)
        refused = self._place.finish_draft(inode, xattrs(self._view, inode))
        self._publish(step, inode, refused)
        return True

    def _copy(self, inode: Inode) -> tuple[Range, ...]:
        fd, lost = self._place.draft_file(inode), []
        try:
            for piece in pieces(self._volume, self._view, inode):
                if piece.data is None:
                    lost.append(Range(piece.start, piece.end))
                else:
                    write_at(fd, piece.data, piece.start)
                    self.tally.written_bytes += len(piece.data)
                self._tell_progress()
            os.ftruncate(fd, inode.size)
        finally:
            os.close(fd)
        return tuple(merged(lost))

    def _publish(self, step: Step, inode: Inode, refused: Sequence[str] = ()) -> None:
        if not self._place.publish(inode, step.name) and inode.nlink > 1:
            refused = [*refused, "hard links (the destination takes no more)"]
        self.tally.files += 1
        self._report_refused(step, refused)

    def _publish_partial(self, step: Step) -> bytes:
        """Under a name that neither the destination nor the volume uses."""
        assert step.inode and step.above and step.above.inode
        for attempt in count():
            suffix = (b".%d" % attempt if attempt else b"") + PARTIAL_SUFFIX
            name = step.name[: MAX_NAME_BYTES - len(suffix)] + suffix
            if not (self._place.holds(name) or self._view.lookup(step.above.inode.ino, name)):
                break
        self._place.publish(step.inode, name)
        return name

    def _tell_progress(self) -> None:
        done_bytes = min(self.tally.written_bytes, self._total_bytes)
        self._progress("exporting", done_bytes, self._total_bytes)

    def _report_refused(self, step: Step, refused: Sequence[str]) -> None:
        if refused:
            self._report(Problem(step.path, f"saved without its {', '.join(refused)}"))

    def _report(self, problem: Problem) -> None:
        self.tally.problems += 1
        self._on_problem(problem)
