"""The paper here is "Secure and Reliable Distributed Storage Without Secret Keys"."""

import json
import subprocess
import sys
from fractions import Fraction
from itertools import product
from math import comb, prod

import pytest
from click.testing import CliRunner

from dispersal.admin.planning import KeyOdds, Odds, Resilience, assess, keyed_risk, nines, recommend
from dispersal.base.layout import Layout
from strewfs._cli.plan import plan

SEVEN = Layout("perfect", 1, 3, 3, binary=True)
FOURTEEN = Layout("perfect", 1, 9, 4, binary=True)


def even(chance):
    return Odds(*[Fraction(chance)] * 3)


def overall(layout, chance):
    return assess(layout, even(chance)).risks.overall


def run(arguments):
    return CliRunner().invoke(plan, arguments.split(), catch_exceptions=False)


def test_the_papers_example_on_seven_backends():
    result = assess(SEVEN, even("0.01"))
    assert result.vectors == (Resilience(2, 0, 2), Resilience(2, 1, 0))
    assert (result.backend_count, result.overhead) == (7, 7)


def test_the_papers_code_on_fourteen_backends():
    # Table I with s = 7 and s' = 4: c = 2 and 2d + e = 5.
    vectors = assess(FOURTEEN, even("0.01")).vectors
    assert vectors == (Resilience(2, 0, 5), Resilience(2, 1, 3), Resilience(2, 2, 1))
    # The paper is wrong that max min(c, d, e) + 1 is 3 here: (2, 2, 2) would need 2d + e = 6.
    assert max(min(v.read, v.corrupted, v.lost) for v in vectors) + 1 == 2


def test_one_more_nine_takes_a_factor_of_2_2_as_published():
    # Equation 12 sums over all vectors, and there the least failure does take three backends.
    chances = [Fraction(1, 1000) / Fraction("2.2") ** step for step in range(5)]
    assert [nines(overall(FOURTEEN, chance)) for chance in chances] == [6, 7, 8, 9, 10]


def test_the_papers_figure_5_is_two_nines_too_hopeful():
    # It reports 5 nines at 0.8% and 6 at 0.3%. Its equations 12 and 17 give 3 and 4, and even
    # its approximation 16 gives only 3 and 5. The step of one nine is right.
    assert [nines(overall(FOURTEEN, chance)) for chance in ("0.008", "0.003")] == [3, 4]
    assert [nines(comb(14, 3) * Fraction(chance) ** 3) for chance in ("0.008", "0.003")] == [3, 5]


def test_mds_codes_beat_the_papers_stated_optimum_by_two():
    # Theorem 1 ends with c + 2d + e = n - k - 2. An MDS code and its dual have s + s' = n + k + 2,
    # so its own c = s' - k - 1 and 2d + e = s - k - 1 add up to n - k.
    for vector in assess(Layout("perfect", k=2, m=5, t=3), even("0.01")).vectors:
        assert vector.read + 2 * vector.corrupted + vector.lost == 10 - 2


@pytest.mark.parametrize(
    ("layout", "readable", "spare"),
    [
        (SEVEN, 2, 2),
        (Layout("perfect", 1, 3, 2), 2, 3),
        (Layout("keyless", 4, 2), 3, 2),
        (Layout("key", 2, 3), 5, 3),
        (Layout("none", 2, 1), 0, 1),
    ],
)
def test_risks_equal_a_count_of_all_outcomes(layout, readable, spare):
    weights = {"read": 3, "corrupted": 5, "lost": 11, "fine": 81}
    failed = [0, 0, 0, 0]
    for outcome in product(weights, repeat=layout.width):
        read, bad, lost = map(outcome.count, ("read", "corrupted", "lost"))
        exposed = read > readable
        anything = (exposed and layout.secrecy != "none") or 2 * bad + lost > spare
        for index, happened in enumerate((exposed, 2 * bad > spare, lost > spare, anything)):
            failed[index] += happened * prod(map(weights.get, outcome))
    risks = assess(layout, Odds(Fraction(3, 100), Fraction(5, 100), Fraction(11, 100))).risks
    computed = [risks.confidentiality, risks.integrity, risks.availability, risks.overall]
    assert computed == [Fraction(weight, 100**layout.width) for weight in failed]


