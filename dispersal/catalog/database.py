"""The SQLite connection under the catalog: its lock, its journal of changes, and its image."""

import functools
import itertools
import threading
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from types import TracebackType
from typing import Any, TypeVar

import apsw
import msgspec

from backends.protocol import StrewfsError
from dispersal.base.envelope import Malformed
from dispersal.catalog import schema
from dispersal.catalog.memo import Memo

T = TypeVar("T")

_CACHE_KIB = 48 * 1024
_WAL_PAGES = 4000
_ROWS_PER_STATEMENT = 64
_LOCAL_FAULTS = (apsw.FullError, apsw.IOError, apsw.CorruptError, apsw.NotADBError)
# Two bytes of SQLite's header say whether the file is in WAL mode. An image never is.
_WAL_FLAGS, _NOT_WAL = slice(18, 20), b"\1\1"


class CatalogFailed(StrewfsError):
    """The local copy of the catalog can no longer be trusted. The backends are not affected."""


@functools.cache
def _with_rows(sql: str, count: int, width: int) -> str:
    return sql.format("VALUES " + ", ".join([f"({', '.join('?' * width)})"] * count))


class Database:
    """A cache of what the backends hold, so it is never synced. `path` None keeps it in memory.

    `with database:` takes the lock and makes the statements inside all or nothing.
    """

    def __init__(self, path: Path | None, image: Iterable[bytes | memoryview] | None) -> None:
        """Starts from `image`, or with None from the file that is already at `path`."""
        self.path = path
        self.lock = threading.RLock()
        self.failure = ""
        self.memo = Memo()
        self._session: apsw.Session | None = None
        self._changes_at_cut = 0
        if path is not None and image is not None:
            Path(f"{path}-wal").unlink(missing_ok=True)
            with path.open("wb") as file:
                file.writelines(image)
        self._connection = apsw.Connection(str(path or ":memory:"), statementcachesize=512)
        try:
            if path is None:
                self._connection.deserialize("main", b"".join(image or ()))
            self._connection.config(apsw.SQLITE_DBCONFIG_TRUSTED_SCHEMA, 0)
            # Otherwise a statement such as one with `LIMIT ?` is compiled anew for each call.
            self._connection.config(apsw.SQLITE_DBCONFIG_ENABLE_QPSG, 1)
            self.rows(
                "PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = WAL;"
                "PRAGMA synchronous = OFF; PRAGMA temp_store = MEMORY;"
                # Deleted names must not linger in the free pages of later checkpoints.
                "PRAGMA secure_delete = ON; PRAGMA cell_size_check = ON;"
                f"PRAGMA cache_size = -{_CACHE_KIB}; PRAGMA wal_autocheckpoint = {_WAL_PAGES}"
            )
            with self:
                for statement in schema.missing_statements(self.rows(schema.LISTING)):
                    self.rows(statement)
        except (apsw.Error, UnicodeError) as error:
            self._connection.close()
            raise Malformed(f"the catalog is not a valid database ({error})") from None

    @classmethod
    def empty(cls, path: Path | None) -> "Database":
        return cls(path, [schema.empty_image()])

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

    def __exit__(
        self, kind: object, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        try:
            if error is not None:
                self.memo.clear()
            if not self.failure:
                self.rows(
                    "RELEASE change" if error is None else "ROLLBACK TO change; RELEASE change"
                )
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

    def start_journal(self) -> None:
        self.rows("BEGIN")
        self._session = apsw.Session(self._connection, "main")
        self._session.attach()
        self._changes_at_cut = self._connection.total_changes()

    @property
    def pending_changes(self) -> int:
        with self.lock:
            if self._session is None:
                return 0
            return self._connection.total_changes() - self._changes_at_cut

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
        return changes

    def apply(self, changes: bytes) -> None:
        try:
            with self.lock:
                self.memo.clear()
                apsw.Changeset.apply(changes, self._connection)
        except (apsw.FullError, apsw.IOError) as error:
            raise self._fail(error) from None
        except apsw.Error as error:
            raise Malformed(f"a commit does not fit the catalog before it ({error})") from None

    def freeze(self) -> "Image":
        """The database as it is now, between journals. Later changes wait in the WAL."""
        if self.path is None:
            return Image(self, bytes(self._connection.serialize("main")))
        self.rows("PRAGMA wal_checkpoint(TRUNCATE); PRAGMA wal_autocheckpoint = 0")
        return Image(self, None)

    def thaw(self) -> None:
        self.rows(f"PRAGMA wal_autocheckpoint = {_WAL_PAGES}")

    def replace_with(self, other: "Database") -> None:
        with self.lock, self._connection.backup("main", other._connection, "main") as backup:
            self.memo.clear()
            backup.step()

    @property
    def size_bytes(self) -> int:
        return int(self.value("PRAGMA page_count") * self.value("PRAGMA page_size"))

    def close(self) -> None:
        with self.lock:
            self.failure = self.failure or "the volume is closed"
            self.memo.clear()
            if self._session is not None:
                self._session.close()
                self._session = None
            self._connection.close(force=True)

    def _fail(self, error: apsw.Error) -> CatalogFailed:
        # SQLite may have rolled back more than the failed statement, so nothing more is committed.
        self.failure = (
            f"the local catalog {self.path} failed ({error}); all that was synced is safe on the "
            "backends. Make room in the state directory and mount again"
        )
        with self.lock:
            self.memo.clear()
        return CatalogFailed(self.failure)


class Image:
    """The bytes of a frozen database, readable without its lock until `release`."""

    def __init__(self, database: Database, content: bytes | None) -> None:
        self._database = database
        self._content = content

    def check(self) -> None:
        """A checkpoint replaces the journal, so a local disk's fault must not get into it."""
        if self._content is None and (path := self._database.path) is not None:
            flags = apsw.SQLITE_OPEN_READONLY | apsw.SQLITE_OPEN_URI
            connection = apsw.Connection(path.absolute().as_uri() + "?immutable=1", flags)
            try:
                if (verdict := connection.execute("PRAGMA quick_check(1)").get) != "ok":
                    raise apsw.CorruptError(verdict)
            except apsw.Error as error:
                raise self._database._fail(error) from None
            finally:
                connection.close()

    def chunks(self, size: int) -> Iterator[bytes]:
        for index, chunk in enumerate(self._raw_chunks(size)):
            if index == 0:
                chunk = chunk[: _WAL_FLAGS.start] + _NOT_WAL + chunk[_WAL_FLAGS.stop :]
            yield chunk

    def _raw_chunks(self, size: int) -> Iterator[bytes]:
        if self._content is not None:
            yield from (self._content[at : at + size] for at in range(0, len(self._content), size))
        elif self._database.path is not None:
            with self._database.path.open("rb", buffering=0) as file:
                yield from iter(lambda: file.read(size), b"")

    def release(self) -> None:
        if not self._database.failure:
            self._database.thaw()


def touched_keys(changes: bytes) -> Iterator[tuple[str, Sequence[Any]]]:
    """The table of each changed row, and its values, of which the key is always among them."""
    for change in apsw.Changeset.iter(changes):
        yield change.name, (change.new if change.op == "INSERT" else change.old) or ()
