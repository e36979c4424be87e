"""What every kind of backend promises. A subclass supplies a prepared, labelled `backend`."""

import random
import threading
from array import array
from concurrent.futures import ThreadPoolExecutor

import pytest

from backends.protocol import Absent, BackendError, Entry, Exists, WrongBackend

LABEL = "labels/test"
NAME = "stripes/abc/one"


def labelled(backend):
    backend.prepare()
    backend.put(LABEL, [b"a label"])
    return backend


def read(backend, name):
    return bytes(backend.get(name, 0, 1 << 26).data)


def names(backend, prefix, after=""):
    return [entry.name for entry in backend.list(prefix, after)]


def noise(size_bytes, seed=0):
    return random.Random(seed).randbytes(size_bytes)


class Conformance:
    race_count = 5

    def test_parts_of_any_buffer_type_are_joined_in_order(self, backend):
        words = array("I", [1, 2, 3])
        backend.put(NAME, [b"ab", bytearray(b"cd"), b"", memoryview(b"xefx")[1:3]])
        backend.put("stripes/abc/two", [memoryview(words)])
        assert read(backend, NAME) == b"abcdef"
        assert read(backend, "stripes/abc/two") == words.tobytes()

    def test_thousands_of_parts_make_one_object(self, backend):
        parts = [noise(7, seed) for seed in range(2500)]
        backend.put(NAME, parts)
        assert read(backend, NAME) == b"".join(parts)

    def test_large_object_comes_back_whole(self, backend):
        data = noise((6 << 20) + 1)
        backend.put(NAME, [data[:100], memoryview(data)[100:]])
        assert read(backend, NAME) == data

    @pytest.mark.parametrize("fresh", [False, True])
    def test_range_is_short_only_where_the_object_ends(self, backend, fresh):
        data = noise(10_000)
        backend.put(NAME, [data])
        inside = [(0, 1), (0, 10_000), (4095, 4098), (9999, 1), (0, 0), (5, 0)]
        beyond = [(9990, 100), (0, 1 << 30), (10_000, 1), (20_000, 5), (20_000, 0)]
        for offset, length in inside + beyond:
            piece = backend.get(NAME, offset, length, fresh=fresh)
            assert bytes(piece.data) == data[offset : offset + length], (offset, length)
            assert piece.object_bytes == 10_000

    def test_negative_range_is_refused(self, backend):
        backend.put(NAME, [b"data"])
        for offset, length in [(-1, 1), (0, -1)]:
            with pytest.raises(BackendError):
                backend.get(NAME, offset, length)

    def test_empty_object_is_an_object(self, backend):
        backend.put(NAME, [])
        backend.put(NAME, [b""])
        piece = backend.get(NAME, 0, 100)
        assert (bytes(piece.data), piece.object_bytes) == (b"", 0)
        assert list(backend.list("stripes/")) == [Entry(NAME, 0)]
        with pytest.raises(Exists):
            backend.put(NAME, [b"x"])

    @pytest.mark.parametrize("length", [0, 10])
    def test_missing_object_is_absent(self, backend, length):
        with pytest.raises(Absent):
            backend.get(NAME, 0, length)

    def test_put_may_be_repeated(self, backend):
        backend.put(NAME, [b"same bytes"])
        backend.put(NAME, [b"same", b" bytes"])
        assert read(backend, NAME) == b"same bytes"

    @pytest.mark.parametrize("other", [b"firsT", b"firs", b"first and more", b""])
    def test_put_never_overwrites_other_bytes(self, backend, other):
        backend.put(NAME, [b"first"])
        with pytest.raises(Exists):
            backend.put(NAME, [other])
        assert read(backend, NAME) == b"first"

    def test_replace_overwrites_or_creates(self, backend):
        backend.put(NAME, [b"a long first version"], replace=True)
        backend.put(NAME, [b"second"], replace=True)
        assert read(backend, NAME) == b"second"

    def test_exactly_one_racing_put_wins(self, backend):
        start = threading.Barrier(6)

        def race(name, data):
            start.wait()
            try:
                backend.put(name, [data])
            except Exists:
                return None
            return data

        with ThreadPoolExecutor(6) as pool:
            for name in (f"commits/{number}" for number in range(self.race_count)):
                results = pool.map(race, [name] * 6, [noise(5000, seed) for seed in range(6)])
                winners = [data for data in results if data]
                assert winners == [read(backend, name)]

    def test_reader_sees_a_replaced_object_whole(self, backend):
        versions = [noise(200_000, 1), noise(150_000, 2)]
        backend.put(NAME, [versions[0]])

        def rewrite():
            for turn in range(1, 11):
                backend.put(NAME, [versions[turn % 2]], replace=True)

        with ThreadPoolExecutor(1) as pool:
            writer = pool.submit(rewrite)
            while not writer.done():
                assert read(backend, NAME) in versions
            writer.result()
        assert read(backend, NAME) == versions[0]

    def test_listing_is_sorted_sized_and_kept_to_its_folder(self, backend):
        stored = ["stripes/b/1", "stripes/a/2", "stripes/a/10", "stripes/c", "stripes/ab/1"]
        for name in [*stored, "stripes2/x", "commits/1"]:
            backend.put(name, [name.encode()])
        assert list(backend.list("stripes/")) == [Entry(n, len(n)) for n in sorted(stored)]
        assert names(backend, "stripes/a/") == ["stripes/a/10", "stripes/a/2"]
        assert names(backend, "leases/") == []

    def test_listing_resumes_after_any_name(self, backend):
        stored = ["stripes/a/1", "stripes/a/2", "stripes/b/1", "stripes/c/1"]
        for name in stored:
            backend.put(name, [b"x"])
        folders = ["stripes/", "stripes/a", "stripes/b", "stripes/b/", "stripes/b-", "stripes/bb"]
        for after in [*stored, *folders, "commits/9", "stripes/a/15", "stripes/ab/1", "t/0"]:
            assert names(backend, "stripes/", after) == [n for n in stored if n > after], after

    def test_delete_may_be_repeated_and_frees_the_name(self, backend):
        backend.put(NAME, [b"first"])
        backend.delete(NAME)
        backend.delete(NAME)
        backend.delete("never/there")
        assert names(backend, "stripes/") == []
        with pytest.raises(Absent):
            backend.get(NAME, 0, 1)
        backend.put(NAME, [b"second"])
        assert read(backend, NAME) == b"second"

    def test_puts_survive_deletes_in_the_same_folder(self, backend):
        def churn(name):
            for _ in range(15):
                backend.put(name, [name.encode()])
                assert read(backend, name) == name.encode()
                backend.delete(name)

        with ThreadPoolExecutor(3) as pool:
            list(pool.map(churn, [f"stripes/abc/{number}" for number in range(3)]))
        assert names(backend, "stripes/") == []

    @pytest.mark.parametrize(
        "name", ["../out", "stripes/../../out", "/abs/out", "bare", "a/B", "a/b:c", "a/b\n", ""]
    )
    def test_name_that_is_not_an_objects_is_refused(self, backend, name):
        for call in (
            lambda: backend.put(name, [b"x"]),
            lambda: backend.get(name, 0, 1),
            lambda: backend.delete(name),
            lambda: backend.list("../"),
        ):
            with pytest.raises(BackendError) as caught:
                call()
            assert not isinstance(caught.value, Absent)

    def test_housekeeping_spares_objects(self, backend):
        backend.put(NAME, [b"kept"])
        labels = names(backend, "labels/")
        backend.discard_unfinished()
        backend.prepare()
        assert read(backend, NAME) == b"kept"
        assert names(backend, "labels/") == labels != []

    def test_traffic_counts_requests_and_bytes(self, backend):
        traffic = backend.traffic
        before = (traffic.requests, traffic.puts, traffic.bytes_written, traffic.bytes_read)
        backend.put(NAME, [bytes(5000)])
        backend.get(NAME, 100, 3000)
        assert traffic.requests >= before[0] + 2
        assert traffic.puts == before[1] + 1
        assert traffic.bytes_written == before[2] + 5000
        assert traffic.bytes_read == before[3] + 3000

    def test_space_is_unknown_or_sane(self, backend):
        space = backend.space()
        assert space is None or 0 < space.free_bytes <= space.total_bytes


