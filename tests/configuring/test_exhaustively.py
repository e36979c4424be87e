"""No lost change, no unseen fork and no state without a way on, in any order of events."""

import pytest

from tests.configuring.exploring import Explorer, first_state
from tests.simulation import sabotage

# k, m, the members, the empty disks, and the two hosts' commands. The second has the later term.
MIRROR, THREE, FOUR = (1, 1, 2), (2, 1, 3), (2, 2, 4)
A, B = ("passphrase", "a"), ("passphrase", "b")
QUICK = {
    "two passphrases": (*THREE, 0, (A, B)),
    "a passphrase and a new writer": (*FOUR, 0, (A, ("open",))),
    "a reshape and a passphrase": (*FOUR, 0, (("reshape", 3, 1), B)),
    "two additions": (*MIRROR, 2, (("add", 2), ("add", 3))),
    "an addition given up": (*MIRROR, 1, (("add", 2), ("cancel",))),
    "a mirror's replacement and a passphrase": (*MIRROR, 1, (("replace", 0, 2), B)),
    "a passphrase and a mirror's replacement": (*MIRROR, 1, (A, ("replace", 0, 2))),
    "a mirror forced apart": (*MIRROR, 0, (("refill", 0), ("refill", 1))),
}
LONG = {
    "a replacement and a passphrase": (*THREE, 1, (("replace", 0, 3), B)),
    "a passphrase and a replacement": (*THREE, 1, (A, ("replace", 0, 3))),
    "a replacement given up": (*THREE, 1, (("replace", 0, 3), ("cancel",))),
    "two removals": (2, 1, 4, 0, (("remove", 0), ("remove", 1))),
    "a removal and a reshape": (2, 1, 4, 0, (("remove", 0), ("reshape", 2, 2))),
    "both sides of a mirror forced": (*MIRROR, 1, (("replace", 0, 2), ("refill", 0))),
}


@pytest.mark.parametrize("name", QUICK)
def test_every_order_of_two_changes_is_safe(name):
    assert Explorer().explore(first_state(*QUICK[name])) > 20


@pytest.mark.parametrize("name", LONG)
def test_every_order_of_two_long_changes_is_safe(name, long):
    if not long:
        pytest.skip("takes minutes; give --long")
    assert Explorer().explore(first_state(*LONG[name])) > 100


@pytest.mark.parametrize(
    ("rule", "name", "fault"),
    [
        ("change-without-a-majority", "two passphrases", "a fork|a change is lost|undone"),
        ("forget-an-unfinished-proposal", "two passphrases", "a fork|no way on"),
        ("merge-the-branches", "a mirror forced apart", "an unseen fork"),
    ],
)
def test_it_fails_when_a_rule_is_taken_out(rule, name, fault):
    with sabotage.applied(rule), pytest.raises(AssertionError, match=fault):
        Explorer().explore(first_state(*QUICK[name]))
