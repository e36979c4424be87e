"""Following the volume file, so that a backend that has moved or joined needs no restart."""

import contextlib
from functools import partial

from backends.protocol import StrewfsError
from backends.safeguard import safeguard
from dispersal.catalog.catalog import Catalog
from dispersal.commits.lease import read_claim
from dispersal.fragments.fragment import term_of
from dispersal.local import volume_file
from dispersal.local.volume_file import VolumeFile
from dispersal.members.backend_set import BackendSet
from dispersal.members.member import Member

_RETRY_S = 5.0
_DEADLINE_S = 15.0


class FileWatch:
    def __init__(self, file: VolumeFile, backend_set: BackendSet, catalog: Catalog) -> None:
        self._file = file
        self._backend_set = backend_set
        self._catalog = catalog
        self._once_listed = set(file.backends)
        self._taken_in = set[str]()
        self._retry_at: dict[str, float] = {}

    @safeguard("volume-file-followed")
    def follow(self) -> None:
        """The file only says where to look, so it is not read while all is as it was opened."""
        backend_set = self._backend_set
        is_served = all(m.online and not backend_set.is_replaced(m) for m in backend_set.members)
        if (is_served and not self._taken_in) or (file := self._reread()) is None:
            return
        # What we have on the file's word alone goes with that word, so a slip can be undone.
        for place in backend_set.members + backend_set.strangers:
            if place.url in self._taken_in and place.url not in file.backends:
                self._taken_in.discard(place.url)
                backend_set.forget(place)
        now = backend_set.world.monotonic()
        if due := [url for url in self._not_taken(file) if now >= self._retry_at.get(url, now)]:
            # One that has died unnoticed must not pass for what the file and we have in common.
            backend_set.probe([m for m in backend_set.online() if m.url in file.backends])
            if not self._shares_a_backend(file):
                return
        for url in due:
            if self._has_present_lease(url):
                self._taken_in.add(url)
                backend_set.look_also_at(url)
            else:
                self._retry_at[url] = now + _RETRY_S
        # A slot's absent holder is kept, as it may come back. And a place that was never listed
        # is one that a change is just taking in.
        for place in backend_set.strangers:
            if place.url in self._once_listed and place.url not in file.backends:
                backend_set.forget(place)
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
            f"{url} is in the volume file and is not used, as it does not show the present lease. "
            "Unless it is a backup or another copy, mount again"
            for url in refused
        ]

    def _not_taken(self, file: VolumeFile) -> list[str]:
        known = {each.url for each in self._backend_set.strangers}.union(self._backend_set.urls)
        return [url for url in file.backends if url not in known]

    def _has_present_lease(self, url: str) -> bool:
        """A disk that has moved or joined has it. A backup, which we would write to, has not."""
        world, term = self._backend_set.world, term_of(self._catalog.position.commit_id)
        try:
            place = Member(url, world.open_backend(url), world)
        except StrewfsError:
            return False
        # A copy that has been mounted by itself may have got to the same term, with another claim.
        with contextlib.closing(place):
            asked = [place, *(m for m in self._backend_set.online() if not m.lagging)]
            claims = self._backend_set.ask(
                asked, partial(read_claim, term), len(asked), _DEADLINE_S
            )
        return claims.results.pop(place, None) in claims.results.values()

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
