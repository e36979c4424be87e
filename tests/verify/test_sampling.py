"""What sampling costs, what it promises, and that the promise holds."""

import random
import tracemalloc
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest

from dispersal.fragments.fragment import CELL_BYTES, Stripe
from tests.support.volumes import DEFAULT, random_bytes, write_file
from tests.verify.harm import check, contents, filled, targets
from verify.check import verify
from verify.ledger import LedgerFile, Turn, read_ledger
from verify.passes.sampling import SLOTS, Sample


def full_stripes(count):
    """With gaps between the ids, as commits leave them."""
    ids = sorted(random.Random(1).sample(range(1 << 32, (1 << 32) + count * 5 // 4), count))
    return [Stripe(b"", at, b"", False, DEFAULT, (), 32 * CELL_BYTES) for at in ids]


def sampled(stripes, secret, first, count=1):
    sample = Sample(secret, Turn(0, first, count))
    return [(stripe.id, row) for stripe in stripes for row in sample.rows(stripe)]


def test_a_cycle_reads_each_row_of_two_gibibytes_once_and_evenly():
    stripes = full_stripes(256)
    passes = [sampled(stripes, bytes(32), slot) for slot in range(SLOTS)]
    assert set(Counter(row for rows in passes for row in rows).values()) == {1}
    assert sum(map(len, passes)) == 256 * 32
    assert max(map(len, passes)) / (256 * 32) < 0.012


def test_the_order_depends_on_the_secret_and_the_cycle():
    stripes = full_stripes(64)
    first = set(sampled(stripes, bytes(32), 0))
    assert len(first & set(sampled(stripes, b"k" * 32, 0))) < 4
    assert len(first & set(sampled(stripes, bytes(32), SLOTS))) < 4


@pytest.mark.parametrize("count", [1, 7, 60])
def test_the_stated_passes_cover_everything_from_any_start(count):
    stripes = full_stripes(8)
    passes = Sample(bytes(32), Turn(0, 0, count)).promise.passes_to_cover
    for start in (0, 1, 53, 99):
        slots = range(start, start + passes * count, count)
        assert len({r for at in slots for r in sampled(stripes, bytes(32), at, count)}) == 8 * 32


def test_the_measured_detection_rate_is_the_reported_one():
    cluster = filled(files={"/big": random_bytes(3 << 20)})
    target = targets(cluster)[0]
    target.rot(5, row=7)
    trials, found, draw = 300, 0, random.Random(4)
    with cluster.open() as volume:
        object.__setattr__(volume.world, "random", draw.randbytes)
        for _ in range(trials):
            volume.damage.clear(target.stripe.id)
            report = verify(volume, "sample")
            found += report.exit_code == 4
    rate = report.sampling.detection_rate
    assert 0.1 < rate < 0.5
    assert abs(found - rate * trials) < 3 * (trials * rate * (1 - rate)) ** 0.5


def test_bytes_read_are_those_that_the_backends_count(long, tmp_path):
    size = (2048 if long else 64) << 20
    cluster = filled(files={}, state=tmp_path)
    with cluster.open(write=True) as volume:
        for n in range(size >> 24):
            write_file(volume, f"/{n}", random_bytes(1 << 24, n))
    fragments = sum(name[0] in "sc" for objects in contents(cluster).values() for name in objects)
    for level, limit in (("signatures", 0.002), ("sample", 0.015), ("full", 1.01)):
        for backend in cluster.backends:
            backend.traffic = type(backend.traffic)()
        with cluster.open() as volume:
            opening = sum(backend.traffic.requests for backend in cluster.backends)
            tracemalloc.start()
            report = verify(volume, level)
            peak_bytes = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        read = sum(backend.traffic.bytes_read for backend in cluster.backends)
        assert report.bytes_read == read == sum(cost.bytes_read for cost in report.backends)
        if level == "sample" and not long:
            # At this size a row is 0.4% of all, and one pass may draw five. So take a cycle's mean.
            for _ in range(SLOTS - 1):
                check(cluster, level)
            read = sum(backend.traffic.bytes_read for backend in cluster.backends) / SLOTS
        assert read < limit * cluster.stored_bytes()
        assert peak_bytes < 48 << 20
        if level != "sample":
            requests = sum(cost.requests for cost in report.backends)
            assert requests - opening <= fragments + 2 * 6 + 6


def test_the_age_of_the_oldest_unchecked_byte_needs_a_whole_cycle(tmp_path):
    cluster = filled(state=tmp_path)
    report = check(cluster, "sample")
    assert read_ledger(tmp_path).as_json()["oldest_unchecked_s"] is None
    for _ in range(report.sampling.passes_to_cover):
        check(cluster, "sample")
    facts = read_ledger(tmp_path).as_json()
    assert (list(facts["completed"]), facts["oldest_unchecked_s"] >= 0) == (["sample"], True)
    since_s = read_ledger(tmp_path).covered_since_s()
    cluster.backends[0].offline = True
    check(cluster, "full")
    assert read_ledger(tmp_path).covered_since_s() == since_s
    cluster.backends[0].offline = False
    check(cluster, "full")
    assert read_ledger(tmp_path).covered_since_s() > since_s


def test_the_ledger_loses_no_concurrent_edit_and_survives_garbage(tmp_path):
    (tmp_path / "checks.json").write_bytes(b"\xff{")

    def advance(_):
        with LedgerFile(tmp_path).edit() as ledger:
            ledger.track((0, 1)).next_slot += 1

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(advance, range(100)))
    assert read_ledger(tmp_path).track((0, 1)).next_slot == 100
    assert (tmp_path / "checks.json").stat().st_mode & 0o077 == 0
