"""The S3 backend against a real server, through a proxy that misbehaves."""

import socket
from concurrent.futures import ThreadPoolExecutor

import pytest

from backends.protocol import Exists, Full, Unreachable, Unreadable
from backends.s3 import S3Backend, bucket
from tests.backends.conformance import (
    LABEL,
    NAME,
    BindingConformance,
    Conformance,
    labelled,
    names,
    noise,
    read,
)
from tests.support.proxy import ERROR_500, QUICK_FAULTS, SLOW_DOWN, Fault, Reply, s3_error

NOT_IMPLEMENTED = s3_error(501, "NotImplemented")


def refuse_header(header, reply=NOT_IMPLEMENTED):
    return lambda request: reply if header in request.headers else None


def ignore_conditions(s3, proxy):
    def delete(path):
        name, key = path[1:].split("/", 1)
        s3.client.delete_object(Bucket=name, Key=key)

    proxy.ignore_if_none_match = delete


@pytest.fixture
def backend(url):
    return labelled(S3Backend(url))


class TestS3(Conformance, BindingConformance):
    binds_every_call = False
    race_count = 1  # SeaweedFS makes each loser wait a second.

    @pytest.fixture
    def backend(self, s3, bucket_name, prefix):
        return labelled(S3Backend(s3.url(bucket_name, prefix)))


class TestOtherServers(Conformance, BindingConformance):
    binds_every_call = False

    @pytest.fixture(params=["minio", "garage"])
    def backend(self, request, use_server, prefix):
        return labelled(S3Backend(use_server(request.param).url("ready", prefix)))


class TestS3WithOneRequestInTenFailing(Conformance):
    race_count = 1

    @pytest.fixture
    def backend(self, url, proxy, request):
        proxy.reseed(request.node.name)
        # The one test that counts requests exactly runs without faults.
        proxy.failure_rate = 0.0 if "traffic" in request.node.name else 0.1
        return labelled(S3Backend(url))


class TestS3ThatIgnoresConditions(Conformance):
    @pytest.fixture
    def backend(self, s3, url, proxy):
        ignore_conditions(s3, proxy)
        return labelled(S3Backend(url))


def test_construction_makes_no_request(url, proxy):
    backend = S3Backend(url + "&costly=true")
    assert backend.costly and not S3Backend(url).costly
    assert not proxy.requests


def test_each_call_is_one_request_and_never_multipart(backend, proxy):
    proxy.requests.clear()
    backend.put(NAME, [bytes(11 << 20)])
    backend.get(NAME, 0, 4096)
    backend.list("stripes/")
    backend.delete(NAME)
    assert proxy.requests == {"PUT": 1, "GET": 2, "DELETE": 1}


@pytest.mark.parametrize("fault", [*QUICK_FAULTS, Fault.STALL], ids=str)
def test_every_call_outlasts_a_fault_and_counts_each_attempt(url, proxy, fault):
    backend = labelled(S3Backend(url + ("&timeout=0.3" if fault is Fault.STALL else "")))
    data = noise(50_000)
    for call, expected in [
        (lambda: backend.put(NAME, [data]), None),
        (lambda: read(backend, NAME), data),
        (lambda: names(backend, "stripes/"), [NAME]),
        (lambda: backend.delete(NAME), None),
    ]:
        proxy.script.append(fault)
        assert call() == expected
    assert proxy.injected_count == 4
    assert backend.traffic.requests == proxy.requests.total()
    assert backend.traffic.puts == proxy.requests["PUT"]


@pytest.mark.parametrize("fault", [SLOW_DOWN, ERROR_500, Fault.RESET, Reply(404)], ids=str)
def test_lasting_fault_is_unreachable_after_bounded_attempts(backend, proxy, fault):
    proxy.rule = lambda request: fault
    for call in (
        lambda: backend.put(NAME, [b"x"]),
        lambda: backend.get(LABEL, 0, 1),
        lambda: backend.list("labels/"),
        lambda: backend.delete(LABEL),
    ):
        proxy.requests.clear()
        with pytest.raises(Unreachable):
            call()
        assert proxy.requests.total() <= 2 * bucket.ATTEMPTS


