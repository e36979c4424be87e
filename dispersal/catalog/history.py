"""Snapshots. Taking one only ends an epoch; a row is set aside when it first changes after that."""

from typing import NamedTuple

from dispersal.catalog.database import Database
from dispersal.catalog.view import VERSIONED

_UNSEEN = "NOT EXISTS (SELECT 1 FROM snapshot WHERE epoch >= born AND epoch < died)"


class Snapshot(NamedTuple):
    epoch: int
    name: bytes
    created_s: int


class History:
    def __init__(self, database: Database) -> None:
        self._database = database
        self.epoch = 1

    def snapshots(self) -> list[Snapshot]:
        return list(
            map(Snapshot._make, self._database.rows("SELECT * FROM snapshot ORDER BY epoch"))
        )

    def add(self, name: bytes, created_s: int) -> Snapshot:
        snapshot = Snapshot(self.epoch, name, created_s)
        self._database.rows("INSERT INTO snapshot VALUES (?, ?, ?)", snapshot)
        self._database.set_meta("epoch", self.epoch + 1)
        self.watch()
        return snapshot

    def remove(self, epoch: int) -> None:
        self._database.rows("DELETE FROM snapshot WHERE epoch = ?", (epoch,))
        self._database.set_meta("prune", True)
        self.watch()

    def prune(self, limit: int) -> bool:
        """Drop up to `limit` old rows that no snapshot sees. True once none is left."""
        if not self._database.meta("prune", bool):
            return True
        for table, (key, _) in VERSIONED.items():
            columns = ", ".join((*key, "died"))
            self._database.rows(
                f"DELETE FROM old_{table} WHERE ({columns}) IN "
                f"(SELECT {columns} FROM old_{table} WHERE {_UNSEEN} LIMIT ?)",
                (limit,),
            )
            if self._database.value("SELECT changes()") == limit:
                return False
        self._database.set_meta("prune", False)
        return True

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
            this_row = " AND ".join(f"{column} = old.{column}" for column in key)
            self._database.rows(
                f"CREATE TEMP TRIGGER keep_changed_{table} AFTER UPDATE ON {table} "
                f"WHEN old.born <= {newest} AND new.born = old.born BEGIN {keep} "
                f"UPDATE {table} SET born = {self.epoch} WHERE {this_row}; END;"
                f"CREATE TEMP TRIGGER keep_deleted_{table} AFTER DELETE ON {table} "
                f"WHEN old.born <= {newest} BEGIN {keep} END"
            )