class BindingConformance:
    # False where the label is looked for only before a delete, and before a label is put.
    binds_every_call = True

    def test_listing_stops_at_its_limit(self, backend):
        stored = ["stripes/a-1", "stripes/a/1", "stripes/a/2", "stripes/a0", "stripes/b/1"]
        for name in stored:
            backend.put(name, [b"x"])
        for limit in range(1, len(stored) + 2):
            assert [entry.name for entry in backend.list("stripes/", "", limit)] == stored[:limit]
        assert backend.list("stripes/", stored[1], limit=1) == [Entry(stored[2], 1)]

    def test_bound_backend_works_beside_its_label_and_shares_its_traffic(self, backend):
        bound = backend.bound_to(LABEL[:-1])
        bound.put(NAME, [b"data"])
        assert (read(bound, NAME), names(bound, "stripes/")) == (b"data", [NAME])
        bound.discard_unfinished()
        bound.delete(NAME)
        with pytest.raises(Absent):
            read(bound, NAME)
        assert bound.traffic is backend.traffic

    @pytest.mark.parametrize("instead", ["labels/other", LABEL + ".retired", None])
    def test_bound_backend_changes_nothing_once_its_label_is_gone(self, backend, instead):
        bound = backend.bound_to(LABEL)
        bound.put(NAME, [b"data"])
        if instead:
            backend.put(instead, [b"a label"])
        backend.delete(LABEL)
        before = backend.list("")
        others = [
            lambda: bound.put("commits/1", [b"new"]),
            lambda: bound.put(NAME, [b"new"], replace=True),
            lambda: bound.put("labels/another", [b"new"]),
            lambda: bound.get("commits/1", 0, 1),
            lambda: bound.list("stripes/"),
            bound.discard_unfinished,
        ]
        for call in [lambda: bound.delete(NAME), *(others if self.binds_every_call else [])]:
            with pytest.raises(WrongBackend):
                call()
        assert backend.list("") == before
        assert read(backend, NAME) == b"data"

    def test_bound_backend_follows_its_label_to_a_new_name(self, backend):
        bound = backend.bound_to(LABEL)
        bound.put(LABEL + "-2", [b"the next label"])
        bound.delete(LABEL)
        bound.put(NAME, [b"data"])
        assert names(bound, "labels/") == [LABEL + "-2"]

    def test_label_is_put_only_where_no_other_lies(self, backend):
        bound = backend.bound_to("labels/ours")
        with pytest.raises(WrongBackend):
            bound.put("labels/ours-1", [b"a label"], replace=True)
        backend.put(LABEL + ".retired", [b"a label"])
        backend.delete(LABEL)
        bound.put("labels/ours-1", [b"a label"], replace=True)
        assert names(bound, "labels/") == ["labels/ours-1", LABEL + ".retired"]

    def test_binding_keeps_the_failure_domain_and_nothing_here_is_cached(self, backend):
        assert backend.bound_to(LABEL).failure_domain() == backend.failure_domain()
        assert backend.caching_hazard() == ""
