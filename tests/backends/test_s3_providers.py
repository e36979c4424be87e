"""What providers do: throttle, run out of quota, archive, keep versions and lock them."""

import itertools
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from email.utils import formatdate

import pytest

from backends.protocol import Denied, Full, Unreachable, Unreadable
from backends.s3 import S3Backend, bucket
from backends.s3.throttle import Throttle
from backends.stores import Archived, Retained
from tests.backends.conformance import LABEL, NAME, labelled, names, noise, read
from tests.support.proxy import ERROR_500, SLOW_DOWN, Fault, Reply, s3_error

CALLS = {
    "put": lambda backend: backend.put(NAME, [b"data"]),
    "get": lambda backend: read(backend, LABEL),
    "list": lambda backend: backend.list("labels/"),
    "delete": lambda backend: backend.delete(NAME),
}
each_call = pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
_numbers = itertools.count()


@pytest.fixture
def backend(url):
    return labelled(S3Backend(url))


@pytest.fixture
def pauses(backend, monkeypatch):
    """With the real patience, on a clock that only the backend's pauses move."""
    pauses = []
    monkeypatch.setattr(bucket, "PATIENCE_S", 60.0)
    monkeypatch.setattr(bucket, "_FIRST_PAUSE_S", 0.025)
    clock = type("Clock", (), {"monotonic": staticmethod(lambda: sum(pauses))})
    for module in ("bucket", "throttle"):
        monkeypatch.setattr(f"backends.s3.{module}.time", clock)
    monkeypatch.setattr(backend._bucket._closed, "wait", pauses.append)
    return pauses


@each_call
@pytest.mark.parametrize("refusal", [SLOW_DOWN, Reply(429), ERROR_500], ids=str)
def test_call_outlasts_most_of_a_minute_of_refusals(backend, proxy, pauses, call, refusal):
    waiting = []

    def refuse(request):
        waiting.append(backend.traffic.transfers)
        return refusal if sum(pauses) < 50 else None

    proxy.rule = refuse
    call(backend)
    assert 50 <= sum(pauses) < 60
    assert sum(map(bool, waiting)) > len(waiting) / 3 and not backend.traffic.transfers


@each_call
@pytest.mark.parametrize("as_date", [False, True])
def test_retry_after_is_honoured(backend, proxy, pauses, call, as_date):
    asked_at = []

    def refuse(request):
        asked_at.append(sum(pauses))
        after = formatdate(time.time() + 16, usegmt=True) if as_date else "15"
        return replace(SLOW_DOWN, headers={"Retry-After": after}) if sum(pauses) < 20 else None

    proxy.rule = refuse
    call(backend)
    # The first refusal comes through a client that shows no headers.
    assert asked_at[1] < 1 and asked_at[2] > 12 and asked_at[3] > 24


def test_store_that_never_relents_costs_one_minute_and_not_one_for_each_call(
    backend, proxy, pauses
):
    proxy.rule = lambda request: replace(SLOW_DOWN, headers={"Retry-After": "86400"})
    for call in CALLS.values():
        with pytest.raises(Unreachable, match="503 SlowDown"):
            call(backend)
    assert 60 <= sum(pauses) < 75


def test_refusals_leave_one_request_at_a_time_but_never_block_a_lease():
    throttle = Throttle(16)
    for _ in range(4):
        throttle.refused(0)

    def enter(urgent):
        with throttle.slot(urgent=urgent):
            pass

    with ThreadPoolExecutor(2) as pool:
        with throttle.slot(urgent=False):
            second = pool.submit(enter, False)
            pool.submit(enter, True).result(30)
            assert not second.done()
        second.result(30)
        throttle.served()
        with throttle.slot(urgent=False):
            pool.submit(enter, False).result(30)


@pytest.mark.parametrize(
    ("reply", "longest_s"),
    [(replace(s3_error(503, "SlowDownRead"), headers={"Retry-After": "60"}), 3), (SLOW_DOWN, 65)],
    ids=["minio", "plain"],
)
def test_object_that_is_refused_for_ever_is_damaged_until_replaced(
    backend, proxy, pauses, reply, longest_s
):
    backend.put(NAME, [b"old"])
    proxy.rule = lambda request: reply if NAME in request.path else None
    for _ in range(3):
        with pytest.raises(Unreadable):
            read(backend, NAME)
    assert sum(pauses) < longest_s
    proxy.rule = None
    backend.put(NAME, [b"new"], replace=True)
    proxy.script += [reply] * 3
    assert read(backend, NAME) == b"new"


def test_silence_is_the_objects_fault_only_if_the_store_serves_others(url, proxy):
    backend = labelled(S3Backend(url + "&timeout=0.3"))
    proxy.rule = lambda request: (
        Fault.STALL if LABEL in request.path else s3_error(404, "NoSuchKey")
    )
    with pytest.raises(Unreadable, match="timed out"):
        read(backend, LABEL)
    proxy.rule = lambda request: Fault.STALL
    with pytest.raises(Unreachable, match="timed out"):
        read(backend, LABEL)


