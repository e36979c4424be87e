"""What a volume should hold, and random changes that are made to both."""

import stat
from functools import partial
from typing import NamedTuple

from dispersal.admin import snapshots
from dispersal.catalog.view import ROOT
from dispersal.files.pending import blocking
from dispersal.files.tree import NewFile

PAGE = 4096
_NAMES = (b"a", b"b", b"c", b"d")
_DEAD_PAGES = "SELECT digest FROM page WHERE refs = 0"


class File(NamedTuple):
    mode: int
    data: bytes


class State(NamedTuple):
    files: dict
    snapshots: dict


EMPTY = State({}, {})


def state_of(volume):
    """Reads every byte."""

    def files(view):
        inodes = {entry.name: view.inode(entry.ino) for entry in view.all_entries(ROOT)}
        return {
            name: File(inode.mode, b"".join(volume.content.stream(view, inode.ino)))
            for name, inode in inodes.items()
        }

    taken = volume.catalog.history.snapshots()
    return State(files(volume.view()), {each.name: files(volume.view(each.name)) for each in taken})


class Model:
    """Every state that one writer has been in. Those before `acknowledged` must never return."""

    def __init__(self, state, random):
        self.states = [state]
        self.acknowledged = 0
        self._random = random
        # Drawing on a few pages makes writes meet pages that are live, dead or being freed.
        self._pages = [bytes([n]) * PAGE for n in range(4)]

    @property
    def now(self):
        return self.states[-1]

    def allows(self, state):
        return state in self.states[self.acknowledged :]

    def durably(self, action):
        """`action` promises that all changes before it are durable when it returns."""
        reached = len(self.states) - 1
        action()
        self.acknowledged = max(self.acknowledged, reached)

    def change(self, volume):
        random, files = self._random, self.now.files
        name, roll = random.choice(_NAMES), random.random()
        if name not in files:
            new = NewFile(stat.S_IFREG | random.randrange(0o1000), 0, 0)
            self._apply({name: File(new.mode, b"")}, partial(volume.tree.create, ROOT, name, new))
            self._write(volume, name)
        elif roll < 0.55:
            self._write(volume, name)
        elif roll < 0.7:
            size = random.choice([0, random.randrange(5 * PAGE)])
            self._edit(volume.content.truncate, volume, name, self._padded(name, size)[:size], size)
        elif roll < 0.9:
            self._apply({name: None}, partial(volume.tree.remove, ROOT, name, directory=False))
        else:
            other = random.choice([each for each in _NAMES if each != name])
            rename = partial(volume.tree.rename, ROOT, name, ROOT, other)
            self._apply({name: None, other: files[name]}, rename)

    def reuse_dead_page(self, volume):
        dead = {row[0] for row in volume.catalog.database.rows(_DEAD_PAGES)}
        former = {file.data: None for state in self.states for file in state.files.values()}
        for page in (data[at : at + PAGE] for data in former for at in range(0, len(data), PAGE)):
            if self.now.files and volume.pages.digest(page.rstrip(b"\0")) in dead:
                name = self._random.choice(list(self.now.files))
                return self._write_at(volume, name, 0, page.ljust(PAGE, b"\0"))

    def snapshot(self, volume):
        name, taken = self._random.choice([b"x", b"y"]), dict(self.now.snapshots)
        if taken.pop(name, None) is None:
            taken[name], action = self.now.files, snapshots.create
        else:
            action = snapshots.delete
        self.states.append(State(self.now.files, taken))
        try:
            self.durably(partial(action, volume, name))
        except Exception:
            # It can be refused before it is made, or be made and fail to become durable.
            if {each.name for each in volume.catalog.history.snapshots()} != set(taken):
                self.states.pop()
            raise

    def _write(self, volume, name):
        random = self._random
        if random.random() < 0.6:
            offset = PAGE * random.randrange(3)
            data = b"".join(random.choices(self._pages, k=random.randint(1, 3)))
        else:
            offset = random.randrange(3 * PAGE)
            data = random.randbytes(random.choice([1, 100, PAGE, 3 * PAGE + 7]))
        self._write_at(volume, name, offset, data)

    def _write_at(self, volume, name, offset, data):
        old = self._padded(name, offset)
        new = old[:offset] + data + old[offset + len(data) :]
        self._edit(volume.content.write, volume, name, new, offset, data)

    def _padded(self, name, size):
        return self.now.files[name].data.ljust(size, b"\0")

    def _edit(self, operation, volume, name, data, *arguments):
        ino = volume.catalog.live.lookup(ROOT, name).ino
        changed = {name: self.now.files[name]._replace(data=data)}
        self._apply(changed, lambda: blocking(partial(operation, ino, *arguments)))

    def _apply(self, changed, action):
        """A change that raises was not made. One that a crash ends may have been."""
        files = {name: file for name, file in (self.now.files | changed).items() if file}
        self.states.append(State(files, self.now.snapshots))
        try:
            action()
        except Exception:
            self.states.pop()
            raise