def test_pauses_grow_vary_and_are_capped(backend, proxy, monkeypatch):
    monkeypatch.setattr(bucket, "_FIRST_PAUSE_S", 0.025)
    pauses = []
    monkeypatch.setattr(backend._bucket._closed, "wait", pauses.append)
    proxy.rule = lambda request: SLOW_DOWN
    with pytest.raises(Unreachable):
        backend.list("labels/")
    assert pauses[0] < pauses[2] < pauses[4] and max(pauses) <= 0.5
    assert len(set(pauses)) == bucket.ATTEMPTS - 1


def test_close_ends_the_retries_of_a_running_call(backend, proxy):
    proxy.requests.clear()
    proxy.rule = lambda request: backend.close() or SLOW_DOWN
    with pytest.raises(Unreachable):
        backend.list("labels/")
    assert proxy.requests.total() == 1


@pytest.mark.usefixtures("proxy")
def test_store_that_is_down_is_unreachable(s3):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        url = s3.url("any", endpoint=f"http://127.0.0.1:{deaf.getsockname()[1]}")
        with pytest.raises(Unreachable, match="no connection"):
            S3Backend(url).get(NAME, 0, 1)


@pytest.mark.parametrize(
    "fault", [ERROR_500, Fault.TRIMMED_BODY, s3_error(403, "InvalidObjectState")], ids=str
)
def test_one_object_that_never_reads_is_unreadable(backend, proxy, fault):
    backend.put(NAME, [noise(1000)])
    proxy.rule = lambda request: fault if NAME in request.path else None
    with pytest.raises(Unreadable):
        read(backend, NAME)


def test_answer_for_another_range_is_not_believed(backend, proxy):
    backend.put(NAME, [b"0123456789"])
    proxy.script += [
        Reply(206, b"0123", {"Content-Range": "bytes 0-3/10"}),
        Reply(206, b"23", {"Content-Range": "bytes 2-3/10"}),
        Reply(206, b"23456789", {"Content-Range": "bytes 2-5/10"}),
        s3_error(416, "InvalidRange"),
    ]
    assert bytes(backend.get(NAME, 2, 4).data) == b"2345"
    assert not proxy.script


def test_store_that_ignores_ranges_still_gives_the_range(backend, proxy):
    proxy.rule = lambda request: Reply(200, b"0123456789")
    for offset, length, expected in [(2, 4, b"2345"), (8, 9, b"89"), (20, 1, b"")]:
        piece = backend.get(NAME, offset, length)
        assert (bytes(piece.data), piece.object_bytes) == (expected, 10)


def test_parallel_requests_are_bounded(url, proxy, monkeypatch):
    monkeypatch.setattr(bucket, "MAX_PARALLEL", 3)
    backend = labelled(S3Backend(url))
    proxy.delay_s = 0.03
    with ThreadPoolExecutor(12) as pool:
        list(pool.map(lambda _: read(backend, LABEL), range(12)))
    assert 2 <= proxy.most_delayed_at_once <= 3


def test_long_listing_is_whole_though_a_page_fails(s3, bucket_name, prefix, backend, proxy, long):
    direct = S3Backend(s3.url(bucket_name, prefix))
    stored = sorted(f"stripes/{n % 7:03x}/{n:05}" for n in range(3000 if long else 1010))
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda name: direct.put(name, []), stored))
    assert names(backend, "stripes/") == stored
    assert backend.traffic.requests >= proxy.requests.total()
    proxy.script += [None, Fault.TRIMMED_BODY, SLOW_DOWN]
    assert names(backend, "stripes/", stored[3]) == stored[4:]
    assert proxy.injected_count == 2
    proxy.script += [None] + [SLOW_DOWN] * bucket.ATTEMPTS
    with pytest.raises(Unreachable):
        backend.list("stripes/")


