"""What a lying disk shows and answers. It keeps what it is sent, so the truth stays known."""

from dataclasses import dataclass, field, replace
from random import Random

from backends.protocol import (
    Absent,
    Denied,
    Entry,
    Exists,
    Full,
    Piece,
    Space,
    Unreachable,
    Unreadable,
)
from dispersal.base.envelope import Malformed
from dispersal.fragments import fragment
from tests.simulation.world.mutation import garbled_fragment, mutated_name, mutated_object

_ERRORS = (Absent, Denied, Exists, Full, Unreachable, Unreadable)


@dataclass
class Lies:
    random: Random
    # Shown beside or in place of what it holds.
    invented: dict = field(default_factory=dict)
    hidden_prefixes: tuple = ()
    # If it is given, no other true object is shown: the disk plays an earlier self.
    earlier: dict | None = None
    # It gives wrong bytes for every fragment.
    garbles: bool = False
    # What it is sent or told to delete from now on, it shows as it is.
    plays_along: bool = False
    # The share of its answers that it changes on a whim.
    whim: float = 0
    _changed: dict = field(default_factory=dict)

    def show(self, objects):
        source, hidden = objects if self.earlier is None else self.earlier, self.hidden_prefixes
        shown = {n: data for n, data in source.items() if not n.startswith(hidden)} | self.invented
        for name in self._changed:
            shown.pop(name, None)
        return shown | {name: objects[name] for name in self._changed if name in objects}

    def given(self, objects):
        """Less the fragments that it hides or garbles, or may."""
        shown = {} if self.garbles or self.whim else self.show(objects)
        return {
            name: data
            for name, data in objects.items()
            if shown.get(name) == data or not fragment.parse_name(name)
        }

    def hear_of_change(self, name):
        if self.plays_along:
            self._changed[name] = None

    def answer(self, name, data):
        if self.garbles and fragment.parse_name(name):
            try:
                return garbled_fragment(fragment.parse_header(data), Random(name))
            except Malformed:
                return data
        return mutated_object(data, self.random) if self.random.random() < self.whim else data

    def distort(self, request, disk):
        """Carries the request out, and may then say anything of how it went."""
        answer, random = request(disk), self.random
        if random.random() >= self.whim:
            return answer
        match answer:
            case [Entry(), *_] if random.random() < 0.7:
                entry = random.choice(answer)
                other = Entry(
                    mutated_name(entry.name, random), random.choice([0, entry.size_bytes])
                )
                kept = [each for each in answer if random.random() < 0.9]
                return [*kept, random.choice([other, replace(entry, size_bytes=1 << 40)])]
            case Piece() if random.random() < 0.5:
                return Piece(answer.data, answer.object_bytes + random.choice([1, 1 << 40]))
            case Space():
                return Space(*random.choices([0, 1, 1 << 62], k=2), "", random.choice([0, None]))
        raise random.choice(_ERRORS)(f"{disk} says so")