def test_upload_that_keeps_moving_outlives_every_time_out(url, proxy):
    backend = labelled(S3Backend(url + "&timeout=0.25"))
    proxy.upload_bytes_per_s = 2 << 20
    data = noise(7 << 20)  # Takes 14 time-outs.
    backend.put(NAME, [data])
    assert read(S3Backend(url), NAME) == data


@pytest.mark.parametrize(
    "message", ["Forbidden: Bucket size quota is reached", "storage cap exceeded"]
)
def test_quota_answered_with_403_is_full(backend, proxy, message):
    refusal = s3_error(403, "AccessDenied", message)
    proxy.rule = lambda request: refusal if request.command == "PUT" else None
    with pytest.raises(Full):
        backend.put(NAME, [b"data"])
    backend.delete(LABEL)


def test_403_for_a_bucket_named_quota_is_denied(backend, proxy):
    proxy.script.append(s3_error(403, "AccessDenied", "no", "<BucketName>quota</BucketName>"))
    with pytest.raises(Denied):
        backend.put(NAME, [b"data"])


def test_garage_at_its_quota_is_full_and_deletes(use_server):
    server = use_server("garage")
    server.administer("bucket", "create", "small")
    server.administer("bucket", "allow", "--read", "--write", "small", "--key", "tests")
    server.administer("bucket", "set-quotas", "small", "--max-size", "100000")
    backend = labelled(S3Backend(server.url("small")))
    with pytest.raises(Full):
        backend.put(NAME, [noise(200_000)])
    backend.delete(LABEL)
    assert names(backend, "") == []


def test_archived_object_is_named_as_such(backend, proxy):
    proxy.script.append(s3_error(403, "InvalidObjectState"))
    with pytest.raises(Archived, match="archived"):
        read(backend, LABEL)


def test_store_that_refuses_deletes_is_named_at_the_start(url, proxy):
    proxy.rule = lambda request: (
        s3_error(403, "AccessDenied") if request.command == "DELETE" else None
    )
    (warning,) = S3Backend(url).prepare()
    assert "refuses deletes" in warning


class Versioned:
    def __init__(self, server, *, locked=False):
        self.client, self.name = server.client, f"versioned-{next(_numbers)}"
        self.client.create_bucket(Bucket=self.name, ObjectLockEnabledForBucket=locked)
        if locked:
            rule = {"DefaultRetention": {"Mode": "COMPLIANCE", "Days": 1}}
            self.client.put_object_lock_configuration(
                Bucket=self.name,
                ObjectLockConfiguration={"ObjectLockEnabled": "Enabled", "Rule": rule},
            )
        else:
            self.client.put_bucket_versioning(
                Bucket=self.name, VersioningConfiguration={"Status": "Enabled"}
            )
        self.backend = labelled(S3Backend(server.url(self.name, "v")))

    def kept(self, folder):
        page = self.client.list_object_versions(Bucket=self.name, Prefix=f"v/{folder}")
        found = page.get("Versions", []) + page.get("DeleteMarkers", [])
        return sorted(each["Key"].removeprefix("v/") for each in found)


with_versions = pytest.mark.parametrize("server", ["seaweedfs", "minio"])


@with_versions
def test_delete_frees_every_version_of_that_name_alone(use_server, server):
    store = Versioned(use_server(server))
    (warning,) = store.backend.prepare()
    assert "deletes every version" in warning
    for name in (NAME, NAME, NAME + "-2"):
        store.backend.put(name, [b"data"], replace=True)
    for _ in range(2):
        store.backend.delete(NAME)
    assert store.kept("stripes/") == [NAME + "-2"]


@with_versions
def test_cleaning_frees_hidden_leases_and_never_hidden_data(use_server, server):
    store = Versioned(use_server(server))
    for name in (NAME, "leases/old", "leases/live", "leases/live"):
        store.backend.put(name, [b"data"], replace=True)
    for name in (NAME, "leases/old"):
        store.client.delete_object(Bucket=store.name, Key=f"v/{name}")
    store.backend.discard_unfinished()
    assert store.kept("leases/") == ["leases/live"] == names(store.backend, "leases/")
    assert store.kept("stripes/") == [NAME, NAME]


@with_versions
def test_under_object_lock_a_delete_hides_and_says_that_it_freed_nothing(use_server, server):
    backend = Versioned(use_server(server), locked=True).backend
    (warning,) = backend.prepare()
    assert "Object Lock" in warning and "lifecycle rule" in warning
    for name in (NAME, "leases/old"):
        backend.put(name, [b"data"])
    with pytest.raises(Retained, match="lifecycle rule"):
        backend.delete(NAME)
    backend.delete("leases/old")
    backend.discard_unfinished()
    assert names(backend, "") == [LABEL]


def test_garage_is_not_taken_for_a_store_with_versions(use_server):
    (warning,) = S3Backend(use_server("garage").new_bucket()).prepare()
    assert "only-if-absent" in warning
