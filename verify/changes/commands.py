"""What each command checks, and which change it then asks the driver for."""

import contextlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from functools import partial

from msgspec.structs import replace

from backends import locate
from backends.protocol import StrewfsError
from dispersal.admin import leaving_place, moving, new_place
from dispersal.admin.membership import find_member, require_last_place, silent_successor, url_of
from dispersal.admin.rebalancing import require_all_backends
from dispersal.assembly.volume import Volume
from dispersal.base import keys
from dispersal.base.configuration import Change, Kind, Seat, public_place
from dispersal.base.progress import Progress, no_progress
from dispersal.base.text import native_path
from dispersal.commits.lease import no_quorum
from dispersal.configuring import transitions
from dispersal.local.listed_places import ListedPlaces
from dispersal.members import failure_domains, labelling, space
from dispersal.members.label import Identity
from dispersal.members.member import Member
from verify.changes.driver import Driver
from verify.changes.replacing import may_hold_last_copies


class Commands:
    """Each returns when its change is finished.

    `rate` is noted for a mount that carries on. `as_job` shows the work and holds it to that rate.
    """

    def __init__(
        self,
        volume: Volume,
        listed: ListedPlaces,
        progress: Progress = no_progress,
        rate: int | None = None,
        as_job: Callable[[Progress], AbstractContextManager[Progress]] = contextlib.nullcontext,
    ) -> None:
        self._volume = volume
        self._backend_set = volume.backend_set
        self._listed = listed
        self._progress = progress
        self._rate = rate
        self._as_job = as_job

    def add(self, url: str) -> list[str]:
        """Returns warnings."""
        volume, backend_set = self._volume, self._backend_set
        volume.require_writer().revive()
        for change in volume.configuration.changes:
            if change.kind == "remove" and locate.is_same_place(url_of(volume, change), url):
                self.cancel([change])
                return [f"{url} was being removed, and now stays"]
        with self._driver("add", -1, "an addition") as driver:
            begin = partial(transitions.begin_addition, url=url)
            slot = begin(volume.configuration).next_slot - 1
            if len(backend_set.writable()) < volume.configuration.quorum:
                raise no_quorum(backend_set)
            found = new_place.prepare(backend_set, url, None)
            change = driver.begin(begin, slot)
            self._label(driver, change, url, found.identity)
            driver.finish(change)
        space.measure(backend_set)
        return found.warnings + failure_domains.fatal_ones(backend_set)

    def replace(self, old_name: str, url: str) -> tuple[int, list[str]]:
        """Returns the slot, and warnings."""
        volume, backend_set = self._volume, self._backend_set
        slot = self._slot_meant(old_name, url)
        what = transitions.describe(Change("replace", "copying", slot, place=public_place(url)))
        with self._driver("replace", slot, what) as driver:
            backend_set.roster.probe()
            seat, holder = self._seat(slot), backend_set.by_slot[slot]
            begun = volume.configuration.change_of(slot)
            incoming = [each for each in backend_set.roster.incoming() if each.slot == slot]
            if holder.online and not holder.read_only and locate.is_same_place(holder.url, url):
                begin = partial(transitions.begin_rebuilding, old=seat, bytes_per_s=self._rate)
                change = driver.begin(begin, slot, is_forced=True)
            elif begun and any(locate.is_same_place(each.url, url) for each in incoming):
                resume = partial(transitions.resume, begun=begun, bytes_per_s=self._rate)
                change = driver.begin(resume, slot, is_forced=True)
            else:
                is_resumed = begun and (begun.stage, begun.place) == ("copying", public_place(url))
                is_meant = old_name.startswith("slot:") or silent_successor(backend_set, holder)
                if not (is_meant or is_resumed):
                    require_last_place(volume, holder)
                change = self._begin_replacement(driver, seat, holder, url)
            driver.finish(change)
        return slot, driver.warnings

    def remove(self, name: str) -> tuple[Member, str]:
        """Returns the place, and why it must not simply be erased if there is a reason."""
        volume, rate = self._volume, self._rate
        volume.require_writer()
        for change in volume.configuration.changes:
            if change.stage == "wiping" and self._names(change, name):
                member = Member(url_of(volume, change), None, volume.world, change.slot)
                with self._driver("remove", change.slot, transitions.describe(change)) as driver:
                    if volume.configuration.change_of(change.slot):
                        driver.finish(change)
                return member, driver.caution
        if (member := find_member(volume, name)).slot < 0:
            return member, self._remove_unused(member)
        if not name.startswith("slot:"):
            require_last_place(volume, member)
        seat = self._seat(member.slot)
        begin = partial(transitions.begin_removal, old=seat, bytes_per_s=rate)
        what = transitions.describe(Change("remove", "moving", place=seat.place))
        with self._driver("remove", seat.slot, what) as driver:
            if volume.configuration.seat(seat.slot):
                moving.require_means(volume, begin(volume.configuration), driver.progress)
                driver.finish(driver.begin(begin, seat.slot))
        moving.require_full_redundancy(volume, f"{member.url} has been removed")
        return member, driver.caution

    def reshape(self, k: int, m: int, *, stops_others: bool = False) -> None:
        volume, writer = self._volume, self._volume.require_writer()
        begin = partial(transitions.begin_reshape, k=k, m=m, bytes_per_s=self._rate)
        what = f"the reshape to {begin(volume.configuration).layout}"
        with self._driver("reshape", -1, what, stops_others) as driver, writer.upkeep_lock:
            moving.require_means(volume, begin(volume.configuration), driver.progress)
            # The new k backends must be able to show the head.
            writer.commit()
            driver.finish(driver.begin(begin, "reshape"))
        moving.require_full_redundancy(
            volume, f"all data is now coded as {volume.configuration.layout}"
        )

    def rebalance(self) -> int:
        """Returns the bytes of data that were moved."""
        with self._driver("rebalance", -1, "a rebalance") as driver:
            require_all_backends(self._volume)
            begin = partial(transitions.begin_rebalance, bytes_per_s=self._rate)
            change = driver.begin(begin, "rebalance")
            try:
                driver.finish(change)
            except StrewfsError:
                # Nothing depends on it, so one that cannot be done is not left to be tried again.
                with contextlib.suppress(StrewfsError):
                    driver.give_up(change)
                raise
        return driver.moved_bytes

    def change_passphrase(self, passphrase: bytes) -> list[Member]:
        """Returns the places that still hold the key under the old passphrase."""
        volume, backend_set = self._volume, self._backend_set
        if not backend_set.master:
            raise StrewfsError("only a volume created with --secrecy key has a passphrase")
        wrapped = keys.wrap(backend_set.master, passphrase, volume.world.random)
        volume.reconfigure(lambda present: replace(present, wrapped_key=wrapped))
        behind = [member for member in backend_set.members if member.fault or member.label_fault]
        labels = backend_set.roster.labels()
        return behind + [place for place in backend_set.roster.strangers if place.url in labels]

    def changes_about(self, name: str | None) -> list[Change]:
        """All that are under way, or the one in which that backend comes or goes."""
        changes = self._volume.configuration.changes
        if name is None or not changes:
            return list(changes)
        if found := [change for change in changes if self._names(change, name)]:
            return found
        slot = find_member(self._volume, name).slot
        return [change for change in changes if 0 <= change.slot == slot]

    def cancel(self, changes: list[Change]) -> list[str]:
        """Stops whoever is at work on them here, and returns warnings. A reshape is coded back."""
        warnings = []
        for change in changes:
            transitions.give_up(self._volume.configuration, change)
        for change in sorted(changes, key=lambda change: change.kind == "reshape"):
            if change.kind == "reshape":
                self.reshape(*change.earlier, stops_others=True)
                continue
            what = f"giving up {transitions.describe(change)}"
            with self._driver(change.kind, change.slot, what, True) as driver:
                driver.give_up(change)
            warnings += driver.warnings
        return warnings

    @contextlib.contextmanager
    def _driver(
        self, kind: Kind, slot: int, what: str, stops_others: bool = False
    ) -> Iterator[Driver]:
        locks = self._volume.change_locks
        held = locks.held(kind, slot, what, self._progress, stops_others=stops_others)
        with held as watched, self._as_job(watched) as progress:
            yield Driver(self._volume, self._listed, progress)

    def _begin_replacement(self, driver: Driver, seat: Seat, holder: Member, url: str) -> Change:
        volume = self._volume
        if volume.configuration.single_provider and not holder.online:
            raise StrewfsError(
                f"{holder.url} is the only backend, so its successor can be filled from nowhere "
                f"else, and it cannot be read: {holder.fault}. Nothing was changed; bring it back"
            )
        try:
            found = new_place.prepare(volume.backend_set, url, holder)
        except new_place.Unusable as error:
            if not volume.configuration.change_of(seat.slot):
                raise
            raise StrewfsError(
                f"{error}. Name another place, or give the replacement up with `strewfs cancel`"
            ) from None
        new_place.require_room(volume, url, seat.slot)
        driver.warnings += found.warnings
        if (
            len(self._backend_set.members) - len(self._backend_set.online())
            >= volume.configuration.quorum
        ):
            driver.warnings.append(
                "enough backends are away to have been written to without these. If they were, "
                "they count as another branch when they come back; then keep them, as they have "
                "the later files"
            )
        begin = partial(
            transitions.begin_replacement,
            old=seat,
            url=url,
            is_used=found.has_objects,
            bytes_per_s=self._rate,
        )
        change = driver.begin(begin, seat.slot, is_forced=True)
        self._label(driver, change, url, found.identity, before=holder.url)
        return change

    def _label(
        self, driver: Driver, change: Change, url: str, seen: Identity | None, before: str = ""
    ) -> None:
        try:
            # Listed before it counts, so that no kill leaves a member that the volume file lacks.
            self._listed.add(url, before=before)
            labelling.label_new_place(self._backend_set, url, change, seen)
        except StrewfsError:
            with contextlib.suppress(StrewfsError):
                driver.give_up(change)
            raise

    def _remove_unused(self, place: Member) -> str:
        volume = self._volume
        if begun := [c for c in self.changes_about(place.url) if c.stage == "copying"]:
            if warnings := self.cancel(begun):
                raise StrewfsError(f"that change has been given up, but {warnings[0]}")
            return ""
        self._backend_set.roster.probe()
        leaving_place.require_unused(volume, place)
        if may_hold_last_copies(volume, place.url, self._progress):
            raise StrewfsError(
                f"{place.url} may hold the last copies of some fragments. Nothing was changed; "
                "first run `strewfs verify --level full --repair`, and follow `strewfs status`"
            )
        caution = leaving_place.why_not_erase(volume, place.url, -1)
        leaving_place.let_go(volume, place.url, self._listed)
        return caution

    def _slot_meant(self, old_name: str, url: str) -> int:
        """Also once the volume file has let go of OLD."""
        volume, members = self._volume, self._backend_set.members
        taken = next((each for each in members if locate.is_same_place(each.url, url)), None)
        if taken and locate.is_same_place(native_path(self._seat(taken.slot).replaces), old_name):
            return taken.slot
        try:
            old = find_member(volume, old_name)
        except StrewfsError as error:
            hint = ". The backend that leaves comes first: OLD NEW" if taken else ""
            raise StrewfsError(f"{error}{hint}") from None
        if old.slot >= 0:
            return old.slot
        for member in members:
            if silent_successor(self._backend_set, member) is old:
                return member.slot
        found = self._backend_set.roster.identity_at(old.url)
        slot = found.slot if found and found.volume == self._backend_set.volume else -1
        if (holder := self._backend_set.by_slot.get(slot)) is None:
            raise StrewfsError(f"{old.url} holds no slot of this volume; name it as slot:N")
        if holder is not taken and not locate.is_same_place(old.url, url):
            raise StrewfsError(
                f"slot {slot} is held by {holder.url} and not by {old.url}; name that one as OLD"
            )
        return slot

    def _names(self, change: Change, name: str) -> bool:
        if change.slot < 0 or name.startswith("slot:"):
            return name == f"slot:{change.slot}"
        return locate.is_same_place(url_of(self._volume, change), name)

    def _seat(self, slot: int) -> Seat:
        if (seat := self._volume.configuration.seat(slot)) is None:
            raise StrewfsError(f"slot {slot} has just been removed; see: strewfs status")
        return seat
