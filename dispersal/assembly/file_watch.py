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
        self._unusable = set[str]()

    @safeguard("volume-file-followed")
    def follow(self) -> None:
        """The file only says where to look, so it is read only while some slot is not served."""
        backend_set = self._backend_set
        if all(m.online and not backend_set.is_replaced(m) for m in backend_set.members):
            return
        if (file := self._reread()) is None:
            return
        known = {each.url for each in backend_set.strangers}.union(backend_set.urls)
        if new := [url for url in file.backends if url not in known | self._unusable]:
            # One that has died unnoticed must not pass for what the file and we have in common.
            backend_set.probe([m for m in backend_set.online() if m.url in file.backends])
            if not self._shares_a_backend(file):
                return
        for url in new:
            try:
                backend_set.look_also_at(url)
            except StrewfsError as error:
                self._unusable.add(url)
                log.warning("cannot use %s, which the volume file now lists: %s", url, error)
        # A slot's absent holder is kept, as it may come back. And a place that was never listed
        # is one that a change is just taking in.
        for place in backend_set.strangers:
            if place.url in self._once_listed and place.url not in file.backends:
                backend_set.forget(place)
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
        return file if file.id == self._file.id and self._shares_a_backend(file) else None

    def _shares_a_backend(self, file: VolumeFile) -> bool:
        return any(member.url in file.backends for member in self._backend_set.online())