def test_listing_leaves_out_other_peoples_keys(s3, bucket_name, prefix, backend):
    for key in (f"{prefix}/labels/README", f"{prefix}/labels/a b", f"{prefix}2/labels/other"):
        s3.client.put_object(Bucket=bucket_name, Key=key, Body=b"x")
    assert names(backend, "labels/") == names(backend, "") == [LABEL]


def test_volume_may_lie_at_the_top_of_a_bucket(s3):
    backend = labelled(S3Backend(s3.new_bucket(prefix="")))
    assert names(backend, "labels/") == names(backend, "") == [LABEL]


def test_store_rejects_an_upload_damaged_on_the_way(backend, proxy):
    proxy.requests.clear()
    proxy.script.append(Fault.CORRUPT_UPLOAD)
    backend.put(NAME, [noise(5000)])
    assert proxy.requests == {"PUT": 2}
    assert read(backend, NAME) == noise(5000)


@pytest.mark.parametrize("reply", [NOT_IMPLEMENTED, s3_error(400, "InvalidArgument")], ids=str)
def test_store_that_refuses_checksums_keeps_only_if_absent(url, proxy, reply):
    proxy.rule = refuse_header("x-amz-checksum-sha256", reply)
    (warning,) = S3Backend(url).prepare()
    assert "refuses upload checksums" in warning
    later = S3Backend(url)
    later.put(NAME, [b"first"])
    proxy.requests.clear()
    with pytest.raises(Exists):
        later.put(NAME, [b"other"])
    assert proxy.requests["PUT"] == 1


def test_sound_store_gets_no_warning_and_costs_a_later_process_one_probe(url, proxy):
    assert S3Backend(url).prepare() == []
    proxy.requests.clear()
    later = S3Backend(url)
    later.put("commits/1", [b"x"])
    later.put("commits/2", [b"x"])
    assert proxy.requests == {"PUT": 3}


@pytest.mark.parametrize("habit", ["ignores", "refuses"])
def test_store_without_only_if_absent_is_named_and_never_overwritten(s3, url, proxy, habit):
    if habit == "ignores":
        ignore_conditions(s3, proxy)
    else:
        proxy.rule = refuse_header("If-None-Match")
    first = S3Backend(url)
    (warning,) = first.prepare()
    assert f"{habit} only-if-absent" in warning and "lease alone" in warning
    first.put(NAME, [b"first"])
    later = S3Backend(url)
    with pytest.raises(Exists):
        later.put(NAME, [b"other"])
    proxy.script += [None, Fault.LOST_REPLY]
    later.put("commits/1", [b"new"])
    assert (read(later, NAME), read(later, "commits/1")) == (b"first", b"new")


def test_store_that_refuses_every_write_teaches_nothing(url, proxy):
    backend = S3Backend(url)
    proxy.rule = lambda request: NOT_IMPLEMENTED
    with pytest.raises(Unreachable):
        backend.prepare()
    proxy.rule = None
    assert backend.prepare() == []


def test_conflict_is_retried(backend, proxy):
    proxy.script.append(s3_error(409, "ConditionalRequestConflict"))
    backend.put(NAME, [b"data"])
    assert read(backend, NAME) == b"data"


def test_lost_reply_does_not_hide_a_rivals_object(backend, proxy):
    backend.put(NAME, [b"rival"])
    proxy.script.append(Fault.LOST_REPLY)
    with pytest.raises(Exists):
        backend.put(NAME, [b"ours!"])


@pytest.mark.parametrize("reply", [s3_error(403, "QuotaExceeded"), Reply(507)], ids=str)
def test_store_over_quota_is_full(backend, proxy, reply):
    proxy.script.append(reply)
    with pytest.raises(Full):
        backend.put(NAME, [b"data"])
