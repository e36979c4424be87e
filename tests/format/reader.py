"""A reader that follows docs/format.md and docs/algebra.md, and imports nothing of strewfs.

It takes the newest commit and fails at any damage, where strewfs would look further.

    python reader.py PATH BACKEND... [--snapshot NAME] [--passphrase TEXT]
"""

import argparse
import base64
import hashlib
import json
import os
import struct
import sys
from functools import cache, reduce
from pathlib import Path

import apsw
import xxhash
import zstandard
from blake3 import blake3
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from msgspec import msgpack

INODE = """ino, mode, uid, gid, nlink, size, rdev, atime_s, atime_ns, mtime_s, mtime_ns,
    ctime_s, ctime_ns, map, pages, parent, target, born"""
# Columns and primary key.
VERSIONED = {
    "inode": (INODE, "ino"),
    "entry": ("parent, name, ino, cursor, born", "parent, name"),
    "xattr": ("ino, name, value, born", "ino, name"),
    "extent": ("map, idx, page, born", "map, idx"),
    "branch": ("map, level, idx, summary, born", "map, level, idx"),
}
TABLES = {
    **VERSIONED,
    **{f"old_{name}": (f"{c}, died", f"{key}, died") for name, (c, key) in VERSIONED.items()},
    "meta": ("key, value", "key"),
    "term": ("term, nonce, last_commit", "term"),
    "dropped_map": ("map", "map"),
    "dropped_tail": ("ino", "ino"),
    "placement": ("shape, stripes, stored_bytes", "shape"),
    "page": ("id, digest, signature, length, stripe, offset, stored, refs", "id"),
    "stripe": ("id, kind, live_bytes, stored_bytes, descriptor", "id"),
    "snapshot": ("epoch, name, created_s", "epoch"),
}
# By t and width.
BINARY = {
    (2, 6): "1001011 0101110 0010111",
    (3, 6): "1000110 0100101 0010011 0001111",
    (3, 7): "10010110 01010101 00110011 00001111",
    (4, 14): "100001010011011 010001111010110 001000111101011 000101001101110 000010100110111",
}
BINARY_NEEDED = {(2, 6): 4, (3, 6): 5, (3, 7): 5, (4, 14): 9}

POWERS = [1]
while len(POWERS) < 255:
    POWERS.append(POWERS[-1] << 1 ^ (0x11D if POWERS[-1] & 0x80 else 0))
LOGS = {power: log for log, power in enumerate(POWERS)}
PUBLIC = [(point, 1) for point in [0, *POWERS]]


def times(a, b):
    return a and b and POWERS[(LOGS[a] + LOGS[b]) % 255]


def over(a, b):
    return times(a, POWERS[-LOGS[b]])


@cache
def products(factor):
    return bytes(times(factor, value) for value in range(256))


def mix(factors, vectors):
    terms = (v.translate(products(f)) for f, v in zip(factors, vectors, strict=True))
    return reduce(int.__xor__, map(int.from_bytes, terms)).to_bytes(len(vectors[0]))


def lagrange(positions, count, i):
    """Position i of a codeword in terms of the first `count`; a position is (point, scale)."""
    (x, scale), row = positions[i], []
    for point, own_scale in positions[:count]:
        factors = (over(x ^ p, point ^ p) for p, _ in positions[:count] if p != point)
        row.append(reduce(times, factors, over(scale, own_scale)))
    return bytes(row)


