"""Level `full` over real nodes with peers retrieves what they agreed on."""

from dataclasses import replace

import msgspec

from backends import locate
from dispersal.admin.creating import Blueprint, create_volume
from dispersal.assembly.opening import open_volume
from dispersal.assembly.options import Options
from dispersal.base.layout import Layout
from dispersal.base.world import World
from dispersal.catalog.storage import Kind
from dispersal.fragments.crosscheck import cross_checksum
from tests.support.nodes import node_processes
from tests.support.volumes import random_bytes, write_file
from tests.verify.harm import check, filled
from tests.verify.test_over_nodes import behind_nodes
from verify.check import verify
from verify.node import receipts
from verify.node.peers import Topic
from verify.node.receipts import Holding, Receipt

OPTIONS = Options(state_directory=lambda volume: None)


def test_full_confirms_the_agreement_and_names_a_node_that_tells_another(tmp_path):
    with node_processes(tmp_path, 4, peers=True) as nodes:
        file, _ = create_volume(nodes.urls, Blueprint(Layout("keyless", 2, 2)), World())
        with open_volume(file, replace(OPTIONS, write=True)) as volume:
            write_file(volume, "/big", random_bytes(1100_000))
            volume.sync()
            rows = list(volume.catalog.storage.stripes())
        stripe = next(row.keyed.stripe for row in rows if row.kind == Kind.DATA)
        topic, disks = Topic(stripe.id, False), [locate.open_backend(str(r)) for r in nodes.roots]

        def full(*restarted):
            for number in restarted:
                nodes.restart(number)
            with open_volume(file, OPTIONS) as volume:
                return verify(volume, "full")

        report = full()
        assert report.exit_code == 0 and "was retrieved, and matches" in report.notes[-1]

        true = receipts.load(disks[0], topic)
        receipts.save(disks[0], topic, Receipt(true.holding, bytes(32)))
        (finding,) = full(0).damaged
        assert finding.backend.startswith(nodes.addresses[0]) and finding.is_wrong_answer

        # The same payloads under another description, as a lying writer could have sent them.
        other = msgspec.structs.replace(stripe, salt=bytes(16))
        names = [(nodes.roots[slot] / stripe.name(i)) for i, slot in enumerate(stripe.placement)]
        proof = cross_checksum(other, [n.read_bytes()[stripe.payload_offset :] for n in names])
        for index, slot in enumerate(stripe.placement):
            holding = Holding(other, index, proof)
            receipts.save(disks[slot], topic, Receipt(holding, holding.echo.digest))
        (finding,) = full(0, 1, 2, 3).damaged
        assert "not the stripe that its nodes agreed on" in finding.problem


def test_nodes_without_peers_have_no_agreement_to_miss(tmp_path):
    cluster = filled()
    with behind_nodes(cluster, tmp_path):
        report = check(cluster, "full")
    assert (report.exit_code, report.notes) == (0, ())
