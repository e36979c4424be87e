"""Snapshots. Taking one only ends an epoch; a row is set aside when it first changes after that."""

from typing import Annotated, Any, NamedTuple

import msgspec

from dispersal.catalog.database import Database
from dispersal.catalog.view import VERSIONED

_UNSEEN = "NOT EXISTS (SELECT 1 FROM snapshot WHERE epoch >= born AND epoch < died)"


class Snapshot(NamedTuple):
    epoch: int
    name: bytes
    created_s: int


class Rule(msgspec.Struct, frozen=True):
    """Take a snapshot in each interval in which something changed, and keep the last few."""

    every_s: Annotated[int, msgspec.Meta(ge=1)]
    keep: Annotated[int, msgspec.Meta(ge=1)]
    # The snapshots that it keeps, oldest first. Rules may share one.
    epochs: tuple[int, ...] = ()


class History:
    def __init__(self, database: Database) -> None:
        self._database = database
        self.epoch = 1
        # By table, the last key that `prune` has looked at, or None once it is through.
        self._pruned_to: dict[str, tuple[Any, ...] | None] = {}

    def snapshots(self) -> list[Snapshot]:
        return list(
            map(Snapshot._make, self._database.rows("SELECT * FROM snapshot ORDER BY epoch"))
        )

    def add(self, name: bytes, created_s: int) -> Snapshot:
        snapshot = Snapshot(self.epoch, name, created_s)
        self._database.rows("INSERT INTO snapshot VALUES (?, ?, ?)", snapshot)
        self._database.set_meta("epoch", self.epoch + 1)
        if self._database.meta("changed", int) is None:
            self._database.set_meta("changed", self.epoch)
        self.watch()
        return snapshot

    def remove(self, *epochs: int) -> None:
        sql = "DELETE FROM snapshot WHERE epoch IN (SELECT value FROM json_each(?))"
        self._database.rows(sql, (str(list(epochs)),))
        self._database.set_meta("prune", True)
        self._pruned_to.clear()
        self.watch()

    def has_changed_since(self, epoch: int) -> bool:
        """Whether any file differs from what the snapshot of `epoch` holds, or may."""
        changed_in = self._database.meta("changed", int)
        return changed_in is None or changed_in > epoch

    def rules(self) -> list[Rule]:
        return self._database.meta("schedule", list[Rule]) or []

    def set_rules(self, rules: list[Rule]) -> None:
        self._database.set_meta("schedule", sorted(rules, key=lambda rule: rule.every_s))

    def prune(self, limit: int) -> bool:
        """Look at `limit` old rows, and drop those that no snapshot sees. True after the last."""
        if not self._database.meta("prune", bool):
            return True
        for table in VERSIONED:
            if (after := self._pruned_to.get(table, ())) is not None:
                self._pruned_to[table] = self._prune_after(table, after, limit)
                if self._pruned_to[table] is not None:
                    return False
        self._database.set_meta("prune", False)
        return True

    def _prune_after(
        self, table: str, after: tuple[Any, ...], limit: int
    ) -> tuple[Any, ...] | None:
        key = (*VERSIONED[table][0], "died")
        columns, blanks = ", ".join(key), ", ".join("?" * len(key))
        window = f"({columns}) > ({blanks})" if after else "true"
        found = self._database.rows(
            f"SELECT {columns} FROM old_{table} WHERE {window} ORDER BY {columns} LIMIT 1 OFFSET ?",
            (*after, limit),
        )
        last: tuple[Any, ...] = found[0] if found else ()
        if last:
            window += f" AND ({columns}) <= ({blanks})"
        self._database.rows(f"DELETE FROM old_{table} WHERE {window} AND {_UNSEEN}", after + last)
        return last or None

    def watch(self) -> None:
        """Install the writer's triggers. Readers get their effects from the commits."""
        self.epoch = self._database.meta("epoch", int) or 1
        newest = self._database.value("SELECT max(epoch) FROM snapshot")
        for (name,) in self._database.rows(
            "SELECT name FROM temp.sqlite_schema WHERE name GLOB 'keep_*'"
        ):
            self._database.rows(f"DROP TRIGGER temp.{name}")
        for table, (key, columns) in VERSIONED.items() if newest else ():
            values = ", ".join(f"old.{column}" for column in columns.split(", "))
            keep = f"INSERT INTO old_{table} VALUES ({values}, old.born, {self.epoch});"
            if table == "inode":
                # Every change to a name, an attribute or a map also changes some inode.
                now = f"x'{msgspec.msgpack.encode(self.epoch).hex()}'"
                keep += f"UPDATE meta SET value = {now} WHERE key = 'changed' AND value != {now};"
            this_row = " AND ".join(f"{column} = old.{column}" for column in key)
            self._database.rows(
                f"CREATE TEMP TRIGGER keep_changed_{table} AFTER UPDATE ON {table} "
                f"WHEN old.born <= {newest} AND new.born = old.born BEGIN {keep} "
                f"UPDATE {table} SET born = {self.epoch} WHERE {this_row}; END;"
                f"CREATE TEMP TRIGGER keep_deleted_{table} AFTER DELETE ON {table} "
                f"WHEN old.born <= {newest} BEGIN {keep} END"
            )
