"""Snapshots by the clock."""

from dataclasses import replace

import pytest

from backends.protocol import StrewfsError
from dispersal.admin import snapshot_schedule, snapshots
from dispersal.admin.snapshot_schedule import Scheduler, set_rule
from dispersal.catalog.view import NS, ROOT
from dispersal.files.attributes import Change
from tests.browse.trees import requests
from tests.support.volumes import Cluster, read_file, write_file

HOUR, DAY = 3600, 86400


class Mount:
    """It starts at midnight on the first of January 2100."""

    def __init__(self):
        self.now_s = 4102444800
        self.cluster = Cluster()
        self.cluster.world = replace(self.cluster.world, now_ns=lambda: self.now_s * NS)
        self.open()

    def open(self):
        self.volume = self.cluster.open(write=True)
        self.scheduler = Scheduler(self.volume)

    def after(self, seconds, writing=None):
        if writing is not None:
            write_file(self.volume, "f", writing)
        self.now_s += seconds
        return [each.name for each in self.scheduler.run()]

    def names(self):
        return [each.name.decode() for each in self.volume.catalog.history.snapshots()]

    def contents(self):
        return [read_file(self.volume, "f", name.encode()) for name in self.names()]


@pytest.fixture
def mount():
    mount = Mount()
    yield mount
    mount.volume.close()


def test_rule_keeps_the_last_few_and_never_one_made_by_hand(mount):
    set_rule(mount.volume, HOUR, 2)
    write_file(mount.volume, "f", b"by hand")
    snapshots.create(mount.volume, b"auto-2100-01-01-010000")
    deleted = [name for hour in range(4) for name in mount.after(HOUR, b"%d" % hour)]
    assert mount.contents() == [b"by hand", b"2", b"3"]
    assert deleted == [b"auto-2100-01-01-010000.1", b"auto-2100-01-01-020000"]
    snapshots.delete(mount.volume, b"auto-2100-01-01-030000")
    snapshots.create(mount.volume, b"auto-2100-01-01-030000")
    for hour in range(4, 7):
        mount.after(HOUR, b"%d" % hour)
    assert mount.contents() == [b"by hand", b"3", b"5", b"6"]


def test_nothing_is_taken_or_asked_while_nothing_changes(mount):
    set_rule(mount.volume, HOUR, 5)
    mount.after(0, b"once")
    before = requests(mount.cluster)
    for _ in range(30):
        mount.after(HOUR)
    assert (len(mount.names()), requests(mount.cluster)) == (1, before)
    assert not mount.volume.writer.has_changes
    mount.volume.attributes.change(ROOT, Change(mode=0o700))
    mount.after(HOUR)
    assert len(mount.names()) == 2


def test_rules_outlast_the_mount_and_take_one_snapshot_in_an_interval(mount):
    set_rule(mount.volume, HOUR, 5)
    mount.after(0, b"first")
    mount.after(60, b"second")
    assert not mount.scheduler.is_due()
    mount.volume.close()
    mount.open()
    mount.after(60)
    assert mount.contents() == [b"first"]
    mount.after(HOUR)
    assert mount.contents() == [b"first", b"second"]


def test_longer_rule_keeps_what_a_shorter_one_took_before_a_quiet_night(mount):
    set_rule(mount.volume, HOUR, 1)
    set_rule(mount.volume, DAY, 3)
    mount.after(0, b"midnight")
    mount.after(9 * HOUR, b"morning")
    mount.after(9 * HOUR, b"evening")
    mount.after(6 * HOUR)
    mount.after(9 * HOUR, b"next morning")
    assert mount.contents() == [b"midnight", b"evening", b"next morning"]


def test_lowering_a_rule_prunes_and_removing_it_deletes_nothing(mount):
    set_rule(mount.volume, HOUR, 5)
    for hour in range(4):
        mount.after(HOUR, b"%d" % hour)
    set_rule(mount.volume, HOUR, 2)
    mount.after(1)
    set_rule(mount.volume, HOUR, 0)
    mount.after(HOUR, b"later")
    assert mount.contents() == [b"2", b"3"]
    with pytest.raises(StrewfsError, match="no rule"):
        set_rule(mount.volume, HOUR, 0)


def test_clock_that_was_far_ahead_stops_nothing(mount):
    set_rule(mount.volume, HOUR, 2)
    mount.after(900 * DAY, b"future")
    mount.after(-900 * DAY, b"one")
    mount.after(HOUR, b"two")
    assert mount.contents() == [b"one", b"two"]


def test_schedule_leaves_the_last_snapshots_to_people(mount, monkeypatch):
    monkeypatch.setattr(snapshot_schedule, "LAST_EPOCH", 1)
    set_rule(mount.volume, HOUR, 2)
    mount.after(HOUR, b"one")
    with pytest.raises(StrewfsError, match="by hand"):
        mount.after(HOUR, b"two")
    snapshots.create(mount.volume, b"mine")
