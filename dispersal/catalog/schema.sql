-- The catalog, as docs/format.md describes it. Every table has a primary key, or SQLite's
-- sessions would not see it. `born` and `died` are snapshot epochs.

CREATE TABLE meta(key TEXT PRIMARY KEY, value BLOB NOT NULL) WITHOUT ROWID;
CREATE TABLE term(term INTEGER PRIMARY KEY, nonce BLOB NOT NULL, last_commit INTEGER NOT NULL);

CREATE TABLE inode(ino INTEGER PRIMARY KEY, mode, uid, gid, nlink, size, rdev,
    atime_s, atime_ns, mtime_s, mtime_ns, ctime_s, ctime_ns, map, pages, parent, target, born);
CREATE INDEX inode_orphans ON inode(ino) WHERE nlink = 0;
CREATE TABLE entry(parent INTEGER, name BLOB, ino, cursor, born,
    PRIMARY KEY(parent, name)) WITHOUT ROWID;
CREATE INDEX entry_order ON entry(parent, cursor, ino);
CREATE TABLE xattr(ino INTEGER, name BLOB, value, born, PRIMARY KEY(ino, name)) WITHOUT ROWID;
CREATE TABLE extent(map INTEGER, idx INTEGER, page INTEGER, born,
    PRIMARY KEY(map, idx)) WITHOUT ROWID;
CREATE TABLE dropped_map(map INTEGER PRIMARY KEY);

CREATE TABLE page(id INTEGER PRIMARY KEY, digest BLOB, signature BLOB, length,
    stripe INTEGER, offset INTEGER, stored, refs);
CREATE INDEX page_digest ON page(substr(digest, 1, 6));
CREATE INDEX page_place ON page(stripe, offset);
CREATE TABLE stripe(id INTEGER PRIMARY KEY, kind, live_bytes, stored_bytes, descriptor BLOB);

CREATE TABLE snapshot(epoch INTEGER PRIMARY KEY, name BLOB, created_s);
CREATE TABLE old_inode(ino INTEGER, mode, uid, gid, nlink, size, rdev,
    atime_s, atime_ns, mtime_s, mtime_ns, ctime_s, ctime_ns, map, pages, parent, target, born,
    died INTEGER, PRIMARY KEY(ino, died)) WITHOUT ROWID;
CREATE TABLE old_entry(parent INTEGER, name BLOB, ino, cursor, born, died INTEGER,
    PRIMARY KEY(parent, name, died)) WITHOUT ROWID;
CREATE INDEX old_entry_order ON old_entry(parent, cursor);
CREATE TABLE old_xattr(ino INTEGER, name BLOB, value, born, died INTEGER,
    PRIMARY KEY(ino, name, died)) WITHOUT ROWID;
CREATE TABLE old_extent(map INTEGER, idx INTEGER, page INTEGER, born, died INTEGER,
    PRIMARY KEY(map, idx, died)) WITHOUT ROWID;
