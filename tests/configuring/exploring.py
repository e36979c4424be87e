"""Every way in which two hosts can change one volume, through the real functions that decide.

Only the disks are a model. Each request of a host reaches any subset of them, which covers every
absence, and every kill in the middle of a request. A host may also never move again, which is a
kill between two. The other host may do anything in between.
"""

import functools
from dataclasses import dataclass, replace
from itertools import combinations
from typing import NamedTuple

import msgspec

from backends.protocol import StrewfsError
from dispersal.base.configuration import Configuration, Seat
from dispersal.base.keys import WrappedKey
from dispersal.base.layout import Layout
from dispersal.configuring import branches, transitions
from dispersal.configuring.agreement import Attempt, Phase, Proposal
from dispersal.configuring.branches import Holding, Split

# The two hosts have the terms 1 and 2, whichever begins first.
_THIRD_TERM = 3
_ABOUT_A_SLOT = ("remove", "replace", "refill")


class Disk(NamedTuple):
    # None while it is empty.
    label: Holding | None = None
    # The latest term that has claimed it.
    term: int = 0
    proposals: frozenset = frozenset()


@dataclass(frozen=True)
class Step:
    """A transition that can be compared, so that equal states are met as such."""

    name: str
    arguments: tuple = ()

    def __call__(self, present):
        return _TRANSITIONS[self.name](present, *self.arguments)


_TRANSITIONS = {
    "look": lambda present: present,
    "open": transitions.opened,
    "advance": lambda present, change: transitions.advance(present, change, True),
    "cancel": transitions.give_up,
    "add": lambda present, disk: transitions.begin_addition(present, str(disk)),
    "remove": lambda present, seat: transitions.begin_removal(present, seat, None),
    "replace": lambda c, seat, disk: transitions.begin_replacement(c, seat, str(disk), False, None),
    "refill": lambda present, seat: transitions.begin_rebuilding(present, seat, None),
    "reshape": lambda present, k, m: transitions.begin_reshape(present, k, m, None),
    "passphrase": lambda c, word: msgspec.structs.replace(c, wrapped_key=_key(word)),
}


class Host(NamedTuple):
    # Such as ("replace", slot, disk).
    command: tuple
    # None before it has the lease.
    attempt: Attempt | None = None
    has_ended: bool = False


class State(NamedTuple):
    disks: tuple
    hosts: tuple
    # The configurations that some command has been told are settled.
    acknowledged: frozenset = frozenset()
    was_forced: bool = False


def _key(word):
    return WrappedKey(word.encode(), 1, b"")


def first_state(k, m, members, spares, commands):
    seats = tuple(Seat(slot, str(slot)) for slot in range(members))
    first = Configuration(b"v", 0, Layout("key", k, m), 4096, False, seats, members, _key("first"))
    disks = [Disk(Holding(slot, 0, first)) for slot in range(members)] + [Disk()] * spares
    return State(tuple(disks), tuple(map(Host, commands)))


def subsets(items):
    return [some for size in range(1, len(items) + 1) for some in combinations(items, size)]


