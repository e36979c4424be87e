"""Level `store`, over backends in memory that hash their own objects."""

import pytest

from backends.protocol import Absent, Unreadable
from backends.stores import CannotCheck
from tests.verify.harm import check, contents, filled, named, targets
from verify.ledger import read_ledger


def make_stores(cluster, slots=range(6)):
    """Each remembers its objects as they are now, as a store does their hashes."""
    for slot in slots:
        backend = cluster.backends[slot]

        def check_one(name, backend=backend, uploaded=dict(backend.objects)):  # noqa: B006
            if name not in backend.objects:
                return Absent(name)
            is_same = backend.objects[name] == uploaded[name]
            return len(uploaded[name]) if is_same else Unreadable(name)

        backend.check_in_store = lambda names, check_one=check_one: list(map(check_one, names))


@pytest.mark.parametrize("stores", [range(6), range(3)], ids=["all", "half"])
def test_every_byte_is_covered_and_a_store_is_not_downloaded(stores, tmp_path):
    cluster = filled(state=tmp_path)
    sound, target = contents(cluster), targets(cluster)[0]
    make_stores(cluster, stores)
    report = check(cluster, "store")
    assert (report.exit_code, report.coverage) == (0, 1)
    assert [cost.bytes_read < 20_000 for cost in report.backends] == [n in stores for n in range(6)]
    assert "proves nothing against one that lies" in report.notes[0]
    assert read_ledger(tmp_path).as_json()["oldest_unchecked_s"] is not None
    for index in range(6):
        target.rot(index, row=2)
        report = check(cluster, "store", repair=True)
        assert (report.exit_code, named(report)) == (1, {target.where(index)})
    assert contents(cluster) == sound


def test_what_was_wrong_when_uploaded_is_found_by_the_signatures():
    cluster = filled()
    target = targets(cluster)[0]
    target.lie(4)
    make_stores(cluster)
    assert named(check(cluster, "store")) == {target.where(4)}


@pytest.mark.parametrize("for_all", [True, False])
def test_a_store_that_cannot_hash_is_downloaded_and_the_report_says_so(for_all):
    cluster = filled()
    target = targets(cluster)[0]
    make_stores(cluster)

    def refuse(names):
        if for_all:
            raise CannotCheck("its keys may only read")
        return [CannotCheck("its keys may only read")] * len(names)

    target.backend(1).check_in_store = refuse
    report = check(cluster, "store")
    assert (report.exit_code, report.coverage) == (0, 1)
    assert target.backend(1).url in report.notes[1] and "may only read" in report.notes[1]
    target.rot(1)
    assert named(check(cluster, "store")) == {target.where(1)}
