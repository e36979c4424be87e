"""The places that are looked at, and what each last said that it is. Nothing here is believed."""

from collections.abc import Callable, Iterable
from functools import partial

from backends.protocol import Backend, BackendError, Denied
from dispersal.base.world import World
from dispersal.members.label import Identity, identify
from dispersal.members.member import Late, Member, gather

NO_LABEL = "has no label (is the disk mounted?)"
_DEADLINE_S = 30.0


class Places:
    def __init__(
        self, urls: Iterable[str], world: World, failed_late: Callable[[str, BackendError], None]
    ) -> None:
        self._world = world
        self._failed_late = failed_late
        # Guards these, and the seating that is made from them. Never held while a backend is asked.
        self.lock = world.lock()
        # Each is tied to no slot, for the few who look at the label themselves.
        self.by_url: dict[str, Member] = {}
        self.identities: dict[str, Identity] = {}
        for url in urls:
            self.add(url)

    def add(self, url: str) -> Member:
        with self.lock:
            if url not in self.by_url:
                self.by_url[url] = Member(url, self._world.open_backend(url), self._world)
                self.by_url[url].report_late_failures(partial(self._failed_late, url))
            return self.by_url[url]

    def drop(self, url: str) -> None:
        with self.lock:
            self.by_url.pop(url, None)
            self.identities.pop(url, None)

    def look(
        self,
        urls: Iterable[str],
        enough: int = 1,
        how: Callable[[Backend], Identity | None] = identify,
    ) -> None:
        places = [place for url in urls if (place := self.by_url.get(url)) and not place.lagging]
        before = dict(self.identities)
        calls = {place.url: (place, place.call(how, urgent=True)) for place in places}
        answers = gather(calls, enough, grace_s=1.5, deadline_s=_DEADLINE_S)
        with self.lock:
            # A label that has been written or read meanwhile is the later news.
            for url in (url for url in calls if self.identities.get(url) is before.get(url)):
                error = answers.errors.get(url)
                if (identity := answers.results.get(url)) is not None:
                    self.found(url, identity)
                # A look at a busy disk must not be what takes it out of the quorum.
                elif not (url in self.identities and isinstance(error, Late)):
                    self.lost(url, error or BackendError(NO_LABEL))

    def found(self, url: str, identity: Identity) -> None:
        with self.lock:
            if url in self.by_url:
                self.identities[url] = identity
                self.by_url[url].set_fault("")

    def lost(self, url: str, error: BackendError) -> None:
        with self.lock:
            if url in self.by_url:
                self.identities.pop(url, None)
                self.by_url[url].set_fault(str(error), denied=isinstance(error, Denied))

    def close(self) -> None:
        for place in list(self.by_url.values()):
            place.close()