class Explorer:
    def __init__(self):
        for name in ("_after", "_run_to_the_end", "_is_before", "_simplest", "check_disks"):
            setattr(self, name, functools.cache(getattr(self, name)))
        self._leads_to = functools.cache(branches.leads_to)
        # Each configuration that was ever made, by its digest.
        self._made = {}

    def explore(self, first):
        """Returns how many states there are. Raises AssertionError at the first that is wrong."""
        named = {host.command[1] for host in first.hosts if host.command[0] in _ABOUT_A_SLOT}
        self._alike = [at for at, disk in enumerate(first.disks) if disk.label and at not in named]
        seen, waiting = {first}, [first]
        while waiting:
            state = waiting.pop()
            disks = self._simplest(state.disks, has_fence=False)
            self.check_disks(disks, state.acknowledged, state.was_forced)
            for index in range(len(state.hosts)):
                for following in self._moves(state, index):
                    if following not in seen:
                        seen.add(following)
                        waiting.append(following)
        return len(seen)

    def _moves(self, state, index):
        host = state.hosts[index]
        if host.has_ended:
            return
        for reached in subsets(self._addressed(state.disks, host.attempt)):
            after = self._move(state.disks, host, reached, 1 + index)
            disks, host_after, acknowledged, is_forced = after
            hosts = (*state.hosts[:index], host_after, *state.hosts[index + 1 :])
            # What descends from a later one descends from the earlier ones too.
            kept = {
                a
                for a in state.acknowledged
                if not (acknowledged and self._is_before(a, acknowledged))
            }
            told = frozenset(kept | {acknowledged} - {None})
            disks = self._simplest(disks, has_fence=not hosts[0].has_ended)
            yield State(disks, hosts, told, state.was_forced or is_forced)

    def _simplest(self, disks, has_fence):
        """One of all the states that differ in nothing that matters: in the order of the members
        that no command names, or in claims that stop nobody."""
        disks = [disk._replace(term=2 * (has_fence and disk.term == 2)) for disk in disks]

        def content(disk):
            return disk.label.configuration.digest, disk.term, hash(disk.proposals)

        in_order = sorted((disks[at] for at in self._alike), key=content)
        for at, disk in zip(self._alike, in_order, strict=True):
            disks[at] = disk._replace(label=Holding(at, 0, disk.label.configuration))
        return tuple(disks)

    def _addressed(self, disks, attempt):
        labelled = [at for at, disk in enumerate(disks) if disk.label]
        if attempt is None:
            return labelled
        return [at for at in labelled if _holder(disks[at]) in attempt.voters.holders]

    def _move(self, disks, host, reached, term):
        """The disks and the host after it, what it was told, and whether it went without a
        majority."""
        ended = Host((), None, True)
        if host.attempt is None:
            attempt = self._begin(disks, host.command, reached, term)
            return disks, host._replace(attempt=attempt) if attempt else ended, None, False
        attempt = host.attempt
        disks, answers, has_rival = self._send(disks, attempt, reached)
        if (after := self._after(attempt, answers, has_rival)) is None:
            return disks, ended, None, False
        is_forced = attempt.is_forced and 2 * len(answers) <= len(attempt.voters.seats)
        if after.phase is not Phase.DONE:
            return disks, host._replace(attempt=after), None, is_forced
        disks, step = self._next_step(disks, host.command, after)
        following = step and Attempt(after.present, step, term, after.nonce, after.is_forced)
        host = host._replace(attempt=following) if following else ended
        return disks, host, after.present, is_forced

    def _begin(self, disks, command, reached, term):
        try:
            present = branches.choose({str(at): disks[at].label for at in reached})
        except Split:
            return None
        name, *arguments = command
        if name in _ABOUT_A_SLOT and isinstance(arguments[0], int):
            arguments[0] = Seat(arguments[0], "")
        if name == "cancel" and not (arguments := arguments or present.changes[:1]):
            return None
        step = Step(name, (term,) if name == "open" else tuple(arguments))
        is_forced = name in ("replace", "refill", "look")
        return Attempt(present, step, term, bytes([term]), is_forced, base=int(name == "open"))

    def _send(self, disks, attempt, reached):
        disks, answers, has_rival = list(disks), {}, False
        for at in reached:
            disk, number = disks[at], attempt.voters.number
            is_ours = self._leads_to(disk.label, attempt.voters)
            if attempt.phase is Phase.SETTLE and is_ours:
                label = replace(disk.label, configuration=attempt.voters)
                later = (p for p in disk.proposals if p.configuration.number > number)
                disks[at] = Disk(label, disk.term, frozenset(later))
            if attempt.phase is Phase.PROPOSE:
                proposal = Proposal(attempt.term, attempt.wanted)
                disks[at] = disk = disk._replace(proposals=disk.proposals | {proposal})
            if disk.term > attempt.term:
                has_rival = True
            elif attempt.phase is Phase.SETTLE and is_ours:
                answers[disk.label.slot] = None
            elif attempt.phase is Phase.PROPOSE:
                disks[at] = disk._replace(term=attempt.term)
                answers[disk.label.slot] = None
            elif attempt.phase is Phase.ASK and is_ours:
                disks[at] = disk._replace(term=attempt.term)
                found = [p for p in disk.proposals if p.configuration.number == number + 1]
                answers[disk.label.slot] = max(found, key=lambda p: p.term, default=None)
        return tuple(disks), tuple(answers.items()), has_rival

    def _after(self, attempt, answers, has_rival):
        try:
            after = attempt.after(dict(answers), has_rival)
        except StrewfsError:
            return None
        for each in filter(None, (after.present, after.wanted)):
            self._made[each.digest] = each
        return after

    def _next_step(self, disks, command, done):
        """As the commands and the driver go on."""
        present, last = done.present, done.transition
        if last.name in ("add", "replace"):
            change, at = present.changes[-1], command[-1]
            if disks[at].label is not None:
                return disks, Step("cancel", (change,))
            label = Holding(change.slot, change.incarnation, present)
            disks = (*disks[:at], Disk(label), *disks[at + 1 :])
        mine = [c for c in present.changes if c.kind == command[0] and _is_about(c, command)]
        return disks, Step("advance", (mine[0],)) if mine else None

    def check_disks(self, disks, acknowledged, was_forced):
        labels = [disk.label for disk in disks if disk.label]
        forks = [
            (one, other)
            for one, other in combinations(labels, 2)
            if not self._is_before(one.configuration, other.configuration)
            and not self._is_before(other.configuration, one.configuration)
        ]
        assert was_forced or not forks, "a fork, though every step had its majority"
        for one, other in forks:
            is_seen = not self._leads_to(one, other.configuration)
            assert is_seen and not self._leads_to(other, one.configuration), "an unseen fork"
        labelled = self._addressed(disks, None)
        if not was_forced:
            for reached in subsets(labelled):
                opened = self._alone(disks, ("open",), reached)[1]
                for told in acknowledged if opened else ():
                    assert self._is_before(told, opened), "a change is lost"
                    _require_effects(told, opened)
            assert self._has_way_on(disks, labelled), "no way on"
        else:
            sides = (
                [at for at in labelled if self._leads_to(disks[at].label, tip.configuration)]
                for tip in labels
            )
            assert any(self._has_way_on(*self._refilled(disks, side)) for side in sides), (
                "no way on"
            )

    def _refilled(self, disks, side):
        """One side of a fork replaces the disks that the other has taken."""
        for slot in disks[side[0]].label.configuration.slots:
            disks, present = self._alone(disks, ("look",), side)
            seat, held = present and present.seat(slot), {_holder(disks[at]) for at in side}
            if seat and (slot, seat.incarnation) not in held:
                side = [*side, len(disks)]
                command = ("replace", present.seat(slot), len(disks))
                disks, _ = self._alone((*disks, Disk()), command, side)
        return disks, side

    def _has_way_on(self, disks, reached):
        """A mount finishes or gives up all that is under way, and all its members then agree."""
        disks, present = self._alone(disks, ("open",), reached)
        while present and present.changes:
            change = present.changes[0]
            is_there = any(
                _holder(disks[at]) == (change.slot, change.incarnation) for at in reached
            )
            name = "advance" if is_there or change.stage != "copying" else "cancel"
            disks, present = self._alone(disks, (name, change), reached)
        members = [disks[at] for at in reached if present and _holder(disks[at]) in present.holders]
        return bool(members) and all(disk.label.configuration == present for disk in members)

    def _alone(self, disks, command, reached):
        """A third host, undisturbed. Returns the disks, and its configuration unless it failed."""
        seen = (d._replace(term=0) if at in reached else Disk() for at, d in enumerate(disks))
        return self._run_to_the_end(tuple(seen), Host(command))

    def _run_to_the_end(self, disks, host):
        disks, host, told, _ = self._move(
            disks, host, self._addressed(disks, host.attempt), _THIRD_TERM
        )
        return (disks, told) if host.has_ended else self._run_to_the_end(disks, host)

    def _is_before(self, earlier, later):
        """By following the parents, which no disk can do."""
        while later is not None and later.number > earlier.number:
            later = self._made.get(later.parent)
        return later == earlier


def _holder(disk):
    return disk.label.slot, disk.label.incarnation


def _is_about(change, command):
    return change.kind == "reshape" or change.place == str(command[-1])


def _require_effects(told, later):
    """No step has put back what an acknowledged one had changed."""
    assert later.wrapped_key != _key("first") or told.wrapped_key == _key("first"), "undone"
    assert later.next_slot >= told.next_slot, "undone"
    for seat in later.seats:
        before = told.seat(seat.slot)
        is_joining = told.change_of(seat.slot) or seat.slot >= told.next_slot
        assert before.incarnation <= seat.incarnation if before else is_joining, "undone"
