"""Calls every function of a built kernel on buffers with nothing readable beside them.

Usage: workout.py LIBRARY. AddressSanitizer does not see AVX-512's masked loads and stores, so
each buffer is used twice: as an exact heap block, and ending at an unreadable page.
"""

import contextlib
import ctypes
import importlib.util
import mmap
import sys
from random import Random

LENGTHS = [*range(0, 140, 3), 32, 64, 128, 513, 514, 515, 1028, 2049, 16448, 16449, 32769, 140_001]
LENGTHS += [191, 192, 11_264, 11_519]
libc = ctypes.CDLL(None)
libc.malloc.restype = ctypes.c_void_p


def on_heap(length):
    return memoryview((ctypes.c_char * length).from_address(libc.malloc(length))).cast("B")


def before_guard_page(length):
    end = (length // mmap.PAGESIZE + 1) * mmap.PAGESIZE
    area = mmap.mmap(-1, end + mmap.PAGESIZE)
    guard = ctypes.addressof(ctypes.c_char.from_buffer(area, end))
    assert libc.mprotect(ctypes.c_void_p(guard), mmap.PAGESIZE, 0) == 0
    return memoryview(area)[end - length : end]


def exercise(kernel, allocate, length, random):
    def filled(size):
        buffer = allocate(size) if size else bytearray()
        buffer[:] = random.randbytes(size)
        return buffer

    sources = [filled(length) for _ in range(random.randint(1, 5))]
    matrix = [filled(len(sources)) for _ in range(random.randint(1, 13))]
    targets = [filled(length) for _ in matrix]
    kernel.multiply(matrix, sources, targets)
    assert kernel.product(matrix, sources) == [bytes(target) for target in targets]
    kernel.xor_into(targets[0], sources[0])
    data = sources[0]
    assert kernel.signature_each([data]) == kernel.combine([(0, kernel.signature(data))])
    kernel.signatures(data, random.randint(1, length + 1))
    kernel.combine([(2**63 - 2, filled(16))])
    kernel.fingerprint(kernel.fingerprint_tables(random.randbytes(16)), data)
    kernel.fold(random.randbytes(16), random.randbytes(length % 9 * 16))
    for window in {1, length // 2 + 1, length} if length else ():
        assert kernel.scan(data, window, kernel.signature(data[:window]))[0] == 1
    data[:] = bytes(length)
    if length:
        assert all(kernel.scan(data, length // 2 + 1, bytes(16)))


def misuse(kernel, random):
    junk = [None, -1, 0, 2, 2**70, "a", b"", bytes(16), bytearray(3), [], [b"\1"], [b"a", None]]
    junk += [[bytearray(1)], [(0, b"a")], [(0, bytes(16)), 7], memoryview(bytes(8))[::2]]
    functions = [getattr(kernel, name) for name in dir(kernel) if not name.startswith("_")]
    for _ in range(30_000):
        with contextlib.suppress(TypeError, ValueError, OverflowError, BufferError):
            random.choice(functions)(*random.choices(junk, k=random.randint(1, 3)))


def main():
    kernel = importlib.util.module_from_spec(
        importlib.util.spec_from_file_location("_kernel", sys.argv[1])
    )
    random = Random(0)
    for name in kernel.paths():
        kernel.select(name)
        for length in LENGTHS:
            exercise(kernel, on_heap, length, random)
            exercise(kernel, before_guard_page, length, random)
        print(name)
    misuse(kernel, random)


if __name__ == "__main__":
    main()
