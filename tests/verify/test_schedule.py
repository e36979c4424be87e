"""The scrubber's pace follows the volume's size, and stays within remote backends' budgets."""

import math
from dataclasses import replace

import pytest

from backends.budget import Budget
from tests.support.volumes import random_bytes
from tests.verify.clock import Clock, scrub
from tests.verify.harm import check, filled, targets
from verify.ledger import read_ledger
from verify.scrubbing import service
from verify.scrubbing.budget import DAY_S, MONTH_S, Holding
from verify.scrubbing.outlook import outlook
from verify.scrubbing.schedule import LEAST_RATE, Choices, Place, make_schedule
from verify.scrubbing.service import Plan

TIB = 1 << 40


def schedule(data_bytes, budget=None, computes=False, **choices):
    """At 4+2, in full stripes."""
    holding = Holding(data_bytes // 4, data_bytes >> 24)
    places = [Place(slot, holding, budget, computes) for slot in range(6)]
    return make_schedule(places, 6, 2, Choices(**choices))


@pytest.mark.parametrize("computes", [False, True], ids=["disks", "nodes"])
@pytest.mark.parametrize("tebibytes", [1, 4, 10, 100])
def test_every_byte_of_disks_and_nodes_is_covered_each_month(tebibytes, computes):
    found = schedule(tebibytes * TIB, Budget() if computes else None, computes)
    assert found.cycle_s(0) <= MONTH_S * 1.001 and not found.rationed
    assert found.level == ("sample" if tebibytes < 5 and not computes else "challenge")
    assert found.rate == LEAST_RATE or tebibytes > 1


@pytest.mark.parametrize("tebibytes", [1, 100])
def test_a_provider_is_asked_for_two_percent_a_month_whatever_the_size(tebibytes):
    found = schedule(tebibytes * TIB, Budget())
    assert found.level == "sample"
    assert found.monthly(0).read_bytes / (tebibytes * TIB / 4) == pytest.approx(0.02)


def test_a_budget_in_the_url_binds_always_and_the_default_only_the_defaults():
    assert not schedule(TIB, Budget(), level="full").rationed
    assert not schedule(TIB, Budget(), interval_s=60).rationed
    limited = schedule(TIB, Budget(bytes_per_month=1 << 30), level="full")
    assert limited.monthly(0).read_bytes == pytest.approx(1 << 30)
    assert schedule(TIB, Budget(requests_per_month=900)).monthly(0).requests == pytest.approx(900)
    assert schedule(TIB, Budget(bytes_per_month=0)).cycle_s(0) == math.inf


def at_provider(cluster, slots, options=""):
    """Names some backends as buckets. They stay in memory."""
    urls = list(cluster.file.backends)
    for slot in slots:
        urls[slot] = f"s3://bucket{slot}/v?endpoint=http://127.0.0.1:1{options}"
        cluster.places[urls[slot]] = cluster.places.pop(cluster.backends[slot].url)
    cluster.save(urls)


def live(cluster, monkeypatch, days, restarts=1, **plan):
    """The traffic of each backend, by day, under an idle mount's scrubber."""
    monkeypatch.setattr(service, "TICK_S", 3 * 3600.0)
    clock, totals, passes = Clock(cluster), [], []
    for day in range(days):
        clock.events[day * DAY_S + 1] = lambda: totals.append(
            [(each.traffic.bytes_read, each.traffic.requests) for each in cluster.backends]
        )
    plan = Plan(rate=0, on_report=lambda report, is_pass: passes.append(report), **plan)
    with cluster.open(write=True) as volume:
        promised = outlook(volume)
        for part in range(restarts):
            clock.serve(volume, plan, days * DAY_S * (part + 1) / restarts)
    return totals, passes, promised


def assert_within(totals, budgets):
    assert budgets
    for each in budgets:
        months = [
            (a[each["slot"]], b[each["slot"]]) for a, b in zip(totals, totals[30:], strict=False)
        ]
        assert 0.3 < max(b[0] - a[0] for a, b in months) / each["budget_bytes"] <= 1
        assert max(b[1] - a[1] for a, b in months) <= (each["budget_requests"] or math.inf)


def test_no_month_of_an_idle_mount_on_s3_exceeds_its_budget(tmp_path, monkeypatch, long):
    size = (1024 if long else 24) << 20
    cluster = filled(files={"/big": random_bytes(size)}, state=tmp_path)
    at_provider(cluster, range(6))
    totals, passes, promised = live(cluster, monkeypatch, 70, restarts=7)
    assert_within(totals, promised["budgets"])
    assert len(passes) >= 4 and not any(report.exit_code for report in passes)
    assert promised["budgets"][0]["budget_bytes"] < max(0.0201 * size / 4, 1.01 * 2**20)


def test_a_pass_that_costs_more_than_a_month_allows_is_spread_over_several(tmp_path, monkeypatch):
    files = {f"/{n}": random_bytes(200_000, n) for n in range(10)}
    cluster = filled(files=files, state=tmp_path)
    at_provider(cluster, range(6), "&budget=300KiB")
    totals, passes, promised = live(cluster, monkeypatch, 45, level="challenge")
    assert_within(totals, promised["budgets"])
    assert len(passes) == 1 and "resumed" in passes[0].notes[0]
    assert read_ledger(tmp_path).covered_since_s() is not None


def test_disks_beside_a_provider_are_checked_at_their_own_pace(tmp_path, monkeypatch):
    cluster = filled(files={"/big": random_bytes(3 << 20)}, state=tmp_path)
    at_provider(cluster, [3, 4, 5], "&budget=0")
    target = targets(cluster)[0]
    sound = target.get(index := target.stripe.placement.index(0))
    target.rot(index, row=5)
    _, passes, promised = live(cluster, monkeypatch, 3)
    assert len(passes) > 8 and [report.exit_code for report in passes].count(1) == 1
    assert target.get(index) == sound
    assert not any(report.unrepaired for report in passes)
    assert promised["covered_by_s"] is None and read_ledger(tmp_path).covered_since_s() is None


def test_every_byte_is_covered_by_the_time_that_was_promised(tmp_path, monkeypatch):
    cluster = filled(files={"/big": random_bytes(6 << 20)}, state=tmp_path)
    monkeypatch.setattr(service, "TICK_S", 600.0)
    clock = Clock(cluster)
    with cluster.open(write=True) as volume:
        left_s = outlook(volume)["covered_by_s"] - volume.world.now_ns() / 1e9
        clock.serve(volume, Plan(), left_s - 3600)
        assert read_ledger(tmp_path).covered_since_s() is None
        clock.serve(volume, Plan(), left_s + 3 * 3600)
        assert read_ledger(tmp_path).covered_since_s() is not None


def test_a_check_under_a_clock_that_was_ahead_does_not_freeze_the_age_of_checks(tmp_path):
    cluster = filled(state=tmp_path)
    right = cluster.world
    cluster.world = replace(right, now_ns=lambda: right.now_ns() + int(1825 * DAY_S * 1e9))
    check(cluster, "full")
    cluster.world, now_s = right, right.now_ns() / 1e9
    facts = read_ledger(tmp_path).as_json(now_s)
    assert (facts["completed"], facts["oldest_unchecked_s"]) == ({}, None)
    with cluster.open() as volume:
        scrub(volume, "full")
    age_s = read_ledger(tmp_path).as_json(now_s + 200 * DAY_S)["oldest_unchecked_s"]
    assert round(age_s / DAY_S) == 200
