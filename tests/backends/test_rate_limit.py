import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from backends import rate_limit
from backends.locate import open_backend
from backends.protocol import Unreachable
from backends.rate_limit import Pace, limit_rates
from backends.stores import ChecksInStore
from tests.backends.conformance import NAME, BindingConformance, Conformance, labelled, read

MIB = 1 << 20


class TestLimitedDirectory(Conformance, BindingConformance):
    @pytest.fixture
    def backend(self, tmp_path):
        return labelled(limit_rates(open_backend, upload=1e12, download=1e12)(str(tmp_path)))


def test_pace_holds_whatever_the_sizes_and_saves_up_little():
    now = 0.0
    pace = Pace(MIB, lambda: now)
    now = started = 1000.0
    sizes = [4 * MIB, 1000, 64 << 10, MIB] * 20
    for size in sizes:
        now += pace.book(size)
    assert sum(sizes) / (now - started) == pytest.approx(MIB, rel=0.01)


def test_small_request_overtakes_the_queue_and_is_paid_for():
    pace = Pace(MIB, lambda: 0.0)
    assert pace.book(10 * MIB) == 10
    assert pace.book(64 << 10) == 1 / 16
    assert pace.book(MIB) == 11 + 1 / 16


def test_backends_share_one_limit_in_each_direction(tmp_path, monkeypatch):
    waits = []
    monkeypatch.setattr(rate_limit, "Pace", lambda rate, lifted: Pace(rate, lambda: 0.0))
    opener = limit_rates(open_backend, upload=MIB, download=2 * MIB)
    backends = [labelled(opener(str(tmp_path / name))) for name in "ab"]
    for backend in backends:
        monkeypatch.setattr(backend._closed, "wait", waits.append)
        bound = backend.bound_to("labels/")
        bound.put(NAME, [bytes(MIB)])
        read(bound, NAME)
    assert waits == pytest.approx([1, 0.5, 2, 1], abs=0.001)


def test_waiting_is_no_hang_lets_leases_pass_and_ends_at_close(tmp_path):
    backend = labelled(limit_rates(open_backend, upload=1)(str(tmp_path)))
    with ThreadPoolExecutor(1) as pool:
        put = pool.submit(backend.put, NAME, [bytes(MIB)])
        while not backend.traffic.transfers and not put.done():
            time.sleep(0.01)
        backend.put("leases/1", [bytes(1000)])
        backend.close()
        with pytest.raises(Unreachable, match="closed"):
            put.result()
    assert not (tmp_path / NAME).exists()


def test_limited_backend_is_still_known_for_what_it_can_do(tmp_path):
    opener = limit_rates(open_backend, download=MIB)
    assert isinstance(opener("s3://b?endpoint=http://127.0.0.1:1").bound_to("x"), ChecksInStore)
    assert not isinstance(opener(str(tmp_path)), ChecksInStore)
