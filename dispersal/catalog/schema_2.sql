-- What format 2 adds to schema.sql. Opening a catalog adds whatever it lacks of this, before any
-- commit is applied, so each table must be right while it is empty.

CREATE INDEX stripe_dead ON stripe(id) WHERE live_bytes = 0;
CREATE INDEX stripe_kind ON stripe(kind);
CREATE INDEX stripe_size ON stripe(stored_bytes);
CREATE INDEX stripe_fullness ON stripe(live_bytes * 1000 / stored_bytes) WHERE live_bytes > 0;
CREATE TABLE placement(shape BLOB PRIMARY KEY, stripes, stored_bytes) WITHOUT ROWID;

-- Files that were shortened, and whose maps may still have extents past their end.
CREATE TABLE dropped_tail(ino INTEGER PRIMARY KEY);
-- The nodes of signature trees.
CREATE TABLE branch(map INTEGER, level INTEGER, idx INTEGER, summary BLOB, born,
    PRIMARY KEY(map, level, idx)) WITHOUT ROWID;
CREATE TABLE old_branch(map INTEGER, level INTEGER, idx INTEGER, summary BLOB, born, died INTEGER,
    PRIMARY KEY(map, level, idx, died)) WITHOUT ROWID;
