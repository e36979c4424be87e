"""Following the volume file, so that a backend that has moved or joined needs no restart."""

import contextlib

from backends.protocol import StrewfsError
from backends.safeguard import safeguard
from dispersal.base.configuration import public_place
from dispersal.local import volume_file
from dispersal.local.volume_file import VolumeFile
from dispersal.members.backend_set import BackendSet
from dispersal.members.label import identify_with_commits
from dispersal.members.member import Member
from dispersal.members.seating import Standing

_RETRY_S = 5.0
_DEADLINE_S = 15.0


class FileWatch:
    def __init__(self, file: VolumeFile, backend_set: BackendSet) -> None:
        self._file = file
        self._backend_set = backend_set
        self._once_listed = set(file.backends)
        self._taken_in = set[str]()
        self._retry_at: dict[str, float] = {}
        # By slot, the configuration that its backend was last seen to hold.
        self._numbers: dict[int, int] = {}
        self._note_labels()

    @safeguard("volume-file-followed")
    def follow(self) -> None:
        """The file only says where to look, so it is not read while all is as it was opened."""
        backend_set, roster = self._backend_set, self._backend_set.roster
        self._note_labels()
        is_served = all(member.online and not member.is_replaced for member in backend_set.members)
        is_served = is_served and not backend_set.configuration.changes
        if (is_served and not self._taken_in) or (file := self._reread()) is None:
            return
        # What we have on the file's word alone goes with that word, so a slip can be undone.
        for place in backend_set.members + roster.strangers:
            if place.url in self._taken_in and place.url not in file.backends:
                self._taken_in.discard(place.url)
                roster.forget(place.url)
        now = backend_set.world.monotonic()
        if due := [url for url in self._not_taken(file) if now >= self._retry_at.get(url, now)]:
            # One that has died unnoticed must not pass for what the file and we have in common.
            backend_set.probe([m for m in backend_set.online() if m.url in file.backends])
            if not self._shares_a_backend(file):
                return
        for url in due:
            if self._is_no_backup(url):
                self._taken_in.add(url)
                backend_set.probe([roster.places.add(url)])
            else:
                self._retry_at[url] = now + _RETRY_S
        # A slot's absent holder is kept, as it may come back. And a place that was never listed
        # is one that a change is just taking in.
        for place in roster.strangers:
            if place.url in self._once_listed and place.url not in file.backends:
                roster.forget(place.url)
        self._once_listed.update(file.backends)

    def unlisted_in_use(self) -> list[str]:
        """A working backend that it opened with is never let go of, whatever the file says."""
        file, members = self._reread(), self._backend_set.online()
        return [member.url for member in members if file and member.url not in file.backends]

    def warnings(self) -> list[str]:
        """Of each difference between the file and what is in use."""
        file = self._reread()
        refused = [url for url in self._not_taken(file) if url in self._retry_at] if file else []
        return [
            f"{url} is in use, and the volume file does not list it. Erase nothing; name the "
            "backends that are in use with `strewfs attach`"
            for url in self.unlisted_in_use()
        ] + [
            f"{url} is in the volume file and is not used, as it does not show the present "
            "label. Unless it is a backup or another copy, mount again"
            for url in refused
        ]

    def require_no_unknown_places(self) -> None:
        """Before a step that too few members store. Another such step may lie on one of those."""
        roster, present = self._backend_set.roster, self._backend_set.configuration
        known = {change.place for change in present.changes}
        known.update(place for seat in present.seats for place in (seat.place, seat.replaces))
        known.update(public_place(member.url) for member in self._backend_set.online())
        unknown = [
            url
            for url in (self._reread() or self._file).backends
            if public_place(url) not in known
            if roster.standing_at(url) not in (Standing.CURRENT, Standing.BEHIND)
        ]
        if unknown:
            raise StrewfsError(
                "so few backends take writes that replacements must be made one at a time, and "
                f"another may have been begun at {' and '.join(unknown)}. Erase nothing. Wait for "
                "that, or bring the place back; if it never got its slot, leave it out with "
                "`strewfs attach`. Then run this command again"
            )

    def _not_taken(self, file: VolumeFile) -> list[str]:
        known = {each.url for each in self._backend_set.roster.strangers}.union(
            self._backend_set.urls
        )
        return [url for url in file.backends if url not in known]

    def _is_no_backup(self, url: str) -> bool:
        """It has a label of ours, and none that is older than we have seen in its slot."""
        roster, world = self._backend_set.roster, self._backend_set.world
        try:
            place = Member(url, world.open_backend(url), world)
        except StrewfsError:
            return False
        with contextlib.closing(place):
            answers = self._backend_set.ask([place], identify_with_commits, 1, _DEADLINE_S)
        if (found := answers.results.get(place)) is None or found.label is None:
            return False
        is_ours = roster.standing_of(found) in (Standing.CURRENT, Standing.BEHIND)
        return is_ours and found.label.configuration.number >= self._numbers.get(found.slot, 0)

    def _note_labels(self) -> None:
        for member in self._backend_set.online():
            if (found := self._backend_set.roster.identity_at(member.url)) and found.label:
                self._numbers[member.slot] = found.label.configuration.number

    def _reread(self) -> VolumeFile | None:
        """None while it cannot be read, or is about another volume or a copy of this one."""
        if self._file.path is None:
            return None
        try:
            file = volume_file.load(self._file.path)
        except StrewfsError:
            return None
        return file if file.id == self._file.id and self._shares_a_backend(file) else None

    def _shares_a_backend(self, file: VolumeFile) -> bool:
        return any(member.url in file.backends for member in self._backend_set.online())
