"""What `gc`, `rebalance` and `--rate` do, below the command line."""

from dataclasses import replace
from pathlib import Path

import pytest

from backends.protocol import Unreachable
from dispersal.base.layout import Layout
from dispersal.base.progress import no_progress
from dispersal.catalog.view import ROOT
from dispersal.local.history import History
from fsmount import requests
from fsmount.perform import perform
from tests.support import changes
from tests.support.volumes import Cluster, random_bytes, write_file

MIB = 1 << 20


def filled(cluster, count=6):
    with cluster.open(write=True) as volume:
        for number in range(count):
            write_file(volume, str(number), random_bytes(2 * MIB, number))
            volume.sync()
    return cluster


def ask(volume, request):
    return perform(request, volume, Path("unused"), no_progress)


def test_gc_claims_no_space_that_backends_would_not_give_back(monkeypatch):
    cluster = filled(Cluster(), 1)

    def refuse(backend):
        def delete(name, delete=backend.delete):
            if name.startswith("stripes/"):
                raise Unreachable("is under a retention lock")
            delete(name)

        return delete

    with cluster.open(write=True) as volume:
        volume.tree.remove(ROOT, b"0", directory=False)
        with monkeypatch.context() as patch:
            for backend in cluster.backends:
                patch.setattr(backend, "delete", refuse(backend))
            refused = ask(volume, requests.Collect())
        assert "could not be deleted" in refused.failure and "MiB;" not in refused.text
        allowed = ask(volume, requests.Collect())
    assert allowed.text.startswith("Reclaimed 3.0 MiB") and not allowed.failure


def test_rebalance_says_what_it_moved_and_the_history_keeps_it(tmp_path):
    cluster = filled(Cluster(Layout("keyless", 2, 1), state=tmp_path))
    with cluster.open(write=True) as volume:
        assert "Nothing to move" in ask(volume, requests.Rebalance()).text
        changes.add_backend(volume, "memory://new", cluster.listed)
        assert "Moved" in ask(volume, requests.Rebalance()).text
        assert "Nothing was moved" in ask(volume, requests.Rebalance()).text
    assert [event.text[:10] for event in History(tmp_path).read().events] == ["rebalanced"]


def test_a_job_on_an_open_volume_keeps_to_its_rate():
    cluster, now = filled(Cluster()), [0.0]

    def sleep(seconds):
        now[0] += seconds

    def traffic():
        return sum(b.traffic.bytes_read + b.traffic.bytes_written for b in cluster.backends)

    cluster.world = replace(cluster.world, monotonic=lambda: now[0], sleep=sleep)
    with cluster.open(write=True) as volume:
        before = traffic()
        ask(volume, requests.Reshape(3, 3, bytes_per_s=MIB))
        assert (traffic() - before) / now[0] == pytest.approx(MIB, rel=0.1)
