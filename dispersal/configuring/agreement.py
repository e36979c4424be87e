"""Making a configuration count. Answers in, the next request out.

It is Lamport's Paxos, with the lease's term as the ballot:

1. ASK each member for a proposal that was left unfinished. One that may count is finished first.
2. PROPOSE the next configuration to them. It counts once a majority holds it, and at least k.
3. SETTLE it in the labels of its own members. Only then is it acted on.

A member answers only while it lists no later term. So no two configurations with one parent are
ever settled, unless a step is forced through on just k backends.
"""

import enum
from collections.abc import Mapping
from dataclasses import dataclass, replace

import msgspec

from backends.protocol import StrewfsError
from backends.safeguard import safeguard
from dispersal.base.configuration import Configuration
from dispersal.base.keys import WrappedKey
from dispersal.configuring.transitions import Transition


class NoMajority(StrewfsError):
    pass


class Phase(enum.Enum):
    ASK = enum.auto()
    PROPOSE = enum.auto()
    SETTLE = enum.auto()
    DONE = enum.auto()


class Proposal(msgspec.Struct, frozen=True):
    term: int
    configuration: Configuration


@dataclass(frozen=True, slots=True)
class Attempt:
    """One lease's way from `present` to the configuration that `transition` gives."""

    present: Configuration
    transition: Transition
    term: int
    nonce: bytes
    is_forced: bool = False
    # The commit that a new writer goes on from.
    base: int = 0
    phase: Phase = Phase.ASK
    # The last that this lease has proposed. It may never propose another in its place.
    wanted: Configuration | None = None
    is_own: bool = False
    # The one that its host has the passphrase for; by default that of `present`.
    key: WrappedKey | None = None

    @property
    def voters(self) -> Configuration:
        """Whose members the next request goes to."""
        return self.wanted if self.wanted and self.phase is Phase.SETTLE else self.present

    def after(self, answers: Mapping[int, Proposal | None], has_rival: bool = False) -> "Attempt":
        """`answers` are by slot, and only those to ASK hold anything. With `has_rival`, some member
        lists a later term, and to force the step past its holder would split the volume."""
        if len(answers) < (needed := votes_needed(self.voters, self.is_forced and not has_rival)):
            raise NoMajority(
                f"that needs {needed} of the {len(self.voters.seats)} backends, "
                f"and {len(answers)} took it"
            )
        if self.phase is Phase.ASK:
            return self._proposing([each for each in answers.values() if each])
        if self.phase is Phase.PROPOSE:
            return replace(self, phase=Phase.SETTLE)
        phase = Phase.DONE if self.is_own else Phase.ASK
        key = self.key or self.present.wrapped_key
        return replace(self, key=key, present=self.voters, phase=phase)

    def _proposing(self, found: list[Proposal]) -> "Attempt":
        present = self.present
        own = [Proposal(self.term, self.wanted)] if self.wanted else []
        if left := unfinished(present, found + own):
            return replace(self, phase=Phase.PROPOSE, wanted=left, is_own=False)
        if present.is_converted:
            wanted = present.followed_by(present, self.nonce)
            return replace(self, phase=Phase.PROPOSE, wanted=wanted, is_own=False)
        # Nobody was told that an unfinished change of the passphrase had worked.
        key = self.key or present.wrapped_key
        if (
            wanted := self.transition(msgspec.structs.replace(present, wrapped_key=key))
        ) == present:
            return replace(self, phase=Phase.DONE)
        wanted = present.followed_by(wanted, self.nonce, self.base)
        return replace(self, phase=Phase.PROPOSE, wanted=wanted, is_own=True)


@safeguard("majority-for-a-change")
def votes_needed(configuration: Configuration, is_forced: bool) -> int:
    return max(configuration.backends_needed, 0 if is_forced else len(configuration.seats) // 2 + 1)


@safeguard("unfinished-proposal-first")
def unfinished(present: Configuration, proposals: list[Proposal]) -> Configuration | None:
    following = [
        each
        for each in proposals
        if (each.configuration.parent, each.configuration.number)
        == (present.digest, present.number + 1)
    ]
    return max(following, key=lambda each: each.term).configuration if following else None
