"""The one driver of changes: it does the work of a change's stage, and then takes the next step.

It goes by the configuration alone, so any process can carry on where another was killed.
"""

from dataclasses import dataclass, field
from functools import partial

from backends.protocol import StrewfsError
from dispersal.admin import leaving_place, moving
from dispersal.admin.membership import url_of
from dispersal.admin.rebalancing import rebalance
from dispersal.assembly.volume import Volume
from dispersal.base.configuration import Change
from dispersal.base.progress import Progress
from dispersal.configuring import transitions
from dispersal.configuring.transitions import Transition
from dispersal.local.listed_places import ListedPlaces
from verify.changes import replacing


@dataclass
class Driver:
    volume: Volume
    listed: ListedPlaces
    progress: Progress
    # By a command. A mount that carries on by itself forces no step, and gives nothing up.
    is_asked: bool = True
    warnings: list[str] = field(default_factory=list)
    # Why a place that was removed must not simply be erased.
    caution: str = ""
    moved_bytes: int = 0

    def begin(
        self, transition: Transition, subject: int | str, *, is_forced: bool = False
    ) -> Change:
        self.volume.reconfigure(transition, is_forced=is_forced)
        return next(c for c in self.volume.configuration.changes if c.subject == subject)

    def finish(self, change: Change) -> None:
        """Returns once the configuration no longer has it."""
        while True:
            self._do_stage(change)
            following = self.volume.configuration.change_of(change.subject)
            if not (following and transitions.is_later_stage(following, change)):
                return
            change = following

    def give_up(self, change: Change) -> None:
        """A place that was being filled is erased, unless it may be needed."""
        volume, url = self.volume, url_of(self.volume, change)
        is_forced = change.kind == "replace"
        volume.reconfigure(partial(transitions.give_up, change=change), is_forced=is_forced)
        if change.stage != "copying":
            return
        if replacing.may_hold_last_copies(volume, url, self.progress):
            self.warnings.append(
                f"{url} was not erased, and is still read, as it may hold the last copies of some "
                "fragments. Once the volume is healthy, `strewfs backend remove` erases it"
            )
        elif not leaving_place.let_go(volume, url, self.listed):
            self.warnings.append(f"{url} did not show its label, and so was not erased")

    def _do_stage(self, change: Change) -> None:
        volume, progress = self.volume, self.progress
        match change.kind, change.stage:
            case "add", _:
                self._join(change)
            case "replace", "copying":
                self._copy(change)
            case "replace", _:
                outcome = replacing.rebuild(volume, change, self.listed, progress)
                self._advance(change, has_all_commits=outcome.has_all_commits)
                self.warnings += replacing.part_with_old(volume, change, self.listed, outcome)
            case "rebalance", _:
                self.moved_bytes = rebalance(volume, progress)
                self._advance(change)
            case _:
                with volume.require_writer().upkeep_lock:
                    self._move(change)

    def _join(self, change: Change) -> None:
        if replacing.find_incoming(self.volume, change) is None:
            self.give_up(change)
            raise StrewfsError(f"{url_of(self.volume, change)} shows no label, and was not added")
        self._advance(change)

    def _copy(self, change: Change) -> None:
        try:
            replacing.copy(self.volume, change, self.progress)
        except replacing.NewPlaceFailed as error:
            if not self.is_asked:
                raise
            self.give_up(change)
            old = self.volume.backend_set.by_slot[change.slot]
            way_out = f"{old.url} keeps its slot; name another place"
            raise StrewfsError(". ".join([str(error), *self.warnings, way_out])) from None
        self._advance(change)

    def _move(self, change: Change) -> None:
        volume = self.volume
        moving.move_misplaced_stripes(volume, self.progress)
        if change.stage == "wiping":
            url = url_of(volume, change)
            self.caution = leaving_place.why_not_erase(volume, url, change.slot)
            leaving_place.let_go(volume, url, self.listed)
        elif change.kind == "remove":
            moving.require_means(volume, volume.configuration, self.progress)
        self._advance(change)

    def _advance(self, change: Change, *, has_all_commits: bool = False) -> None:
        # The last moment at which it can be given up.
        self.progress("finishing", 0, 0)
        step = partial(transitions.advance, done=change, has_all_commits=has_all_commits)
        self.volume.reconfigure(step, is_forced=self.is_asked and change.kind == "replace")
        if change.kind == "replace":
            replacing.require_present_label(self.volume, change)