def secret_positions(seed, width):
    draws = hashlib.shake_256(b"strewfs secret code" + seed).digest(8 * width)
    unused = list(range(256))
    return [
        (unused.pop(d // 255 % len(unused)), d % 255 + 1)
        for (d,) in struct.iter_unpack("<Q", draws)
    ]


def solve(rows, shares, k):
    """The k data columns, by Gauss-Jordan elimination."""
    size = len(rows[0])
    system = [rows[index] + share for index, share in shares.items()]
    for column in range(size):
        pivot = system.pop(next(i for i in range(column, len(system)) if system[i][column]))
        pivot = mix([over(1, pivot[column])], [pivot])
        system = [mix([1, row[column]], [row, pivot]) for row in system]
        system.insert(column, pivot)
    return b"".join(row[size:] for row in system[:k])


def crypt(key, lane, data):
    counter = (lane << 64).to_bytes(16, "big")
    return Cipher(algorithms.AES(key), modes.CTR(counter)).encryptor().update(data)


def checked(data):
    assert xxhash.xxh3_64_intdigest(data[:-8]).to_bytes(8, "big") == data[-8:], "checksum"
    return data[:-8]


def unwrap(magic, data):
    known = [magic + struct.pack("<HI", version, 0) for version in (1, 2, 3)]
    assert checked(data)[:14] in known, "magic, version or flags"
    return data[14:-8]


def payload(fragment, size):
    cells = -(-size // 65536)
    table, data = checked(fragment[: 201 + 24 * cells])[193:], fragment[201 + 24 * cells :]
    for row in range(cells):
        checked(data[row * 65536 :][:65536] + table[8 * row :][:8])
    return data


def without(label, key):
    return {name: value for name, value in label.items() if name != key}


def as_json(value):
    return json.dumps(value, separators=(",", ":"), ensure_ascii=False).encode()


class Reader:
    def __init__(self, directories, passphrase=b""):
        self.slots, self.master, self.plaintexts = {}, None, {}
        for directory in map(Path, directories):
            text = unwrap(b"STREWLBL", max(directory.glob("labels/*")).read_bytes())
            label = json.loads(text)
            self.slots[label["slot"]] = directory
        settings = label["settings"]
        if "incarnation" in label:
            digest = base64.b64encode(blake3(as_json(settings)).digest()).decode()
            signed = as_json([label["slot"], label["incarnation"], digest])
            keys, covered = settings, blake3(signed).digest()
        else:
            keys, signed = label, as_json(without(label, "signature"))
            bare = without(label, "signature") | {"mac": ""}
            covered = as_json(bare if "version" in label else [label["slot"], settings])
        if wrapped := settings.get("wrapped_key"):
            salt, sealed = (base64.b64decode(wrapped[name]) for name in ("salt", "sealed"))
            cost = {"n": 1 << wrapped["log_cost"], "r": 8, "p": 1, "maxmem": 1 << 28}
            key = hashlib.scrypt(passphrase, salt=salt, dklen=32, **cost)
            self.master = AESGCM(key).decrypt(bytes(12), sealed, None)
            assert self.derive(b"label", covered) == base64.b64decode(label["mac"]), "label"
        self.signed_since = keys.get("signed_since")
        if self.signed_since:
            self.public_key = base64.b64decode(keys["public_key"])
            self.verify(b"label", signed, base64.b64decode(label["signature"]))
            volume = base64.b64decode(label["settings"]["volume"])
            if volume[12:] == blake3(b"strewfs id\0" + volume[:12]).digest(4):
                assert volume[:12] == blake3(b"strewfs volume\0" + self.public_key).digest(12), "id"
        self.catalog = apsw.Connection(":memory:")
        self.build_catalog(self.head())

    def derive(self, purpose, salt=b""):
        return blake3(purpose + b"\0" + salt, key=self.master).digest()

    def verify(self, purpose, text, signature):
        message = b"strewfs " + purpose + b"\0" + blake3(text).digest()
        Ed25519PublicKey.from_public_bytes(self.public_key).verify(signature, message)

    def head(self):
        paths = [path for place in self.slots.values() for path in place.glob("commits/*")]
        newest, shares = max(path.stem for path in paths), {}
        for path in (path for path in paths if path.stem == newest):
            header = unwrap(b"STREWFRG", path.read_bytes()[:193])
            fields = struct.unpack("<16sQ16s6B3I16s32HB32s", header)
            shares[fields[-2]] = fields[-1]
        secrecy, k, m, t, binary = fields[4:9]
        secrecy, secret = ("none", "keyless", "key", "perfect")[secrecy], b""
        if any(map(any, shares.values())):
            needed = BINARY_NEEDED[t, k + t + m] if binary else k + t
            secret = solve([lagrange(PUBLIC, needed, i) for i in range(k + t + m)], shares, needed)
        layout = {"secrecy": secrecy, "k": k, "m": m, "t": t, "binary": bool(binary)}
        return [[*fields[:3], True, layout, fields[13 : 13 + k + t + m], *fields[9:13]], secret]

    def plaintext(self, descriptor):
        (_, stripe_id, salt, is_commit, layout, placement, size, *_), secret = descriptor
        if stripe_id in self.plaintexts:
            return self.plaintexts[stripe_id]
        k, t, width, key = layout["k"], layout["t"], len(placement), None
        folder = ((stripe_id >> 32) + (stripe_id >> 10)) % 1024
        name = ("commits" if is_commit else f"stripes/{folder:03x}") + f"/{stripe_id:016x}"
        shares = {
            index: payload((self.slots[slot] / f"{name}.{index:02d}").read_bytes(), size)
            for index, slot in enumerate(placement)
            if slot in self.slots
        }
        positions = PUBLIC
        if layout["secrecy"] == "key":
            key, blinding = self.derive(b"stripe", salt), self.derive(b"blinding", salt)
            positions = secret_positions(self.derive(b"code", salt), width)
            shares = {i: crypt(blinding, i, s) if i >= k else s for i, s in shares.items()}
        elif needed := len(secret) // 32:
            key = mix(lagrange(PUBLIC, needed, 32), [secret[32 * i :][:32] for i in range(needed)])
        if layout["binary"]:
            generator = BINARY[t, width].split()
            rows = [bytes(int(row[i + 1]) for row in generator) for i in range(width)]
        else:
            rows = [lagrange(positions, k + t, i + (k if t else 0)) for i in range(width)]
        data = solve(rows, shares, k)
        return self.plaintexts.setdefault(stripe_id, crypt(key, 0, data) if key else data)

    def record(self, descriptor):
        volume, stripe_id, salt, *_, offset, length, _ = descriptor[0]
        record = self.plaintext(descriptor)[offset : offset + length]
        key = self.derive(b"record") if self.master else bytes(32)
        sealed = volume + struct.pack("<Q", stripe_id) + salt + record[:-16]
        assert blake3(sealed, key=key).digest(16) == record[-16:], "seal"
        value = msgpack.decode(zstandard.decompress(record[16:-16]))
        if "changes" in value and self.signed_since and stripe_id >> 32 >= self.signed_since:
            links = msgpack.encode([value["parent"], value["checkpoint"]])
            self.verify(b"commit", sealed[:40] + links + value["changes"], value["signature"])
        return value

    def build_catalog(self, descriptor):
        self.checkpoint, self.commits = self.record(descriptor)["checkpoint"], []
        base_id = self.checkpoint and self.checkpoint["commit_id"]
        while descriptor and descriptor[0][1] != base_id:
            self.commits.insert(0, descriptor)
            descriptor = self.record(descriptor)["parent"]
        if self.checkpoint:
            manifest = self.record(self.checkpoint["manifest"])
            stripes = {each[0][1]: self.plaintext(each) for each in manifest["stripes"]}

            def content(digest, stripe_id, offset, length, covers=None):
                chunk = zstandard.decompress(stripes[stripe_id][offset : offset + length])
                assert blake3(chunk).digest() == digest, "chunk"
                return b"".join(content(*c) for c in msgpack.decode(chunk)) if covers else chunk

            tops = [manifest["root"]] if "root" in manifest else manifest["chunks"]
            self.catalog.deserialize("main", b"".join(content(*each) for each in tops))
        for table, (columns, key) in TABLES.items():
            sql = f"CREATE TABLE IF NOT EXISTS {table}({columns}, PRIMARY KEY({key}))"
            self.catalog.execute(sql)
        for commit in self.commits:
            apsw.Changeset.apply(self.record(commit)["changes"], self.catalog)
            sql = "UPDATE stripe SET kind = 1, descriptor = ? WHERE id = ?"
            self.catalog.execute(sql, (msgpack.encode(commit), commit[0][1]))

    def one(self, sql, *values):
        [row] = self.catalog.execute(sql, values)
        return row if len(row) > 1 else row[0]

    def read(self, path, snapshot=None):
        inode, entry, extent = tables = ("inode", "entry", "extent")
        if snapshot:
            epoch = self.one("SELECT epoch FROM snapshot WHERE name = ?", snapshot)
            inode, entry, extent = (
                f"(SELECT {TABLES[t][0]} FROM {t} WHERE born <= {epoch} UNION ALL "
                f"SELECT {TABLES[t][0]} FROM old_{t} WHERE born <= {epoch} AND died > {epoch})"
                for t in tables
            )
        settings, digest_key = (
            msgpack.decode(self.one("SELECT value FROM meta WHERE key = ?", key))
            for key in ("settings", "digest_key")
        )
        ino = 1
        for name in path.strip(b"/").split(b"/"):
            ino = self.one(f"SELECT ino FROM {entry} WHERE parent = ? AND name = ?", ino, name)
        size, map_id = self.one(f"SELECT size, map FROM {inode} WHERE ino = ?", ino)
        content = bytearray(size)
        for index, digest, length, offset, stored, descriptor in self.catalog.execute(
            f"SELECT idx, digest, length, offset, stored, descriptor FROM {extent} AS e "
            "JOIN page ON page.id = e.page JOIN stripe ON stripe.id = page.stripe WHERE map = ?",
            (map_id,),
        ):
            data = self.plaintext(msgpack.decode(descriptor))[offset : offset + stored]
            data = zstandard.decompress(data) if stored < length else data
            assert blake3(data, key=digest_key).digest(24) == digest, "digest"
            if (start := index * settings["page_bytes"]) < size:
                content[start : start + length] = data
        return bytes(content)


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("path", type=os.fsencode)
    parser.add_argument("backends", nargs="+")
    parser.add_argument("--snapshot", type=os.fsencode)
    parser.add_argument("--passphrase", type=os.fsencode, default="")
    asked = parser.parse_args()
    reader = Reader(asked.backends, asked.passphrase)
    sys.stdout.buffer.write(reader.read(asked.path, asked.snapshot))
