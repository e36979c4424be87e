"""Times the algebra on one core beside zfec, ISA-L and SHA-1. Only ratios in one run count."""

import argparse
import ctypes
import hashlib
import mmap
import os
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import zfec
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from backends.protocol import Buffer
from dispersal.algebra import codes, field, kernel
from dispersal.algebra.fingerprint import Fingerprinter
from dispersal.algebra.signature import signature_each, signatures

CELL_BYTES = 64 * 1024
Work = Callable[[], object]


@dataclass(frozen=True)
class Race:
    name: str
    data_bytes: int
    ours: Work
    peers: dict[str, Work]


def random_buffers(count: int, size: int) -> list[memoryview]:
    """Page-aligned, so that no contestant gains from where the allocator put its data."""
    views = [memoryview(mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE)) for _ in range(count)]
    for view in views:
        view[:] = os.urandom(size)
    return views


def isal(
    matrix: Sequence[bytes], sources: Sequence[memoryview], targets: Sequence[memoryview]
) -> dict[str, Work]:
    try:
        library = ctypes.CDLL("libisal.so.2")
    except OSError:
        return {}
    k, rows = len(sources), len(targets)
    tables = ctypes.create_string_buffer(32 * k * rows)
    library.ec_init_tables(k, rows, b"".join(matrix), tables)
    addresses = [ctypes.addressof(ctypes.c_char.from_buffer(view)) for view in (*sources, *targets)]
    inputs = (ctypes.c_void_p * k)(*addresses[:k])
    outputs = (ctypes.c_void_p * rows)(*addresses[k:])
    work = partial(library.ec_encode_data, len(sources[0]), k, rows, tables, inputs, outputs)
    work()
    if list(map(bytes, targets)) != kernel.product(matrix, sources):
        raise SystemExit("ISA-L and the kernel give different bytes")
    return {"ISA-L": work}


def coding_races(k: int, m: int, data_bytes: int) -> Iterator[Race]:
    code, size = codes.reed_solomon(k, m), data_bytes // k // 64 * 64
    shares, spare = random_buffers(k + m, size), random_buffers(m, size)
    data, parity = shares[:k], shares[k:]
    peers = isal(code.rows[k:], data, parity)
    peers["zfec"] = partial(zfec.Encoder(k, k + m).encode, data, list(range(k, k + m)))
    yield Race(f"encode {k}+{m}", k * size, partial(code.encode, data, shares), peers)

    # The worst case: m data fragments are gone. Decoding unit vectors spells out the matrix.
    code.encode(data, shares)
    left, lost = [*range(k, k + m), *range(m, k)], range(m)
    units = {index: field.unit(place, k) for place, index in enumerate(left)}
    matrix, sources = list(map(bytes, code.decode(units, lost))), [shares[i] for i in left]
    peers = isal(matrix, sources, spare)
    peers["zfec"] = partial(zfec.Decoder(k, k + m).decode, sources, left)
    yield Race(f"decode {k}+{m}", k * size, partial(kernel.multiply, matrix, sources, spare), peers)
    # Reads call this, which unlike ISA-L also allocates its results.
    allocating = partial(code.decode, dict(zip(left, sources, strict=True)), lost)
    yield Race("  into new buffers", k * size, allocating, peers)


def hashing_races(data_bytes: int) -> Iterator[Race]:
    (data,) = random_buffers(1, data_bytes)
    whole: dict[str, Work] = {"SHA-1": lambda: hashlib.sha1(data).digest()}
    yield Race("signature, 64 KiB cells", data_bytes, partial(signatures, data, CELL_BYTES), whole)
    for size in (4096, 100):
        pages = [data[at : at + size] for at in range(0, data_bytes, size)]
        peers: dict[str, Work] = {"SHA-1": partial(sha1_each, pages)}
        yield Race(f"signature, {size} B each", data_bytes, partial(signature_each, pages), peers)
    yield Race("fingerprint", data_bytes, partial(Fingerprinter(os.urandom(16)).of, data), whole)


def sha1_each(pages: Sequence[Buffer]) -> list[bytes]:
    return [hashlib.sha1(page).digest() for page in pages]


def secrecy_races(name: str, code: codes.Code, data_bytes: int) -> Iterator[Race]:
    """Beside AES-256, SHA-256 and an erasure code that survives as many losses."""
    k, plain = code.data_count, codes.reed_solomon(code.needed, code.width - code.needed)
    data = random_buffers(k, data_bytes // k)
    pieces = random_buffers(code.needed, data_bytes // code.needed)
    cipher = Cipher(algorithms.AES(os.urandom(32)), modes.CTR(os.urandom(16)))

    def store() -> list[Buffer]:
        return code.encode([*data, *(os.urandom(len(data[0])) for _ in range(code.random_count))])

    def store_encrypted() -> list[tuple[Buffer, bytes]]:
        shares = plain.encode(list(map(cipher.encryptor().update, pieces)))
        return [(share, hashlib.sha256(share).digest()) for share in shares]

    shares, hashed = dict(enumerate(store())), store_encrypted()

    def retrieve() -> object:
        return code.coherent(shares) and code.decode(shares, range(k))

    def retrieve_encrypted() -> object:
        first = hashed[: code.needed]
        sound = all(hashlib.sha256(share).digest() == digest for share, digest in first)
        return sound and list(map(cipher.decryptor().update, (share for share, _ in first)))

    peer = "encrypt-hash-code"
    yield Race(f"perfect {name}, store", data_bytes, store, {peer: store_encrypted})
    yield Race(f"perfect {name}, retrieve", data_bytes, retrieve, {peer: retrieve_encrypted})


def races(data_bytes: int) -> Iterator[Race]:
    yield from coding_races(4, 2, data_bytes)
    yield from coding_races(10, 4, data_bytes)
    yield from hashing_races(data_bytes)
    for name in ("8,4,4", "15,5,7"):
        yield from secrecy_races(name, codes.binary(*codes.BINARY_CODES[name]), data_bytes)
    yield from secrecy_races("2+2+2", codes.ramp(2, 2, 6), data_bytes)


def seconds_per_call(work: Work, least_seconds: float) -> float:
    start, calls = time.perf_counter(), 0
    while not calls or time.perf_counter() - start < least_seconds:
        work()
        calls += 1
    return (time.perf_counter() - start) / calls


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--bytes", type=int, default=4 << 20, help="data per call (default 4 MiB)")
    parser.add_argument("--quick", action="store_true", help="one call each: only a smoke test")
    options = parser.parse_args(arguments)
    if options.bytes < 640:
        parser.error("--bytes must be at least 640")
    rounds, least_seconds = (1, 0.0) if options.quick else (5, 0.05)
    print(f"kernel {kernel.path()}, {options.bytes} bytes of data per call, best of {rounds}")
    print(f"{'':<26}{'GB/s':>7}  times as fast as (its GB/s)")
    for race in races(options.bytes):
        works = [race.ours, *race.peers.values()]
        # Contestants take turns, so that a busy moment on the machine hurts them alike.
        times = [[seconds_per_call(work, least_seconds) for work in works] for _ in range(rounds)]
        ours, *theirs = (race.data_bytes / min(each) / 1e9 for each in zip(*times, strict=True))
        peers = zip(race.peers, theirs, strict=True)
        ratios = ", ".join(f"{ours / rate:.2f} x {name} ({rate:.2f})" for name, rate in peers)
        print(f"{race.name:<26}{ours:>7.2f}  {ratios}")
    if not isal([b"\1"], random_buffers(1, 64), random_buffers(1, 64)):
        print("ISA-L was not found; on Debian, install libisal2")


if __name__ == "__main__":
    main()
