"""One writer at a time."""

import errno
import time
from dataclasses import replace

import pytest

from dispersal.commits.admission import Refused
from dispersal.commits.lease import LEASE_S, RENEW_S, Busy, next_term
from tests.support.volumes import Cluster, random_bytes, read_file, write_file


def move_clock(cluster, seconds):
    now = cluster.clock = getattr(cluster, "clock", [0])
    now[0] = seconds
    cluster.world = replace(cluster.world, now_ns=lambda: time.time_ns() + now[0] * 10**9)


def test_a_second_writer_is_refused_until_the_first_has_closed():
    cluster = Cluster()
    with cluster.open(write=True) as first:
        with pytest.raises(Busy, match=r"in use for writing by process \d+"):
            cluster.open(write=True)
        cluster.open().close()
        write_file(first, "file", b"data")
    with cluster.open(write=True) as second:
        assert read_file(second, "file") == b"data"


def test_a_dead_holder_on_this_host_is_no_obstacle():
    cluster = Cluster()
    cluster.open(write=True).abandon()
    cluster.world = replace(cluster.world, has_ended=lambda process: True)
    with cluster.open(write=True) as volume:
        assert volume.writer is not None


def test_a_lease_runs_out_unless_it_is_renewed():
    cluster = Cluster()
    move_clock(cluster, 0)
    first = cluster.open(write=True)
    move_clock(cluster, RENEW_S)
    first.writer.committer.renew_lease()
    first.abandon()
    move_clock(cluster, LEASE_S + 5)
    with pytest.raises(Busy):
        cluster.open(write=True)
    move_clock(cluster, RENEW_S + LEASE_S + 5)
    cluster.open(write=True).close()


def test_a_frozen_writer_that_wakes_up_can_neither_commit_nor_delete():
    cluster, data = Cluster(), random_bytes(2 << 20)
    frozen = cluster.open(write=True)
    write_file(frozen, "file", data)
    frozen.sync()
    with cluster.open(write=True, take_over=True) as successor:
        write_file(successor, "new", data[::-1])
    frozen.writer.cleaner.sweep(frozen.backend_set.online())
    frozen.writer.cleaner.reaper.reap(0)
    write_file(frozen, "file", b"too late")
    for attempt in (frozen.sync, frozen.writer.cleaner.collect, frozen.close):
        with pytest.raises(Refused, match="taken this volume over") as refusal:
            attempt()
        assert refusal.value.errno == errno.EIO
    with cluster.open(write=True) as volume:
        assert (read_file(volume, "file"), read_file(volume, "new")) == (data, data[::-1])


def test_renewing_tells_an_idle_writer_that_it_was_taken_over():
    cluster = Cluster()
    idle = cluster.open(write=True)
    cluster.open(write=True, take_over=True).close()
    idle.writer.committer.renew_lease()
    with pytest.raises(Refused, match="taken this volume over"):
        write_file(idle, "file", b"data")
    idle.abandon()


def test_a_claim_that_fails_does_not_stop_the_writer_at_work():
    cluster = Cluster()
    with cluster.open(write=True) as first:
        cluster.backends[0].read_only = cluster.backends[1].read_only = True
        with cluster.open(write=True, take_over=True) as second:
            assert "writing needs 5" in second.admission.closed
        cluster.backends[0].read_only = cluster.backends[1].read_only = False
        write_file(first, "file", b"data")
        first.sync()
        assert len(first.backend_set.writable()) == 6


def test_leases_do_not_pile_up():
    cluster = Cluster()
    for seconds in range(4):
        move_clock(cluster, seconds)
        with cluster.open(write=True) as volume:
            volume.writer.committer.renew_lease()
    assert sum(name.startswith("leases/") for name in cluster.backends[0].objects) == 2


def test_the_next_term_passes_all_others_but_one_backend_cannot_use_the_terms_up():
    assert next_term([[4], [4, 5], [3]], 2) == 6
    assert next_term([[4], [4]], 9) == 10
    assert next_term([[4], [4, 1 << 29], [4]], 4) == 5
    assert next_term([[1 << 29], [1 << 29], [4]], 4) == (1 << 29) + 1
