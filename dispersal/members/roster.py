"""The configuration that a process goes by, and the member in each of its slots.

Backends are recognised by label, never by path or position.
"""

import logging
from collections.abc import Callable, Iterable, Sequence

from backends.protocol import BackendError, Denied, StrewfsError
from dispersal.base.configuration import Configuration, Seat
from dispersal.base.envelope import TooNew
from dispersal.base.signing import SigningKey
from dispersal.base.text import native_path
from dispersal.base.world import World
from dispersal.configuring import earlier_formats
from dispersal.members import seating
from dispersal.members.choosing import Testimony, only_volume, standing_of
from dispersal.members.label import AnyLabel, Identity, identify_with_commits
from dispersal.members.member import Member
from dispersal.members.places import NO_LABEL, Places
from dispersal.members.read_only import ReadOnly
from dispersal.members.seating import NOT_AUTHENTIC, Seating, Standing
from dispersal.members.trust import NotAuthentic, Trust

log = logging.getLogger(__name__)

MEND_ACCESS = "Nothing is lost: put the permissions, owners or credentials right, and try again"
JUST_BACK = "has just come back"


class TooFewBackends(StrewfsError):
    pass


class Roster:
    def __init__(
        self, urls: Sequence[str], volume: bytes | None, world: World, public_key: bytes
    ) -> None:
        self._world = world
        self.places = Places(urls, world, self._failed_late)
        self.by_slot: dict[int, Member] = {}
        self.seating = Seating()
        # A writer goes by no configuration but its own, and the one that it is just settling.
        self.is_pinned = False
        self.settling: Configuration | None = None
        self._stored: earlier_formats.Settings | None = None
        try:
            self.places.look(urls, enough=len(urls) // 2 + 1)
            self.trust = Trust(volume or only_volume(self.places.identities), public_key)
            self._require_labels()
            if self.trust.knows_key:
                self.trust.public_key = next(iter(self.labels().values())).public_key
            self._choose_afresh()
        except BaseException:
            self.places.close()
            raise

    @property
    def strangers(self) -> list[Member]:
        """Places in the volume file that hold no slot."""
        urls = {member.url for member in self.by_slot.values() if member.backend is not None}
        return [place for url, place in list(self.places.by_url.items()) if url not in urls]

    @property
    def is_overtaken(self) -> bool:
        """Of a writer: some member has the label of a later one."""
        return any(m.read_only is ReadOnly.OVERTAKEN for m in list(self.by_slot.values()))

    def incoming(self) -> list[Member]:
        """The places that are labelled for a change under way, each tied to its future slot."""
        begun = {
            (c.slot, c.incarnation) for c in self.configuration.changes if c.stage == "copying"
        }
        with self.places.lock:
            found = {
                (each.slot, each.incarnation or 0): self.places.by_url[url]
                for url, each in reversed(self.places.identities.items())
                if self.standing_of(each) in (Standing.CURRENT, Standing.BEHIND)
            }
        return [
            place.in_slot(self.trust.volume, *key) for key, place in found.items() if key in begun
        ]

    def identity_at(self, url: str) -> Identity | None:
        """What the place said when it was last asked, whether or not that is true."""
        return self.places.identities.get(url)

    def labels(self) -> dict[str, AnyLabel]:
        """Those that are believed."""
        return self._testimony().labels()

    def standing_at(self, url: str) -> Standing:
        identity = self.identity_at(url)
        return self.standing_of(identity) if identity else Standing.UNPROVEN

    def standing_of(self, identity: Identity) -> Standing:
        standing = standing_of(identity, self.trust, self.configuration)
        if standing is not Standing.AHEAD:
            return standing
        if identity.label and identity.label.configuration == self.settling:
            return Standing.CURRENT
        # A follower would have gone on to it, had the other disks let it.
        return standing if self.is_pinned else Standing.APART

    def unlock(self, passphrase: Callable[[], bytes]) -> None:
        if self.configuration.layout.secrecy == "key":
            self.trust.unlock(self.labels(), passphrase())
            self._choose_afresh()

    def take_key(self, key: SigningKey) -> bool:
        """`key` is the catalog's. False if the labels are signed with another."""
        trust = self.trust
        if not trust.knows_key and any(
            trust.is_signed(x, key.public) for x in self.labels().values()
        ):
            trust.public_key = key.public
            self._choose_afresh()
        is_right = (trust.public_key or self.configuration.public_key) in (b"", key.public)
        trust.key = key if is_right else None
        return is_right

    def heed(self, stored_settings: bytes) -> None:
        """Of a catalog, whose word overruled the labels in earlier formats."""
        self._stored = earlier_formats.parse_settings(stored_settings)
        self._follow()

    def probe(self, urls: Iterable[str] | None = None) -> None:
        """Read the labels at `urls` again, or everywhere."""
        asked = list(self.places.by_url if urls is None else urls)
        before = {member.url: member.slot for member in self.by_slot.values() if member.online}
        self.places.look(asked)
        found = [(url, each.slot) for url in asked if (each := self.identity_at(url))]
        if any(slot in before.values() and before.get(url) != slot for url, slot in found):
            # Disks have traded places, perhaps with some that we have not touched since.
            self.places.look(url for url in before if url not in asked)
        self._follow()

    def forget(self, url: str) -> None:
        self.places.drop(url)
        self.adopt()

    def failed(self, member: Member, error: BackendError) -> None:
        with self.places.lock:
            if self.by_slot.get(member.slot) is member:
                self.places.lost(member.url, error)
            member.set_fault(str(error), denied=isinstance(error, Denied))

    def adopt(self, configuration: Configuration | None = None) -> None:
        """Give each slot, by default of the present configuration, to the place that holds it."""
        with self.places.lock:
            self.configuration: Configuration = configuration or self.configuration
            present = self.configuration
            places, identities = self.places.by_url, self.places.identities
            standings = {url: self.standing_of(each) for url, each in identities.items()}
            holders = {slot: member.url for slot, member in self.by_slot.items() if member.online}
            self.seating = found = seating.assign(
                identities, standings, holders, present, [*places]
            )
            for url, objection in found.objections.items():
                places[url].set_fault(objection)
            taken = {url for url, _ in found.seated.values()} | found.standbys.keys()
            names = seating.name_empty_slots(
                [slot for slot in present.slots if slot not in found.seated],
                [url for url in places if url not in taken],
                {
                    slot: member.url
                    for slot, member in self.by_slot.items()
                    if (slot, member.incarnation) in present.holders
                },
                places.keys() - identities.keys(),
                present,
            )
            by_slot = {
                seat.slot: self._seat(seat, *found.seated[seat.slot], standings)
                if seat.slot in found.seated
                else self._vacancy(seat, names.get(seat.slot))
                for seat in present.seats
            }
            for member in set(self.by_slot.values()) - set(by_slot.values()):
                member.stop_writes("no longer holds this slot")
            self.by_slot = by_slot

    def _testimony(self) -> Testimony:
        with self.places.lock:
            return Testimony(dict(self.places.identities), self.trust, len(self.places.by_url))

    def _choose_afresh(self) -> None:
        """With more keys than before, so that what was believed until now counts for nothing."""
        self._look_closer()
        self._require_labels()
        self.adopt(self._testimony().choose(self._stored))

    def _follow(self) -> None:
        self._look_closer()
        # Under the lock, or a step that is made meanwhile would be undone.
        with self.places.lock:
            present = self.configuration
            self.adopt(
                present if self.is_pinned else self._testimony().follow(present, self._stored)
            )

    def _look_closer(self) -> None:
        """A disk whose label is behind another's may have gone on by itself."""
        testimony = self._testimony()
        held = {url: label.configuration for url, label in testimony.labels().items()}
        tips = {each.digest: each for each in held.values()}
        self.places.look(
            [
                url
                for url, own in held.items()
                if testimony.identities[url].acknowledged is None
                and any(d != own.digest and tip.descends_from(own) for d, tip in tips.items())
            ],
            how=identify_with_commits,
        )

    def _seat(
        self, seat: Seat, url: str, why: ReadOnly | None, standings: dict[str, Standing]
    ) -> Member:
        known = self.by_slot.get(seat.slot)
        was_online = bool(known and known.online and known.url == url)
        member = self._tied(seat, url, why)
        if why:
            member.stop_writes(why)
        elif self.by_slot and not was_online:
            log.info("backend %s is online", url)
            # It may be an old copy that lacks our lease, so the writer must admit it anew.
            member.stop_writes(member.write_fault or JUST_BACK)
        elif self.is_pinned and standings[url] is Standing.BEHIND and member.writable:
            member.stop_writes(JUST_BACK)
        member.set_fault("")
        identity = self.places.identities[url]
        member.label_fault = seating.label_fault(url, identity, standings[url], self.configuration)
        return member

    def _vacancy(self, seat: Seat, url: str | None) -> Member:
        if url is None:
            member, name = self.by_slot.get(seat.slot), native_path(seat.place)
            is_same = member and member.backend is None and member.url == name
            return member if member and is_same else Member(name, None, self._world, seat.slot)
        member, place = self._tied(seat, url, None), self.places.by_url[url]
        member.set_fault(place.fault or NO_LABEL, denied=place.is_denied)
        return member

    def _tied(self, seat: Seat, url: str, why: ReadOnly | None) -> Member:
        member, tie = self.by_slot.get(seat.slot), (url, seat.incarnation, why)
        if member and member.backend and (member.url, member.incarnation, member.read_only) == tie:
            return member
        return self.places.by_url[url].in_slot(self.trust.volume, seat.slot, seat.incarnation, why)

    def _failed_late(self, url: str, error: BackendError) -> None:
        for member in list(self.by_slot.values()):
            if member.online and member.url == url:
                self.failed(member, error)

    def _require_labels(self) -> None:
        ours = {u: i for u, i in self.places.identities.items() if i.volume == self.trust.volume}
        labels = [identity.label for identity in ours.values() if identity.label]
        too_new = [url for url, identity in ours.items() if identity.too_new]
        # A single one among others is only set aside, or any backend could stop the volume.
        if len(too_new) >= (2 if len(labels) > 1 else 1):
            raise TooNew(f"backend {too_new[0]}: its {ours[too_new[0]].fault}")
        if self.labels():
            return
        faults = "; ".join(f"{url}: {self._why_not(url)}" for url in self.places.by_url)
        if labels:
            raise NotAuthentic(
                "no label is signed with this volume's key, so the backends that answer have been "
                f"tampered with, or are older than the key. Bring the others back. {faults}"
            )
        denied = any(place.is_denied for place in self.places.by_url.values())
        raise TooFewBackends(
            f"no backend has this volume's label. {faults}" + (f". {MEND_ACCESS}" if denied else "")
        )

    def _why_not(self, url: str) -> str:
        if (identity := self.identity_at(url)) is None:
            return self.places.by_url[url].fault
        ours = identity.volume == self.trust.volume
        return identity.fault or (NOT_AUTHENTIC if ours else "belongs to another volume")
