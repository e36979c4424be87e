"""Programs that write until their mount dies, and then say whether it kept its promises.

Each has `step`, which is called in a loop, and `check`, which is called on the next mount and
takes up whatever it finds there of the step that was cut short.
"""

import contextlib
import os
import random
import sqlite3

from tests.mounted.posix.calls import get, opened, put_durably


def content(seed, size):
    return random.Random(seed).randbytes(size)


def sync_directory(path):
    with opened(path, os.O_RDONLY) as fd:
        os.fsync(fd)


class Load:
    def __init__(self, root):
        self.path = root / type(self).__name__
        self.rng = random.Random(type(self).__name__)
        self.steps = 0


class NewFiles(Load):
    """Small files and large ones; some are deleted again, which gives the cleaner work."""

    def __init__(self, root):
        super().__init__(root)
        self.path.mkdir()
        sync_directory(root)
        self.kept, self.deleted = {}, set()

    def step(self):
        name = f"{self.rng.getrandbits(64):x}"
        size = self.rng.randrange(self.rng.choice([100, 100_000, 3_000_000]))
        put_durably(self.path / name, content(name, size))
        self.kept[name] = size
        if len(self.kept) > 25:
            victim = self.rng.choice(list(self.kept))
            del self.kept[victim]
            os.unlink(self.path / victim)
            sync_directory(self.path)
            self.deleted.add(victim)

    def check(self):
        names = set(os.listdir(self.path))
        assert not names & self.deleted
        for name, size in self.kept.items():
            assert get(self.path / name) == content(name, size), name
        for name in names - self.kept.keys():
            get(self.path / name)
            os.unlink(self.path / name)


class Log(Load):
    def __init__(self, root):
        super().__init__(root)
        put_durably(self.path, b"")
        self.synced = b""

    def step(self):
        record = self.rng.randbytes(self.rng.randrange(1, 9000))
        with opened(self.path, os.O_WRONLY | os.O_APPEND) as fd:
            os.write(fd, record)
            os.fdatasync(fd)
            self.synced += record

    def check(self):
        found = get(self.path)
        assert found.startswith(self.synced)
        self.synced = found


class Replacing(Load):
    """Saves as editors do. The file is always one whole version, and never an older one."""

    def __init__(self, root):
        super().__init__(root)
        put_durably(self.path, b"")
        self.allowed = [b""]

    def step(self):
        data = self.rng.randbytes(150_000)
        self.allowed.append(data)
        put_durably(self.path.with_suffix(".new"), data)
        os.rename(self.path.with_suffix(".new"), self.path)
        sync_directory(self.path.parent)
        self.allowed = [data]

    def check(self):
        found = get(self.path)
        assert found in self.allowed
        self.allowed = [found]


class Overwriting(Load):
    BLOCK = 4096

    def __init__(self, root):
        super().__init__(root)
        self.blocks, self.unsynced = [bytes(self.BLOCK)] * 500, {}
        put_durably(self.path, b"".join(self.blocks))

    def step(self):
        with opened(self.path) as fd:
            for index in self.rng.sample(range(len(self.blocks)), 10):
                self.unsynced[index] = self.rng.randbytes(self.BLOCK)
                os.pwrite(fd, self.unsynced[index], index * self.BLOCK)
            os.fsync(fd)
            while self.unsynced:
                index, self.blocks[index] = self.unsynced.popitem()

    def check(self):
        with open(self.path, "rb") as file:
            found = list(iter(lambda: file.read(self.BLOCK), b""))
        for index, (block, synced) in enumerate(zip(found, self.blocks, strict=True)):
            assert block in (synced, self.unsynced.get(index)), index
        self.blocks, self.unsynced = found, {}


class Database(Load):
    def __init__(self, root):
        super().__init__(root)
        self.rows = 0
        with self.connect() as connection:
            connection.execute("CREATE TABLE t(value BLOB UNIQUE)")

    def connect(self):
        return contextlib.closing(sqlite3.connect(self.path, isolation_level=None))

    def step(self):
        with self.connect() as connection:
            connection.execute("PRAGMA synchronous = EXTRA")
            connection.execute("INSERT INTO t VALUES (randomblob(3000)), (randomblob(3000))")
            # SQLite reports success if it cannot open the directory to sync its journal's removal.
            sync_directory(self.path.parent)
            self.rows += 2

    def check(self):
        with self.connect() as connection:
            assert connection.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
            (rows,) = connection.execute("SELECT count(*) FROM t").fetchone()
        assert rows in (self.rows, self.rows + 2), (rows, self.rows)
        self.rows = rows


class Scratch(Load):
    """Never syncs, and has an open file without a name most of the time."""

    def step(self):
        with opened(self.path) as fd:
            os.unlink(self.path)
            for _ in range(6):
                os.write(fd, os.urandom(1 << 20))

    def check(self):
        self.path.unlink(missing_ok=True)


LOADS = (NewFiles, Log, Replacing, Overwriting, Database, Scratch)
