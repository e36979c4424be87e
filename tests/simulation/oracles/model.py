"""What a volume should hold, and random changes that are made to both."""

import stat
from functools import partial
from typing import NamedTuple
from zlib import crc32

from backends.protocol import StrewfsError
from dispersal.admin import snapshots
from dispersal.admin.snapshot_rollback import roll_back
from dispersal.catalog.view import ROOT
from dispersal.files.pending import blocking
from dispersal.files.tree import NewFile

PAGE = 4096
NAMES = (b"p", b"q", b"r", b"s")
_SNAPSHOTS = (b"x", b"y")
_DEAD_PAGES = "SELECT digest FROM page WHERE refs = 0"


class File(NamedTuple):
    mode: int
    # None where it could not be read.
    data: bytes | None

    def __repr__(self):
        data = self.data
        return f"{self.mode & 0o777:o}:" + ("?" if data is None else f"{len(data)}:{crc32(data):x}")

    def pages(self):
        data = self.data or b""
        return {data[at : at + PAGE].rstrip(b"\0") for at in range(0, len(data), PAGE)} - {b""}


class State(NamedTuple):
    files: dict
    snapshots: dict

    def by_path(self):
        """Every file, by its snapshot or None, and its name."""
        views = {None: self.files} | self.snapshots
        return {(view, name): file for view, files in views.items() for name, file in files.items()}

    def could_be(self, other):
        """Equal, but for content that one of the two lacks."""
        ours, theirs = self.by_path(), other.by_path()
        return (
            self.snapshots.keys() == other.snapshots.keys()
            and ours.keys() == theirs.keys()
            and all(_could_be(file, theirs[path]) for path, file in ours.items())
        )


def _could_be(one, other):
    return one.mode == other.mode and (one.data == other.data or None in (one.data, other.data))


EMPTY = State({}, {})


def state_of(volume, *, with_data=True):
    """Reads every byte under the names that the model uses, or only the catalog."""
    while True:
        # A reader may catch up with the writer meanwhile, and then has seen parts of two states.
        position, error = volume.catalog.position, None
        try:
            state = _state_of(volume, with_data)
        except Exception as caught:
            error = caught
        if volume.writer is not None or position == volume.catalog.position:
            if error is not None:
                raise error
            return state


def _state_of(volume, with_data):
    def files(view):
        inodes = {each.name: view.inode(each.ino) for each in view.all_entries(ROOT)}
        return {
            name: File(inode.mode, _read(volume, view, inode.ino) if with_data else None)
            for name, inode in inodes.items()
            if name in NAMES
        }

    taken = [each.name for each in volume.catalog.history.snapshots() if each.name in _SNAPSHOTS]
    return State(files(volume.view()), {name: files(volume.view(name)) for name in taken})


def _read(volume, view, ino):
    try:
        return b"".join(volume.content.stream(view, ino))
    except StrewfsError:
        return None


class Model:
    """Every state that one writer has been in. Those before `acknowledged` must never return."""

    def __init__(self, state, random):
        self.states = [state]
        self.acknowledged = 0
        self.random = random
        # Drawing on a few pages makes writes meet pages that are live, dead or being freed.
        self._pages = [bytes([n]) * PAGE for n in range(4)]

    @property
    def now(self):
        return self.states[-1]

    @property
    def allowed(self):
        return self.states[self.acknowledged :]

    @property
    def unsynced_pages(self):
        now, synced = (
            set().union(*(file.pages() for file in state.files.values()))
            for state in (self.now, self.allowed[0])
        )
        return len(now - synced)

    def durably(self, action):
        """`action` promises that all changes before it are durable when it returns."""
        reached = len(self.states) - 1
        action()
        self.acknowledged = max(self.acknowledged, reached)

    def change(self, volume):
        random, files = self.random, self.now.files
        name, roll = random.choice(NAMES), random.random()
        if name not in files:
            self._create(volume, name)
            self._write(volume, name)
        elif files[name].data is None:
            self.remove(volume, name)
        elif roll < 0.55:
            self._write(volume, name)
        elif roll < 0.7:
            size = random.choice([0, random.randrange(5 * PAGE)])
            self._edit(volume.content.truncate, volume, name, self._padded(name, size)[:size], size)
        elif roll < 0.9:
            self.remove(volume, name)
        else:
            other = random.choice([each for each in NAMES if each != name])
            rename = partial(volume.tree.rename, ROOT, name, ROOT, other)
            self._apply({name: None, other: files[name]}, rename)

    def remove(self, volume, name):
        self._apply({name: None}, partial(volume.tree.remove, ROOT, name, directory=False))

    def append(self, volume, size):
        """New bytes, which no page of the volume holds."""
        name = self.random.choice(NAMES)
        if name not in self.now.files:
            self._create(volume, name)
        if (data := self.now.files[name].data) is not None:
            self._write_at(volume, name, len(data), self.random.randbytes(size))

    def restore(self, volume, name):
        """Write a file again as it should be: over the old one, or in its place."""
        data = self.now.files[name].data
        if self.random.random() < 0.5:
            self.remove(volume, name)
            self._create(volume, name)
        else:
            self._edit(volume.content.truncate, volume, name, b"", 0)
        self._write_at(volume, name, 0, data)

    def reuse_dead_page(self, volume):
        dead = {row[0] for row in volume.catalog.database.rows(_DEAD_PAGES)}
        former = {file.data or b"": 0 for state in self.states for file in state.files.values()}
        names = [name for name, file in self.now.files.items() if file.data is not None]
        for page in (data[at : at + PAGE] for data in former for at in range(0, len(data), PAGE)):
            if names and volume.pages.digest(page.rstrip(b"\0")) in dead:
                name = self.random.choice(names)
                return self._write_at(volume, name, 0, page.ljust(PAGE, b"\0"))

    def snapshot(self, volume, name=None):
        """Takes it, or deletes it if it is there."""
        name, taken = name or self.random.choice(_SNAPSHOTS), dict(self.now.snapshots)
        if taken.pop(name, None) is None:
            taken[name], action = self.now.files, snapshots.create
        else:
            action = snapshots.delete
        self.states.append(State(self.now.files, taken))
        try:
            self.durably(partial(action, volume, name))
        except Exception:
            # It can be refused before it is made, or be made and fail to become durable.
            if self._is_refused(volume, name, wanted=name in taken):
                self.states.pop()
            raise

    def roll_back(self, volume, name):
        """If that fails it may have been done all the same, so the writer must not go on."""
        self.states.append(State(self.now.snapshots[name], self.now.snapshots))
        self.durably(partial(roll_back, volume, name))

    def _is_refused(self, volume, name, wanted):
        try:
            return any(each.name == name for each in volume.catalog.history.snapshots()) != wanted
        except StrewfsError:
            return False

    def _create(self, volume, name):
        new = NewFile(stat.S_IFREG | self.random.randrange(0o1000), 0, 0)
        self._apply({name: File(new.mode, b"")}, partial(volume.tree.create, ROOT, name, new))

    def _write(self, volume, name):
        random = self.random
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


def check_counts(volume):
    """Cleaning trusts these two sums."""
    rows = volume.catalog.database.rows
    assert not rows(
        "SELECT id FROM page WHERE refs != (SELECT count(*) FROM extent WHERE page = id)"
        " + (SELECT count(*) FROM old_extent WHERE page = id)"
    )
    assert not rows(
        "SELECT id FROM stripe AS s WHERE kind != 2 AND live_bytes != "
        "(SELECT total(stored) FROM page WHERE stripe = s.id AND refs > 0)"
    )
