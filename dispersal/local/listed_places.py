"""The backends that a volume file lists. Several processes may be changing them at once."""

from collections.abc import Callable, Collection
from dataclasses import replace
from pathlib import Path

from backends.protocol import StrewfsError
from dispersal.local import volume_file


class ListedPlaces:
    """An edit names only what comes or goes, so none is made from an old list."""

    def __init__(self, path: Path, volume: bytes) -> None:
        self._path = path
        self._volume = volume

    def add(self, url: str, *, before: str = "") -> None:
        """At the end, or in front of `before` if that is listed."""

        def change(urls: list[str]) -> list[str]:
            if before == url or before not in urls:
                return urls if url in urls else [*urls, url]
            others = [each for each in urls if each != url]
            others.insert(others.index(before), url)
            return others

        self._edit(change)

    def drop(self, unwanted: Collection[str]) -> None:
        # A file that lists nothing could not be read again.
        self._edit(lambda urls: [url for url in urls if url not in unwanted] or urls)

    def _edit(self, change: Callable[[list[str]], list[str]]) -> None:
        with volume_file.locked(self._path):
            file = volume_file.load(self._path)
            if file.id != self._volume:
                raise StrewfsError(
                    f"{self._path} is now another volume's file; put the right one back"
                )
            if (urls := tuple(change(list(file.backends)))) != file.backends:
                volume_file.save(self._path, replace(file, backends=urls), replace=True)
