"""Which place holds which slot. Backends are recognised by label, never by path or position."""

import logging
import threading
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

from backends.protocol import Backend, BackendError, Full, StrewfsError
from dispersal.base import keys
from dispersal.base.envelope import TooNew
from dispersal.base.settings import Settings, public_place
from dispersal.base.world import World
from dispersal.members.label import Identity, Label, identify, write_label
from dispersal.members.member import DEADLINE_S, Answers, Late, Member, gather

T = TypeVar("T")

log = logging.getLogger(__name__)

_NO_LABEL = "has no label (is the disk mounted?)"
_IDENTIFY_DEADLINE_S = 20.0


class TooFewBackends(StrewfsError):
    pass


class BackendSet:
    """Reads the labels at `urls`. With `volume` None, takes the volume that they belong to."""

    def __init__(self, urls: Sequence[str], volume: bytes | None, world: World) -> None:
        self._world = world
        self._lock = threading.RLock()
        self._places = [Member(url, world.open_backend(url), world) for url in urls]
        self._identities: dict[Member, Identity] = {}
        self.by_slot: dict[int, Member] = {}
        self.master = b""
        try:
            self._identify(self._places, enough=len(urls) // 2 + 1)
            self.volume = volume or self._only_volume()
            self.adopt(self._label_settings()[0])
        except BaseException:
            self.close()
            raise

    @property
    def members(self) -> list[Member]:
        return list(self.by_slot.values())

    @property
    def strangers(self) -> list[Member]:
        """Places in the volume file that hold no slot."""
        return [place for place in self._places if place not in self.by_slot.values()]

    @property
    def urls(self) -> list[str]:
        return [member.url for member in self.members if member.backend is not None]

    @property
    def labels_lag(self) -> bool:
        """A change of settings was committed and did not reach every label."""
        labels = [i.label for m in self.online() if (i := self._identities.get(m)) and i.label]
        return any(label.settings.generation < self.settings.generation for label in labels)

    def online(self) -> list[Member]:
        return [member for member in self.by_slot.values() if member.online]

    def writable(self) -> list[Member]:
        return [member for member in self.by_slot.values() if member.writable]

    def unlock(self, passphrase: Callable[[], bytes]) -> None:
        if self.settings.layout.secrecy != "key":
            return
        phrase = passphrase()
        for settings in self._label_settings():
            if settings.wrapped_key and (master := keys.unwrap(settings.wrapped_key, phrase)):
                self.master = master
                if authentic := self._label_settings():
                    self.adopt(authentic[0])
                    return
        raise keys.WrongPassphrase(
            "wrong passphrase for this volume; check --key-file or STREWFS_KEY_FILE"
        )

    def adopt(self, settings: Settings) -> None:
        """SlotRecord the known places according to `settings`."""
        with self._lock:
            self.settings = settings
            by_slot: dict[int, Member] = {}
            for place in sorted(self._places, key=self._precedence):
                if (identity := self._identities.get(place)) is not None:
                    place.set_fault(self._objection(identity, by_slot))
                    if place.online:
                        by_slot[identity.slot] = place
                        place.label_fault = self._label_fault(identity)
            spare = [place for place in self._places if place not in by_slot.values()]
            self._name_empty_slots(by_slot, spare)
            for slot, member in by_slot.items():
                member.slot = slot
            self.by_slot = {slot: by_slot[slot] for slot in settings.slots}

    def probe(self, members: Iterable[Member] | None = None) -> None:
        """Read labels again: by default of the places that are offline."""
        if members is None:
            members = [place for place in self._places if place.fault]
        asked = [m for m in members if m.backend is not None and not m.lagging]
        if asked:
            before = set(self.online())
            self._identify(asked, enough=1)
            with self._lock:
                self.adopt(self.settings)
            for member in set(self.online()) - before:
                log.info("backend %s is online", member.url)
                # It may be an old copy that lacks our lease, so the writer must admit it anew.
                member.write_fault = member.write_fault or "has just come back"

    def add_place(self, url: str, label: Label, in_place_of: Member | None = None) -> Member:
        """Label a place and take it in. It is a member if the settings have its slot."""
        place = Member(url, self._world.open_backend(url), self._world)
        place.call(lambda backend: write_label(backend, label)).result(DEADLINE_S)
        place.write_fault = "has just been added"
        with self._lock:
            self._places = [p for p in self._places if p is not in_place_of and p.url != url]
            self._places.append(place)
            self._identities[place] = Identity(self.volume, label.slot, label)
            self.adopt(self.settings)
        return place

    def forget(self, place: Member) -> None:
        """Stop looking at a place that holds no slot."""
        with self._lock:
            self._places = [other for other in self._places if other is not place]

    def heal_labels(self) -> list[Member]:
        """Write the current label wherever it is damaged or out of date; returns where."""
        settings, healed = self.settings, []
        for member in self.online():
            if member.label_fault:
                label = Label.of(member.slot, settings, self.master)
                if self.ask([member], lambda b, label=label: write_label(b, label), 1).results:  # type: ignore[misc]
                    self._identities[member] = Identity(self.volume, member.slot, label)
                    member.label_fault = ""
                    healed.append(member)
        return healed

    def ask(
        self,
        members: Iterable[Member],
        work: Callable[[Backend], T],
        enough: int | None = None,
        deadline_s: float = DEADLINE_S,
    ) -> Answers[Member, T]:
        calls = {member: (member, member.call(work)) for member in members}
        return gather(calls, enough or self.settings.backends_needed, deadline_s=deadline_s)

    def failed(self, member: Member, error: BackendError) -> None:
        """`member` could not be asked, and stays offline until a probe finds its label."""
        with self._lock:
            self._identities.pop(member, None)
            member.set_fault(str(error))

    def write_failed(self, member: Member, error: BackendError) -> None:
        if not member.write_fault:
            log.warning("backend %s takes no writes: %s", member.url, error)
        member.write_fault, member.is_full = str(error), isinstance(error, Full)

    def require_readable(self) -> None:
        needed, online = self.settings.backends_needed, len(self.online())
        if online < needed:
            raise TooFewBackends(
                f"{needed} of the {len(self.by_slot)} backends are needed to read this volume, "
                f"and {online} can be read. Missing: {self.describe_faults()}. "
                "Bring them back, or name their new places with: strewfs attach"
            )

    def describe_faults(self) -> str:
        return "; ".join(
            f"{member.url} (slot {member.slot}): {member.fault or member.write_fault}"
            for member in self.members
            if not member.writable
        )

    def close(self) -> None:
        for place in self._places:
            place.close()

    def _identify(self, places: Sequence[Member], enough: int) -> None:
        calls = {place: (place, place.call(identify)) for place in places}
        answers = gather(calls, enough, grace_s=1.5, deadline_s=_IDENTIFY_DEADLINE_S)
        with self._lock:
            for place in places:
                if (identity := answers.results.get(place)) is not None:
                    self._identities[place] = identity
                # A look at a busy disk must not be what takes it out of the quorum.
                elif not (place.online and isinstance(answers.errors.get(place), Late)):
                    self.failed(place, answers.errors.get(place) or BackendError(_NO_LABEL))

    def _only_volume(self) -> bytes:
        owners = {identity.volume: place.url for place, identity in self._identities.items()}
        if len(owners) > 1:
            first, second, *_ = owners.values()
            raise StrewfsError(f"{first} and {second} belong to different volumes; name only one's")
        return next(iter(owners), b"")

    def _label_settings(self) -> list[Settings]:
        """What the labels say, the most widely held first, so that no one backend decides."""
        ours = {p: i for p, i in self._identities.items() if i.volume == self.volume}
        labels = [identity.label for identity in ours.values() if identity.label]
        too_new = [place for place, identity in ours.items() if identity.too_new]
        # A single one among others is only set aside, or any backend could stop the volume.
        if len(too_new) >= (2 if len(labels) > 1 else 1):
            raise TooNew(f"backend {too_new[0].url}: its {ours[too_new[0]].fault}")
        if self.master:
            labels = [label for label in labels if label.is_authentic(self.master)]
        elif not labels:
            faults = "; ".join(f"{place.url}: {self._why_not(place)}" for place in self._places)
            raise TooFewBackends(f"no backend has this volume's label. {faults}")
        votes = Counter(label.settings for label in labels)
        return sorted(votes, key=lambda each: (votes[each], each.generation), reverse=True)

    def _precedence(self, place: Member) -> tuple[bool, bool]:
        """Of two places that claim a slot: the one that holds it now, or else where it was last."""
        identity = self._identities.get(place)
        claim = identity and (identity.slot, public_place(place.url))
        return bool(place.fault), all(
            (s.slot, s.place) != claim for s in self.settings.slot_records
        )

    def _why_not(self, place: Member) -> str:
        if (identity := self._identities.get(place)) is None:
            return place.fault
        return identity.fault or "belongs to another volume"

    def _objection(self, identity: Identity, by_slot: dict[int, Member]) -> str:
        if identity.volume != self.volume:
            return f"belongs to another volume ({identity.volume.hex()})"
        if identity.too_new:
            return identity.fault
        if identity.slot not in self.settings.slots:
            return "is not a member of this volume (any more)"
        if identity.slot in by_slot:
            return f"is a second copy of {by_slot[identity.slot].url}"
        return ""

    def _label_fault(self, identity: Identity) -> str:
        if identity.label is None:
            return identity.fault
        if identity.label.settings.generation > self.settings.generation:
            return ""
        current = Label.of(identity.slot, self.settings, self.master)
        return "" if identity.label == current else "label is out of date"

    def _name_empty_slots(self, by_slot: dict[int, Member], spare: list[Member]) -> None:
        """Give each empty slot an offline place to be known by. This decides nothing but names."""
        empty = [record for record in self.settings.slot_records if record.slot not in by_slot]
        for record in empty:
            for place in spare:
                if place.slot == record.slot or public_place(place.url) == record.place:
                    by_slot[record.slot] = place
                    spare.remove(place)
                    break
        spare = [place for place in spare if place not in self._identities]
        for record in empty:
            if record.slot not in by_slot:
                by_slot[record.slot] = (
                    spare.pop(0) if spare else Member(record.place, None, self._world)
                )
