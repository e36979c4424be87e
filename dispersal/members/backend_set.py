"""A volume's backends. They are recognised by label, never by path or position."""

import dataclasses
import logging
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import TypeVar

from backends.locate import is_directory
from backends.protocol import Backend, BackendError, Denied, StrewfsError, WrongBackend
from backends.safeguard import safeguard
from dispersal.base import keys
from dispersal.base.envelope import TooNew
from dispersal.base.settings import Settings
from dispersal.base.signing import SigningKey
from dispersal.base.text import native_path
from dispersal.base.world import World
from dispersal.members import seating, trust
from dispersal.members.label import Arrival, Identity, Label, identify, label_prefix, write_label
from dispersal.members.member import DEADLINE_S, Answers, Late, Member, gather
from dispersal.members.read_only import read_only
from dispersal.members.trust import Anchor, LabelForm, NotAuthentic

T = TypeVar("T")

log = logging.getLogger(__name__)

NOT_AUTHENTIC = "label is not authentic"
_NO_LABEL = "has no label (is the disk mounted?)"
_IDENTIFY_DEADLINE_S = 30.0
MEND_ACCESS = "Nothing is lost: put the permissions, owners or credentials right, and try again"


class TooFewBackends(StrewfsError):
    pass


class BackendSet:
    """Reads the labels at `urls`. With `volume` None, takes the volume that they belong to."""

    def __init__(
        self, urls: Sequence[str], volume: bytes | None, world: World, public_key: bytes = b""
    ) -> None:
        self.world = world
        # Guards all below. Never held while a backend is asked.
        self._lock = world.lock()
        self._places = {url: self._open_place(url) for url in urls}
        self._identities: dict[str, Identity] = {}
        # What each member's backend is tied to: a label's prefix, or why it is only read.
        self._ties: dict[Member, str] = {}
        self.by_slot: dict[int, Member] = {}
        self.master = b""
        self.form = LabelForm()
        try:
            self._identify(urls, enough=len(urls) // 2 + 1)
            self.volume = volume or self._only_volume()
            self.anchor = Anchor(self.volume, public_key)
            self.adopt(self._label_settings()[0])
            if self.anchor.knows_key:
                self.anchor = Anchor(self.volume, next(iter(self._believed().values())).public_key)
                self._require_one_history()
        except BaseException:
            self.close()
            raise

    @property
    def members(self) -> list[Member]:
        return list(self.by_slot.values())

    @property
    def strangers(self) -> list[Member]:
        """Places in the volume file that hold no slot."""
        urls = set(self.urls)
        return [place for url, place in list(self._places.items()) if url not in urls]

    @property
    def urls(self) -> list[str]:
        return [member.url for member in self.members if member.backend is not None]

    @property
    def is_on_disks(self) -> bool:
        return all(map(is_directory, self.urls))

    @property
    def labels_lag(self) -> bool:
        """A change was made that did not reach every label."""
        return any(m.label_fault and self.label_at(m.url) for m in self.online())

    @property
    def newest_generation(self) -> int:
        """Above that of the settings only once a loss has undone a change of them."""
        return max(settings.generation for settings in self._known_settings())

    @property
    def first_unused_slot(self) -> int:
        """A place whose addition was undone still has that slot in its label."""
        return max(settings.next_slot for settings in self._known_settings())

    @property
    def can_write_labels(self) -> bool:
        return self.form.key is not None or not self.anchor.knows_key

    def online(self) -> list[Member]:
        return [member for member in self.by_slot.values() if member.online]

    def writable(self) -> list[Member]:
        return [member for member in self.by_slot.values() if member.writable]

    def identity_at(self, url: str) -> Identity | None:
        """What the place said when it was last asked, whether or not that is true."""
        return self._identities.get(url)

    def label_at(self, url: str) -> Label | None:
        identity = self._identities.get(url)
        return identity.label if identity and identity.volume == self.volume else None

    def arrival_at(self, url: str) -> Arrival | None:
        label = self.label_at(url)
        return label.arrival if label else None

    def is_replaced(self, member: Member) -> bool:
        return self._ties.get(member) == seating.REPLACED

    @safeguard("fresh-disk-no-witness")
    def is_witness(self, member: Member, term: int) -> bool:
        """Whether it would hold a commit of `term`, if its slot had ever been given one."""
        arrival = self.arrival_at(member.url)
        return not self.is_replaced(member) and (arrival is None or arrival.blind_through < term)

    def unlock(self, passphrase: Callable[[], bytes]) -> None:
        if self.settings.layout.secrecy != "key":
            return
        phrase = passphrase()
        for settings in self._label_settings():
            if settings.wrapped_key and (master := keys.unwrap(settings.wrapped_key, phrase)):
                self.master = master
                if self._believed():
                    self.adopt(self._label_settings()[0])
                    return
                self.master = b""
        raise keys.WrongPassphrase(
            "wrong passphrase for this volume; check --key-file or STREWFS_KEY_FILE"
        )

    def use_master(self, master: bytes) -> None:
        self.master = master

    def take_key(self, key: SigningKey) -> bool:
        """`key` is the catalog's. False if the labels are signed with another."""
        with self._lock:
            anchor = Anchor(self.volume, key.public)
            if not any(map(anchor.vouches_for, self._believed().values())):
                return not self.anchor.knows_key
            self.anchor, self.form = anchor, dataclasses.replace(self.form, key=key)
            self.adopt(self.settings)
            return True

    def sign_from(self, term: int, key: SigningKey) -> None:
        """Labels that are not signed count as out of date from now on."""
        with self._lock:
            self.anchor = Anchor(self.volume, key.public)
            self.set_form(dataclasses.replace(self.form, key=key, signed_since=term))

    def set_form(self, form: LabelForm) -> None:
        """Labels that differ from it count as out of date from now on."""
        with self._lock:
            self.form = form
            self.adopt(self.settings)

    def adopt(self, settings: Settings) -> None:
        """Give each slot of `settings` to the place that holds it."""
        with self._lock:
            self.settings = settings
            believed = self._believed()
            self._learn_form(list(believed.values()))
            holders = {member.slot: member.url for member in self.online()}
            assigned, objections = seating.assign(
                self._identities, set(believed), holders, settings, self.form, list(self._places)
            )
            for url, objection in objections.items():
                self._places[url].set_fault(objection)
            taken = {each.url for each in assigned.values()}
            names = seating.name_empty_slots(
                [slot for slot in settings.slots if slot not in assigned],
                [url for url in self._places if url not in taken and not self._is_incoming(url)],
                {slot: member.url for slot, member in self.by_slot.items()},
                self._places.keys() - self._identities.keys(),
                settings,
            )
            by_slot = {
                record.slot: self._seat(record.slot, assigned[record.slot])
                if record.slot in assigned
                else self._vacancy(record.slot, names.get(record.slot), record.place)
                for record in settings.slot_records
            }
            for member in set(self.by_slot.values()) - set(by_slot.values()):
                del self._ties[member]
                member.stop_writes("no longer holds this slot")
            self.by_slot = by_slot

    def probe(self, members: Iterable[Member] | None = None) -> None:
        """Read labels again: by default of the places that are offline or take no writes."""
        if members is None:
            members = [member for member in self.members if not member.writable] + self.strangers
        asked = [m.url for m in members if m.backend is not None and not m.lagging]
        if not (asked := [url for url in asked if url in self._places]):
            return
        before = {member.url: member.slot for member in self.online()}
        self._identify(asked, enough=1)
        found = [(url, i.slot) for url in asked if (i := self._identities.get(url))]
        if any(slot in before.values() and before.get(url) != slot for url, slot in found):
            # Disks have traded places, perhaps with some that we have not touched since.
            self._identify(
                [m.url for m in self.online() if m.url not in asked and not m.lagging], 1
            )
        # Read under the lock, or a change that is made meanwhile would be undone.
        with self._lock:
            self.adopt(self.settings)

    def look_also_at(self, url: str) -> None:
        """Its label decides whether it serves a slot."""
        with self._lock:
            if url in self._places:
                return
            place = self._places[url] = self._open_place(url)
        self.probe([place])

    def add_place(self, url: str, label: Label) -> Member:
        """Label a place that the caller has found free, and take it in.

        Returns it in the label's slot, whether or not the settings give it that yet.
        """
        place = self._places.get(url) or self._open_place(url)
        answers = self.ask([place], partial(_claim_place, label), 1)
        for error in answers.errors.values():
            raise StrewfsError(f"cannot label {url}: {error}")
        with self._lock:
            self._places[url], self._identities[url] = place, Identity.of(label)
            self.adopt(self.settings)
        holder = self.by_slot.get(label.slot)
        if holder is not None and holder.url == url and holder.online:
            return holder
        assert place.backend is not None
        member = place.in_slot(label.slot, place.backend.bound_to(label.name[:-6]))
        member.set_fault("")
        return member

    def as_source(self, url: str, slot: int) -> Member:
        """A place that has lost its slot, to read from."""
        place = self._places[url]
        assert place.backend is not None
        member = place.in_slot(slot, read_only(place.backend, seating.REPLACED))
        member.set_fault("")
        return member

    @safeguard("replaced-disks-read")
    def predecessors(self) -> list[Member]:
        """Replaced places that may hold what their successor was never given. The latest first."""
        found = []
        with self._lock:
            for place in self.strangers:
                identity = self._identities.get(place.url)
                if identity is None or identity.volume != self.volume or place.lagging:
                    continue
                slot, incarnation = identity.slot, identity.incarnation or 0
                if slot in self.by_slot and incarnation < self.form.incarnation(slot):
                    holder = self.by_slot[slot]
                    arrival = self.arrival_at(holder.url)
                    if not (arrival and arrival.is_whole) or self.is_replaced(holder):
                        found.append((incarnation, self.as_source(place.url, slot)))
        return [member for _, member in sorted(found, key=lambda each: -each[0])]

    def place_of(self, member: Member) -> Member:
        """Tied to no slot, for the few who look at the label themselves."""
        return self._places.get(member.url, member)

    def forget(self, place: Member) -> None:
        """Stop looking at a place that holds no slot."""
        with self._lock:
            self._places.pop(place.url, None)
            self._identities.pop(place.url, None)
            self.adopt(self.settings)

    def current_label(self, member: Member) -> Label:
        return self.form.label(member.slot, self.settings, self.master, self.arrival_at(member.url))

    def heal_labels(self, *, only_missing: bool = False) -> list[Member]:
        """Write the current label wherever it is damaged or out of date; returns where."""
        calls = {}
        # A label that is not signed can still give a place its name back.
        only_missing = only_missing or not self.can_write_labels
        for member in self.online():
            is_missing = self._ties.get(member) == seating.UNLABELLED
            if member.label_fault and not member.lagging and (is_missing or not only_missing):
                label, place = self.current_label(member), self.place_of(member)
                calls[member, label] = (place, place.call(partial(_heal_label, label)))
        healed = gather(calls, max(1, len(calls) // 2)).results
        with self._lock:
            for member, label in healed:
                self._identities[member.url] = Identity.of(label)
            self.adopt(self.settings)
        return [member for member, _ in healed]

    def make_witnesses(self, term: int) -> None:
        """Fresh places that the writer of `term` has claimed get all its commits, or none."""
        for member in self.writable():
            arrival = self.arrival_at(member.url)
            if arrival is not None and arrival.blind_through >= term:
                arrival = Arrival(arrival.stage, arrival.replaces, term - 1)
                label = self.form.label(member.slot, self.settings, self.master, arrival)
                if self.ask([self.place_of(member)], partial(_heal_label, label), 1).results:
                    self._identities[member.url] = Identity.of(label)

    def ask(
        self,
        members: Iterable[Member],
        work: Callable[[Backend], T],
        enough: int | None = None,
        deadline_s: float = DEADLINE_S,
        *,
        urgent: bool = False,
    ) -> Answers[Member, T]:
        """One that still owes us an answer is left out, if enough others remain."""
        members, enough = list(members), enough or self.settings.backends_needed
        late = [member for member in members if member.lagging and not member.is_transferring]
        if len(members) - len(late) < enough:
            late = []
        calls = {m: (m, m.call(work, urgent=urgent)) for m in members if m not in late}
        answers = gather(calls, enough, deadline_s=deadline_s)
        answers.errors.update(dict.fromkeys(late, Late("has not answered an earlier request")))
        return answers

    def failed(self, member: Member, error: BackendError) -> None:
        """`member` could not be asked, and stays offline until a probe finds its label."""
        with self._lock:
            if member in self._ties and member.url in self._places:
                self._lose(member.url, error)
            member.set_fault(str(error), denied=isinstance(error, Denied))

    def write_failed(self, member: Member, error: BackendError) -> None:
        if not member.write_fault:
            log.warning("backend %s takes no writes: %s", member.url, error)
        member.stop_writes(str(error), error)
        if isinstance(error, WrongBackend):
            self.failed(member, error)

    def require_readable(self) -> None:
        needed, online = self.settings.backends_needed, len(self.online())
        if online < needed:
            way_out = "Bring them back, or name their new places with: strewfs attach"
            raise TooFewBackends(
                f"{needed} of the {len(self.by_slot)} backends are needed to read this volume, "
                f"and {online} can be read. Missing: {self.describe_faults()}. "
                + (MEND_ACCESS if any(member.is_denied for member in self.members) else way_out)
            )

    def describe_faults(self) -> str:
        return "; ".join(
            f"{member.url} (slot {member.slot}): {member.fault or member.write_fault}"
            for member in self.members
            if not member.writable
        )

    def close(self) -> None:
        for place in self._places.values():
            place.close()

    def signed_count(self) -> int:
        return sum(url in self._believed() for url in self.urls) if self.anchor.knows_key else 0

    def _open_place(self, url: str) -> Member:
        place = Member(url, self.world.open_backend(url), self.world)
        place.report_late_failures(partial(self._failed_late, url))
        return place

    def _failed_late(self, url: str, error: BackendError) -> None:
        for member in self.online():
            if member.url == url:
                self.failed(member, error)

    def _identify(self, urls: Sequence[str], enough: int) -> None:
        places = [place for url in urls if (place := self._places.get(url))]
        calls = {place.url: (place, place.call(identify, urgent=True)) for place in places}
        answers = gather(calls, enough, grace_s=1.5, deadline_s=_IDENTIFY_DEADLINE_S)
        with self._lock:
            for url in (url for url in calls if url in self._places):
                error = answers.errors.get(url)
                if (identity := answers.results.get(url)) is not None:
                    self._identities[url] = identity
                    self._places[url].set_fault("")
                # A look at a busy disk must not be what takes it out of the quorum.
                elif not (url in self._identities and isinstance(error, Late)):
                    self._lose(url, error or BackendError(_NO_LABEL))

    def _lose(self, url: str, error: BackendError) -> None:
        self._identities.pop(url, None)
        self._places[url].set_fault(str(error), denied=isinstance(error, Denied))

    def _only_volume(self) -> bytes:
        owners = {identity.volume: url for url, identity in self._identities.items()}
        if len(owners) > 1:
            first, second, *_ = owners.values()
            raise StrewfsError(f"{first} and {second} belong to different volumes; name only one's")
        return next(iter(owners), b"")

    def _require_one_history(self) -> None:
        """A repair or a cleaning would overwrite one side's data with the other's."""
        if (sides := trust.split_sides(self._believed())) is not None:
            one, other = (" ".join(urls) for urls in sides)
            raise StrewfsError(
                "this volume has been split: two groups of its backends each replaced some of the "
                "other's while those were away, and each may hold files that the other lacks. "
                f"One is: {one}; the other: {other}. Erase nothing. Attach each group under a name "
                "of its own, copy what you need from one to the other, and go on with that one"
            )

    def _known_settings(self) -> list[Settings]:
        """Ours, and those of each signed label."""
        signed = self._believed().values() if self.anchor.knows_key else ()
        return [self.settings, *(label.settings for label in signed)]

    def _believed(self) -> dict[str, Label]:
        labels = {url: label for url in list(self._places) if (label := self.label_at(url))}
        passed = trust.believed(labels.values(), self.anchor, self.master)
        return {url: label for url, label in labels.items() if label in passed}

    def _label_settings(self) -> list[Settings]:
        ours = {url: i for url, i in self._identities.items() if i.volume == self.volume}
        labels = [identity.label for identity in ours.values() if identity.label]
        too_new = [url for url, identity in ours.items() if identity.too_new]
        # A single one among others is only set aside, or any backend could stop the volume.
        if len(too_new) >= (2 if len(labels) > 1 else 1):
            raise TooNew(f"backend {too_new[0]}: its {ours[too_new[0]].fault}")
        if believed := list(self._believed().values()):
            return trust.rank_settings(believed, self.anchor, len(self._places))
        faults = "; ".join(f"{url}: {self._why_not(url)}" for url in self._places)
        if labels:
            raise NotAuthentic(
                "no label is signed with this volume's key, so the backends that answer have been "
                f"tampered with, or are older than the key. Bring the others back. {faults}"
            )
        denied = any(place.is_denied for place in self._places.values())
        raise TooFewBackends(
            f"no backend has this volume's label. {faults}" + (f". {MEND_ACCESS}" if denied else "")
        )

    def _why_not(self, url: str) -> str:
        if (identity := self._identities.get(url)) is None:
            return self._places[url].fault
        ours = identity.volume == self.volume
        return identity.fault or (NOT_AUTHENTIC if ours else "belongs to another volume")

    def _learn_form(self, labels: list[Label]) -> None:
        form, signed = self.form, labels if self.anchor.knows_key else []
        self.form = LabelForm(
            max([form.version, *(label.version for label in labels)]),
            form.merged(trust.incarnations(labels, self.anchor, self.settings.backends_needed)),
            form.signed_since or min((label.signed_since for label in signed), default=0),
            form.key,
        )

    def _is_incoming(self, url: str) -> bool:
        return (label := self.label_at(url)) is not None and label.is_copying

    def _seat(self, slot: int, assignment: seating.Assignment) -> Member:
        known = self.by_slot.get(slot)
        member = self._tied(slot, assignment.url, assignment.read_only)
        if assignment.read_only:
            member.stop_writes(assignment.read_only)
        elif self.by_slot and not (known and known.online and known.url == member.url):
            log.info("backend %s is online", member.url)
            # It may be an old copy that lacks our lease, so the writer must admit it anew.
            member.stop_writes(member.write_fault or "has just come back")
        member.set_fault("")
        member.set_label_fault(self._label_fault(member))
        return member

    def _vacancy(self, slot: int, url: str | None, last_seen: str) -> Member:
        if url is None:
            member = self.by_slot.get(slot)
            if member is None or member.backend is not None:
                member = Member(native_path(last_seen), None, self.world, slot)
                self._ties[member] = ""
            return member
        member, place = self._tied(slot, url, ""), self._places[url]
        member.set_fault(place.fault or _NO_LABEL, denied=place.is_denied)
        return member

    def _tied(self, slot: int, url: str, why_read_only: str) -> Member:
        tie = why_read_only or label_prefix(self.volume, slot, self.form.incarnation(slot))
        member, place = self.by_slot.get(slot), self._places[url]
        if member is None or member.url != url or self._ties[member] != tie:
            assert place.backend is not None
            backend = (
                read_only(place.backend, tie) if why_read_only else place.backend.bound_to(tie)
            )
            member = place.in_slot(slot, backend)
            self._ties[member] = tie
        return member

    def _label_fault(self, member: Member) -> str:
        identity, form = self._identities[member.url], self.form
        if self.is_replaced(member):
            return ""
        is_nameless = identity.incarnation is None and form.incarnation(member.slot)
        if is_nameless and not seating.is_recorded(self.settings, member.slot, member.url):
            return ""  # It may be the disk that was replaced, which must not get the slot back.
        if (label := identity.label) is None:
            return identity.fault
        if not trust.believed([label], self.anchor, self.master):
            return NOT_AUTHENTIC if label.signature else "label is out of date"
        if label.settings.generation > self.settings.generation:
            return ""
        says = (label.settings, label.version, label.incarnations)
        is_current = says == (self.settings, form.version, form.incarnations)
        return "" if is_current and (label.signature or not form.key) else "label is out of date"


def _claim_place(label: Label, backend: Backend) -> None:
    identity = identify(backend)
    if identity and (identity.volume, identity.slot) != (label.settings.volume, label.slot):
        raise WrongBackend("it holds another backend's data")
    # Bound, unless it still has the label of an earlier holder of the slot.
    is_earlier = identity and not identity.retired and identity.incarnation != label.incarnation
    write_label(backend if is_earlier else backend.bound_to(label.name[:-6]), label)


def _heal_label(label: Label, backend: Backend) -> None:
    identity = identify(backend)
    if identity is None or identity.retired or identity.too_new:
        raise WrongBackend("is no longer the backend that it was")
    if (identity.volume, identity.slot) != (label.settings.volume, label.slot):
        raise WrongBackend("holds another backend's data")
    found = identity.label
    is_later = found and found.settings.generation > label.settings.generation
    if found and is_later and found.public_key == label.public_key and found.is_signed():
        raise WrongBackend("has a later label than we know of")
    write_label(backend.bound_to(label.name[:-6]), label)