@pytest.mark.parametrize(
    ("layout", "forgers"),
    [
        (Layout("keyless", 1, 2), 0),
        (Layout("none", 1, 2), 0),
        (Layout("keyless", 2, 4), 1),
        (Layout("none", 2, 6), 1),
        (Layout("perfect", 1, 4, 1), 1),
        (Layout("perfect", 3, 6, 1), 1),
        (Layout("key", 1, 4), 2),
    ],
)
def test_no_parity_outvotes_forgers_who_can_read_the_catalog(layout, forgers):
    result = assess(layout, Odds(Fraction(0), Fraction(1, 10), Fraction(0)))
    assert max(vector.corrupted for vector in result.vectors) == forgers
    n = layout.width
    beaten = Fraction(sum(comb(n, i) * 9 ** (n - i) for i in range(forgers + 1, n + 1)), 10**n)
    assert result.risks.integrity == result.risks.overall == beaten


def test_three_copies_are_not_said_to_survive_a_forger():
    assert "not safe from a backend that forges" in run("-k 1 -m 2").stdout
    assert "or 1 backend forging" in run("-k 4 -m 2").stdout


@pytest.mark.parametrize(("layout", "liar_cost"), [(SEVEN, 1), (Layout("key", 2, 3), 2)])
def test_keyed_risk_equals_a_count_of_all_outcomes(layout, liar_cost):
    weights = {"read": 3, "corrupted": 5, "lost": 11, "fine": 81}
    failed = 0
    for outcome in product(weights, repeat=layout.width):
        read, bad, lost = map(outcome.count, ("read", "corrupted", "lost"))
        for key, key_weight in {"leaked": 2, "lost": 7, "safe": 91}.items():
            exposed = key == "leaked" and read > 0
            if key == "lost" or exposed or liar_cost * bad + lost > layout.spare:
                failed += key_weight * prod(map(weights.get, outcome))
    odds = Odds(Fraction(3, 100), Fraction(5, 100), Fraction(11, 100))
    risk = keyed_risk(assess(layout, odds), odds, KeyOdds(Fraction(2, 100), Fraction(7, 100)))
    assert risk == Fraction(failed, 100 ** (layout.width + 1))


def test_keyless_beats_keyed_as_in_the_papers_figure_4_unless_the_key_is_safe():
    def risks(key):
        record = json.loads(run(f"--code 15,5,7 --probability 2% {key} --json").stdout)
        return record["risk"]["overall"], record["keyed"]["risk"]

    keyless, keyed = risks("--p-key-leaked 2% --p-key-lost 4%")
    assert keyless < 0.04 < keyed < 0.06
    keyless, keyed = risks("--p-key-leaked 0 --p-key-lost 0")
    assert keyed < keyless


def test_catalog_shrinks_as_pages_grow_and_grows_with_the_data():
    small, large = (json.loads(run(f"--size {size} --json").stdout) for size in ("1T", "20T"))
    assert large["stored_bytes"] == 30 << 40
    assert len({each["page_bytes"] * each["catalog_bytes"] for each in small["page_sizes"]}) == 1
    assert large["page_sizes"][0]["catalog_bytes"] == 20 * small["page_sizes"][0]["catalog_bytes"]


def test_a_months_checks_are_cheap_on_nodes_and_within_the_budget_on_s3():
    record = json.loads(run("--size 10TiB --json").stdout)
    disks, s3, nodes = record["checking"]
    assert nodes["month_bytes"] < s3["month_bytes"] / 100
    assert s3["month_bytes"] <= 0.02 * record["stored_bytes"] + 6
    assert disks["month_bytes"] >= 0.99 * record["stored_bytes"]
    assert max(disks["cycle_s"], nodes["cycle_s"]) <= 31 * 86400 < s3["cycle_s"] / 49


