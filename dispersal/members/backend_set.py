"""A volume's backends as reading and writing see them: who holds a slot, and asking several."""

import logging
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

from backends.locate import is_directory
from backends.protocol import Backend, BackendError, WrongBackend
from backends.safeguard import safeguard
from dispersal.base.configuration import Configuration
from dispersal.base.world import World
from dispersal.members.member import DEADLINE_S, Answers, Late, Member, gather
from dispersal.members.read_only import ReadOnly
from dispersal.members.roster import MEND_ACCESS, Roster, TooFewBackends

T = TypeVar("T")

log = logging.getLogger(__name__)


class BackendSet:
    """Reads the labels at `urls`. With `volume` None, takes the volume that they belong to."""

    def __init__(
        self, urls: Sequence[str], volume: bytes | None, world: World, public_key: bytes = b""
    ) -> None:
        self.world = world
        self.roster = Roster(urls, volume, world, public_key)
        self.trust = self.roster.trust
        self.volume = self.trust.volume

    @property
    def configuration(self) -> Configuration:
        return self.roster.configuration

    @property
    def master(self) -> bytes:
        return self.trust.master

    @property
    def by_slot(self) -> dict[int, Member]:
        return self.roster.by_slot

    @property
    def members(self) -> list[Member]:
        return list(self.by_slot.values())

    @property
    def urls(self) -> list[str]:
        return [member.url for member in self.members if member.backend is not None]

    @property
    def is_on_disks(self) -> bool:
        return all(map(is_directory, self.urls))

    def online(self) -> list[Member]:
        return [member for member in self.by_slot.values() if member.online]

    def writable(self) -> list[Member]:
        return [member for member in self.by_slot.values() if member.writable]

    @safeguard("replaced-disks-read")
    def standbys(self) -> list[Member]:
        """The places that have held a slot or were to take it, to read from. The latest first."""
        roster = self.roster
        with roster.places.lock:
            return [
                place.in_slot(self.volume, slot, identity.incarnation or 0, ReadOnly.REPLACED)
                for url, slot in roster.seating.standbys.items()
                if (identity := roster.places.identities.get(url))
                and not (place := roster.places.by_url[url]).lagging
            ]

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
        members, enough = list(members), enough or self.configuration.backends_needed
        late = [member for member in members if member.lagging and not member.is_transferring]
        if len(members) - len(late) < enough:
            late = []
        calls = {m: (m, m.call(work, urgent=urgent)) for m in members if m not in late}
        answers = gather(calls, enough, deadline_s=deadline_s)
        answers.errors.update(dict.fromkeys(late, Late("has not answered an earlier request")))
        return answers

    def probe(self, members: Iterable[Member] | None = None) -> None:
        """Read labels again: by default of the places that are offline or take no writes."""
        if members is None:
            members = [m for m in self.members if not m.writable] + self.roster.strangers
        self.roster.probe([member.url for member in members])

    def failed(self, member: Member, error: BackendError) -> None:
        """`member` could not be asked, and stays offline until a probe finds its label."""
        self.roster.failed(member, error)

    def write_failed(self, member: Member, error: BackendError) -> None:
        if not member.write_fault:
            log.warning("backend %s takes no writes: %s", member.url, error)
        member.stop_writes(str(error), error)
        if isinstance(error, WrongBackend):
            self.failed(member, error)

    def require_readable(self) -> None:
        needed, online = self.configuration.backends_needed, len(self.online())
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
        self.roster.places.close()
