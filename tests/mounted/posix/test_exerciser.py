"""Random reads, writes, truncates and mappings of one file, against a copy in memory."""

import mmap
import os
import random

import pytest

from tests.mounted.posix.calls import get_afresh, opened


def exercise(path, seed, steps, limit):
    rng, model = random.Random(seed), bytearray()

    def position(end):
        edge = rng.choice([1, 4096, 65536])
        return min(end, max(0, rng.randint(0, end) // edge * edge + rng.randint(-1, 1)))

    def content(size):
        # Zeros become holes and repeats are shared, so each takes a path of its own.
        return rng.choice([rng.randbytes, rng.randbytes, bytes, lambda n: b"r" * n])(size)

    def resize(size):
        model[size:] = b""
        model.extend(bytes(size - len(model)))

    with opened(path) as fd:
        for step in range(steps):
            action = rng.choices(
                ["write", "read", "truncate", "map_write", "map_read", "evict", "sync", "empty"],
                [30, 20, 10, 15, 10, 12, 2, 1],
            )[0]
            start = position(limit if action in ("write", "truncate") else len(model))
            size = 1 + position(rng.choice([100, 10_000, 200_000]))
            span, where = slice(start, min(start + size, len(model))), (seed, step, action)
            if action == "write":
                resize(max(len(model), start + size))
                model[start : start + size] = data = content(size)
                assert os.pwrite(fd, data, start) == size
            elif action == "read":
                assert os.pread(fd, size, start) == model[span], where
            elif action == "truncate":
                resize(start)
                os.truncate(fd, start)
            elif action == "empty":
                resize(0)
                os.close(os.open(path, os.O_WRONLY | os.O_TRUNC))
            elif action == "sync":
                os.fsync(fd)
            elif action == "evict":
                os.close(os.dup(fd))  # Closing writes back without a commit.
                os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
            elif model:
                with mmap.mmap(fd, 0) as view:
                    if action == "map_write":
                        view[span] = model[span] = content(span.stop - span.start)
                    assert view[span] == model[span], where
            assert os.fstat(fd).st_size == len(model), where
    assert get_afresh(path) == model, seed
    return model


@pytest.mark.parametrize("limit", [300_000, 12 << 20])
def test_random_operations_read_back_what_was_written(folder, long, limit):
    for seed in range(10 if long else 1):
        exercise(folder / str(seed), seed, 10_000 if long else 1500, limit)
