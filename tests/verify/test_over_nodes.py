"""Level `challenge` and repair, through real HTTP to nodes on loopback."""

import contextlib
from dataclasses import replace

import msgspec
import pytest

from backends import locate
from dispersal.base.world import Threads
from tests.support.changes import replace_backend
from tests.support.nodes import node_threads
from tests.support.volumes import random_bytes
from tests.verify.harm import check, contents, filled, named, targets
from verify.node import routes
from verify.node.routes import Node
from verify.scrubbing.scrubber import Scrubber


@contextlib.contextmanager
def behind_nodes(cluster, base, make_node=Node):
    with node_threads(base, cluster.backends, make_node) as nodes:
        cluster.world = replace(cluster.world, runner=Threads, open_backend=locate.open_backend)
        cluster.save(nodes.urls)
        yield nodes


def test_a_challenge_covers_all_for_little_traffic_and_repair_passes_the_arrival_check(tmp_path):
    files = {f"/{n}": random_bytes(3 << 20, n) for n in range(3)}
    cluster = filled(files=files, state=tmp_path)
    sound, target = contents(cluster), min(targets(cluster), key=lambda each: each.stripe.id)
    with behind_nodes(cluster, tmp_path) as nodes:
        report = check(cluster, "challenge")
        assert (report.exit_code, report.coverage) == (0, 1)
        assert report.bytes_read < 64 << 10
        target.rot(4, row=9, skip=12345)
        report = check(cluster, "challenge")
        (finding,) = report.damaged
        assert finding.backend.startswith(nodes.addresses[target.stripe.placement[4]])
        assert report.files_at_risk == ("/0",)
        assert check(cluster, "challenge", repair=True).exit_code == 1
        with cluster.open() as volume:
            assert Scrubber(volume).schedule().level == "challenge"
    assert contents(cluster) == sound


@pytest.mark.parametrize("away", [0, 2])
def test_a_backend_that_still_works_is_replaced_by_a_node(tmp_path, away):
    cluster = filled()
    old, new = cluster.backends[0], cluster.place("memory://new")
    cluster.backends.append(new)
    copied = {}

    def note_first_rebuilding(task, done, total):
        if task != "copying" and not copied:
            copied.update(new.objects)

    with behind_nodes(cluster, tmp_path) as nodes:
        cluster.save(nodes.urls[: 6 - away])
        with cluster.open() as volume:
            leaving = volume.backend_set.by_slot[0]
            replace_backend(volume, leaving, nodes.urls[6], cluster.listed, note_first_rebuilding)
    fragments = {n: data for n, data in old.objects.items() if n.startswith(("stripes", "commits"))}
    assert fragments and fragments.items() <= new.objects.items()
    assert fragments.keys() <= copied.keys()


def test_a_node_that_replays_answers_is_named_though_its_bytes_are_sound(tmp_path, monkeypatch):
    cluster, answer, first_seed = filled(), routes.answer, []

    def replaying(backend, question, *rest):
        if backend.url == cluster.backends[2].url:
            first_seed.append(question.seed)
            question = msgspec.structs.replace(question, seed=first_seed[0])
        return answer(backend, question, *rest)

    monkeypatch.setattr(routes, "answer", replaying)
    with behind_nodes(cluster, tmp_path) as nodes:
        assert check(cluster, "challenge").exit_code == 0
        report = check(cluster, "challenge", repair=True)
    assert report.exit_code == 4
    assert {url.partition("?")[0] for url, _ in named(report)} == {nodes.addresses[2]}
    assert all("answers challenges wrongly" in found.problem for found in report.damaged)