def test_nines_are_exact_at_powers_of_ten():
    assert [nines(Fraction(text)) for text in ("1", "1e-4", "1.0001e-4", "0")] == [0, 4, 3, None]


@pytest.mark.parametrize("secrecy", ["none", "keyless", "key", "perfect"])
def test_no_cheaper_layout_than_the_recommended_one_suffices(secrecy):
    best = recommend(secrecy, 12, 5, even("0.001"))
    assert best.backend_count == 12 and nines(best.risks.overall) >= 5
    for k, t in product(range(best.layout.k + 1, 12), range(1, 11) if best.layout.t else [0]):
        if k + t < 12:
            assert nines(overall(Layout(secrecy, k, 12 - k - t, t), "0.001")) < 5


def test_json_names_the_vectors_the_nines_and_the_command():
    record = json.loads(run("--code 15,5,7 --probability 0.8% --json").stdout)
    assert (record["backends"], record["overhead"], record["nines"]["overall"]) == (14, 14, 3)
    assert record["vectors"][-1] == {"read": 2, "corrupted": 2, "lost": 1}
    assert record["command"].endswith("BACKEND14 --code 15,5,7 --secrecy perfect")


def test_a_recommendation_prints_its_create_command():
    last = run("--nines 3 --backends 6 --p-lost 0.005").stdout.splitlines()[-1]
    assert last == "strewfs create VOLUME BACKEND1 ... BACKEND6 -k 4 -m 2 --secrecy keyless"


def test_a_single_provider_survives_nothing():
    record = json.loads(run("--single-provider -k 8 --json").stdout)
    assert record["vectors"] == [{"read": 1, "corrupted": 0, "lost": 0}]
    assert record["overhead"] == 1.125
    assert "detected, not survived" in run("--single-provider").stdout


@pytest.mark.parametrize(
    "arguments",
    [
        "",
        "--help",
        "--code 15,5,7",
        "--secrecy none",
        "--single-provider -k 31",
        "-k 10 -m 11 -t 11",
        "-k 1 -m 31 --probability 1.23456e-12",
        "--probability 0",
        "-k 4 -m 28 --size 900PiB",
        "--secrecy key",
        "--size 1",
    ],
)
def test_output_fits_80_columns(arguments):
    result = run(arguments)
    assert result.exit_code == 0
    assert max(map(len, result.stdout.splitlines())) <= 80


@pytest.mark.parametrize(
    ("arguments", "exit_code", "words"),
    [
        ("-k 0", 2, "at least 1"),
        ("-k 30 -m 3", 2, "at most 32"),
        ("-t 1 --secrecy key", 2, "--secrecy perfect"),
        ("--code 9,9,9", 2, "8,4,4"),
        ("--code 8,4,4 -k 2", 2, "fixes -k"),
        ("--single-provider -m 2", 2, "-m 1"),
        ("--probability nan", 2, "like 0.01"),
        ("--probability often", 2, "like 0.01"),
        ("--probability 50%", 2, "more than 1"),
        ("--p-key-lost 60% --p-key-leaked 60%", 2, "more than 1"),
        ("--size big", 2, "not a size"),
        ("--size 0", 2, "above 0"),
        ("--nines 3", 2, "go together"),
        ("--nines 3 --backends 6 -k 2", 2, "chooses the layout"),
        ("--nines 3 --backends 99", 1, "2 to 32"),
        ("--nines 20 --backends 4", 1, "add backends"),
    ],
)
def test_bad_requests_say_what_to_do(arguments, exit_code, words):
    result = run(arguments)
    assert (result.exit_code, result.stdout) == (exit_code, "")
    assert words in result.stderr


def test_the_command_loads_no_algebra_until_it_runs():
    script = "import sys, strewfs._cli.plan; sys.exit('dispersal' in sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True)
