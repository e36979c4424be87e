"""Following the volume file, so that a backend that has moved or joined needs no restart."""

import logging

from backends.protocol import StrewfsError
from backends.safeguard import safeguard
from dispersal.local import volume_file
from dispersal.local.volume_file import VolumeFile
from dispersal.members.backend_set import BackendSet

log = logging.getLogger(__name__)


class FileWatch:
    def __init__(self, file: VolumeFile, backend_set: BackendSet) -> None:
        self._file = file
        self._backend_set = backend_set
        self._once_listed = set(file.backends)

    @safeguard("volume-file-followed")
    def follow(self) -> None:
        """The file only says where to look, so it is read only while some slot is not served."""
        backend_set = self._backend_set
        if all(m.online and not backend_set.is_replaced(m) for m in backend_set.members):
            return
        if (file := self._reread()) is None:
            return
        # A place that was never listed is one that a change is just taking in.
        dropped = self._once_listed.difference(file.backends)
        for place in backend_set.members + backend_set.strangers:
            is_in_use = place.slot >= 0 and place.online
            if place.url in dropped and place.backend is not None and not is_in_use:
                backend_set.forget(place)
        for url in file.backends:
            try:
                backend_set.look_also_at(url)
            except StrewfsError as error:
                if url not in self._once_listed:
                    log.warning("cannot use %s, which the volume file now lists: %s", url, error)
        self._once_listed.update(file.backends)

    def unlisted_in_use(self) -> list[str]:
        """A backend that works is never let go of, whatever the file says."""
        file, members = self._reread(), self._backend_set.online()
        return [member.url for member in members if file and member.url not in file.backends]

    def warnings(self) -> list[str]:
        return [
            f"{url} is in use, and the volume file does not list it. Erase nothing; name it with "
            "`strewfs attach`, or else mount again and run `strewfs verify --repair`"
            for url in self.unlisted_in_use()
        ]

    def _reread(self) -> VolumeFile | None:
        """None while it cannot be read, or is about another volume or a copy of this one."""
        if self._file.path is None:
            return None
        try:
            file = volume_file.load(self._file.path)
        except StrewfsError:
            return None
        shares_a_place = not set(file.backends).isdisjoint(self._backend_set.urls)
        return file if file.id == self._file.id and shares_a_place else None
