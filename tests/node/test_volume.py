"""A real volume over nodes: its stripes, commits, leases and labels all pass their checks."""

import os

import pytest

from dispersal.admin.creating import Blueprint, create_volume
from dispersal.assembly.opening import open_volume
from dispersal.assembly.options import Options
from dispersal.fragments.coder import Coder, KeyedStripe
from dispersal.fragments.fragment import parse_header, parse_name
from tests.node.asking import challenge
from tests.support.nodes import node_processes
from tests.support.volumes import DEFAULT, LAYOUTS, PASSPHRASE, random_bytes, read_file, write_file
from verify.challenge.audit import audit

DATA = random_bytes(3 << 20)


def options(write=False):
    return Options(write=write, passphrase=lambda: PASSPHRASE, state_directory=lambda volume: None)


def written(nodes, layout):
    file, _ = create_volume(nodes.urls, Blueprint(layout, passphrase=PASSPHRASE))
    with open_volume(file, options(write=True)) as volume:
        for path, data in ("large", DATA), ("small", b"small"):
            write_file(volume, path, data)
            volume.sync()
    return file


@pytest.mark.parametrize("mode", ["keyless", "none", "key", "perfect"])
def test_volume_over_nodes_reads_back_and_passes_challenges(rig, mode):
    for store in rig.stores:
        store.objects.clear()
    with open_volume(written(rig.nodes, LAYOUTS[mode][0]), options()) as volume:
        assert read_file(volume, "large") == DATA
        master = volume.backend_set.master
    if mode == "key":
        stored = rig.stores[0].objects.items()
        stripes = [parse_header(data).stripe for name, data in stored if parse_name(name)]
        coders = [Coder(KeyedStripe(stripe), master) for stripe in stripes]
        assert coders and challenge(coders, rig.backends, os.urandom) == []
        return
    report = audit(rig.auditors, os.urandom, pytest.fail)
    assert report.damaged == () and report.coverage > 0.999
    objects = rig.stores[2].objects
    largest = max(objects, key=lambda name: len(objects[name]))
    del objects[largest]
    (damage,) = audit(rig.auditors, os.urandom, lambda: None).damaged
    assert (damage.backend, damage.object) == (rig.auditors[2].url, largest)


def test_volume_over_six_peers_is_written_with_one_of_them_killed(tmp_path):
    with node_processes(tmp_path, peers=True) as nodes:
        file = written(nodes, DEFAULT)
        nodes.kill(4)
        with open_volume(file, options(write=True)) as volume:
            write_file(volume, "later", DATA[::-1])
        with open_volume(file, options()) as volume:
            assert [read_file(volume, path) for path in ("large", "later")] == [DATA, DATA[::-1]]
