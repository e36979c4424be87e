"""The SQLite connection under the catalog: its lock, its journal of changes, and its image."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from types import TracebackType
from typing import Any, TypeVar

import apsw
import msgspec

from backends.protocol import StrewfsError
from dispersal.base.envelope import Malformed
from dispersal.base.world import World
from dispersal.catalog import schema
from dispersal.catalog.image import vfs
from dispersal.catalog.image.blocks import BLOCK_BYTES
from dispersal.catalog.image.image import Image as Image
from dispersal.catalog.memo import Memo

T = TypeVar("T")

_CACHE_KIB = 48 * 1024
_COPY_CACHE_KIB = 8 * 1024
_ROWS_PER_STATEMENT = 64
# SQLite hands over its changed pages this often, and not all at once while a commit is cut.
_FLUSH_CHANGES = 512
_LOCAL_FAULTS = (apsw.FullError, apsw.IOError, apsw.CorruptError, apsw.NotADBError)


class CatalogFailed(StrewfsError):
    """The local copy of the catalog can no longer be trusted. The backends are not affected."""


@functools.cache
def _with_rows(sql: str, count: int, width: int) -> str:
    return sql.format("VALUES " + ", ".join([f"({', '.join('?' * width)})"] * count))


class Database:
    """An image of the catalog, and the changes made to it since. It never writes to a disk.

    `with database:` takes the lock and makes the statements inside all or nothing.
    """

    def __init__(self, image: Image, world: World = World(), cache_kib: int = _CACHE_KIB) -> None:
        """One that only a single thread uses needs no `world`."""
        self.lock = world.lock()
        self.failure = ""
        self.memo = Memo()
        self._is_closed = False
        self._cache_kib = cache_kib
        self._session: apsw.Session | None = None
        self._carried: list[bytes] = []
        self._changes_at_cut = self._changes_at_flush = self._depth = 0
        self._file = vfs.ImageFile(image)
        self._connection = _connect(self._file, cache_kib)

    @classmethod
    def empty(cls, world: World = World()) -> "Database":
        return cls(Image.of([schema.empty_image()]), world)

    def rows(self, sql: str, values: Sequence[Any] = ()) -> list[Any]:
        with self.lock:
            if self.failure:
                raise CatalogFailed(self.failure)
            try:
                return self._connection.execute(sql, values).fetchall()
            except UnicodeDecodeError:
                raise Malformed("the catalog holds text that is not UTF-8") from None
            except _LOCAL_FAULTS as error:
                raise self._fail(error) from None

    def many(self, sql: str, rows: Sequence[Sequence[Any]]) -> list[Any]:
        """Run `sql` with its `{}` standing for `rows` as a list of VALUES.

        Each step of SQLite hands the interpreter's lock to another thread and has to win it back,
        which costs more than a row does. So a batch is one statement.
        """
        found = []
        for start in range(0, len(rows), _ROWS_PER_STATEMENT):
            batch = rows[start : start + _ROWS_PER_STATEMENT]
            values = list(itertools.chain.from_iterable(batch))
            found += self.rows(_with_rows(sql, len(batch), len(batch[0])), values)
        return found

    def value(self, sql: str, values: Sequence[Any] = ()) -> Any:
        rows = self.rows(sql, values)
        return rows[0][0] if rows else None

    def __enter__(self) -> None:
        self.lock.acquire()
        try:
            self.rows("SAVEPOINT change")
        except BaseException:
            self.lock.release()
            raise
        self._depth += 1

    def __exit__(
        self, kind: object, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        try:
            self._depth -= 1
            if error is not None:
                self.memo.clear()
            if not self.failure:
                self.rows(
                    "RELEASE change" if error is None else "ROLLBACK TO change; RELEASE change"
                )
                if self._connection.total_changes() - self._changes_at_flush > _FLUSH_CHANGES:
                    self._flush()
        finally:
            self.lock.release()

    def meta(self, key: str, kind: type[T]) -> T | None:
        stored = self.value("SELECT value FROM meta WHERE key = ?", (key,))
        try:
            return None if stored is None else msgspec.msgpack.decode(stored, type=kind)
        except (msgspec.DecodeError, TypeError, UnicodeError, RecursionError) as error:
            raise Malformed(f"the catalog's {key} makes no sense ({error})") from None

    def set_meta(self, key: str, value: object) -> None:
        self.rows(
            "INSERT INTO meta VALUES (?, ?) ON CONFLICT DO UPDATE SET value = excluded.value",
            (key, msgspec.msgpack.encode(value)),
        )

    def start_journal(self, carried: Sequence[bytes] = ()) -> None:
        """`carried` are the patchsets of earlier journals that no commit took after all."""
        self.rows("BEGIN")
        self._carried = list(carried)
        self._session = apsw.Session(self._connection, "main")
        self._session.attach()
        self._changes_at_cut = self._changes_at_flush = self._connection.total_changes()

    @property
    def total_changes(self) -> int:
        with self.lock:
            return 0 if self._is_closed else self._connection.total_changes()

    @property
    def pending_changes(self) -> int:
        with self.lock:
            if self._session is None:
                return 0
            return self._connection.total_changes() - self._changes_at_cut + len(self._carried)

    def end_journal(self) -> bytes:
        """All that changed since `start_journal`, as a SQLite patchset."""
        assert self._session is not None
        self.rows("COMMIT")
        try:
            changes = self._session.patchset()
        except _LOCAL_FAULTS as error:
            raise self._fail(error) from None
        self._session.close()
        self._session = None
        if not self._carried:
            return changes
        builder = apsw.ChangesetBuilder()  # type: ignore[no-untyped-call]
        for each in (*self._carried, changes):
            builder.add(each)
        return builder.output()

    def record(self, change: Callable[[], None]) -> bytes:
        """Make a change between journals, and return it as a patchset."""
        self.start_journal()
        change()
        return self.end_journal()

    def apply(self, changes: bytes) -> None:
        try:
            with self.lock:
                self.memo.clear()
                apsw.Changeset.apply(changes, self._connection)
        except apsw.Error as error:
            if self._file.fault:
                raise self._fail(error) from None
            raise Malformed(f"a commit does not fit the catalog before it ({error})") from None

    def freeze(self) -> Image:
        """The database as it is now. Not from inside `with database:`."""
        with self.lock:
            if self.failure:
                raise CatalogFailed(self.failure)
            assert not self._depth
            self._flush()
            return self._file.freeze()

    def copy(self) -> "Database":
        """As it is now, with a lock of its own, for long reads. Making one copies no data."""
        return Database(self.freeze(), cache_kib=_COPY_CACHE_KIB)

    def switch_to(self, image: Image) -> None:
        """Forget everything and go on from `image`. Not for a writer."""
        file = vfs.ImageFile(image)
        connection = _connect(file, self._cache_kib)
        with self.lock:
            if self._is_closed:
                raise CatalogFailed(self.failure)
            self._connection.close(force=True)
            self._file, self._connection, self.failure = file, connection, ""
            self.memo.clear()

    @property
    def is_damaged(self) -> bool:
        return bool(self.failure) and not self._is_closed

    @property
    def base(self) -> Image:
        """What was last frozen."""
        return self._file.base

    @property
    def written_blocks(self) -> int:
        return self._file.written_blocks

    @property
    def size_bytes(self) -> int:
        return int(self.value("PRAGMA page_count")) * BLOCK_BYTES

    @property
    def exceeds_cache(self) -> bool:
        return self._file.block_count * BLOCK_BYTES > self._cache_kib * 1024

    def close(self) -> None:
        with self.lock:
            self.failure = self.failure or "the volume is closed"
            self._is_closed = True
            self.memo.clear()
            if self._session is not None:
                self._session.close()
                self._session = None
            self._connection.close(force=True)
            # Lets go of the cached catalog's file, and of the pin on it.
            self._file = vfs.ImageFile(Image.of([]))

    def _flush(self) -> None:
        """The journal goes on: a session outlasts transactions."""
        if self._session is not None and not self._depth:
            self.rows("COMMIT; BEGIN")
            self._changes_at_flush = self._connection.total_changes()

    def _fail(self, error: apsw.Error) -> CatalogFailed:
        # SQLite may have rolled back more than the failed statement, so nothing more is committed.
        with self.lock:
            self.failure = describe_failure(self._file.fault or error)
            self._file.base.base.mark_damaged()
            self.memo.clear()
        return CatalogFailed(self.failure)


def describe_failure(cause: object) -> str:
    return (
        f"the local catalog failed ({cause}); all that was synced is safe on the backends. "
        "Check the disk of the state directory and mount again, which rebuilds the catalog"
    )


def _connect(file: vfs.ImageFile, cache_kib: int) -> apsw.Connection:
    """Also adds what a catalog of an older format lacks, before any commit can be applied."""
    with contextlib.ExitStack() as undo:
        try:
            connection = vfs.connect(file)
            undo.callback(connection.close, True)
            connection.config(apsw.SQLITE_DBCONFIG_TRUSTED_SCHEMA, 0)
            # Otherwise a statement such as one with `LIMIT ?` is compiled anew for each call.
            connection.config(apsw.SQLITE_DBCONFIG_ENABLE_QPSG, 1)
            connection.execute(
                "PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = MEMORY;"
                "PRAGMA synchronous = OFF; PRAGMA temp_store = MEMORY;"
                # Deleted names must not linger in the free pages of later checkpoints.
                "PRAGMA secure_delete = ON; PRAGMA cell_size_check = ON;"
                f"PRAGMA cache_size = -{cache_kib}"
            ).fetchall()
            if connection.execute("PRAGMA page_size").get != BLOCK_BYTES:
                raise Malformed("the catalog's pages have an unknown size")
            for statement in schema.missing_statements(connection.execute(schema.LISTING)):
                connection.execute(statement)
        except (apsw.Error, UnicodeError) as error:
            if file.fault:
                raise CatalogFailed(describe_failure(file.fault)) from None
            raise Malformed(f"the catalog is not a valid database ({error})") from None
        undo.pop_all()
        return connection


def touched_keys(changes: bytes) -> Iterator[tuple[str, Sequence[Any]]]:
    """The table of each changed row, and its values, of which the key is always among them."""
    for change in apsw.Changeset.iter(changes):
        yield change.name, (change.new if change.op == "INSERT" else change.old) or ()
