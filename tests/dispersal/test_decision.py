"""Whether and how a volume opens, as a table."""

import pytest

from dispersal.assembly.decision import Findings, decide

READER = {"no_lease": "reading only"}
ACCEPT = {"accept_loss": True}
KEY = {"has_master_key": True}
DENIED = {"denied": "/mnt/a"}

# Findings besides a head of 5; how it opens; a word that must be said; whether loss is accepted.
TABLE = [
    ({}, "writable", "", False),
    (ACCEPT, "writable", "", False),
    (READER, "read-only", "reading only", False),
    ({"acknowledged_id": 5, "rumoured_id": 5}, "writable", "", False),
    ({"dropped_id": 6}, "writable", "too few backends to count", False),
    ({"rumoured_id": 6}, "writable", "too few backends to count", False),
    ({"in_doubt_id": 6}, "doubt", "may have been acknowledged", False),
    ({"acknowledged_id": 6}, "doubt", "was acknowledged", False),
    ({"seen_id": 6}, "doubt", "this host has seen", False),
    ({"may_be_stale": True}, "doubt", "away or were replaced", False),
    ({"may_be_stale": True} | READER, "read-only", "may be an old state", False),
    ({"in_doubt_id": 6} | ACCEPT, "writable", "gave up all after commit 5", True),
    ({"may_be_stale": True} | ACCEPT, "writable", "gave up", True),
    ({"in_doubt_id": 6} | ACCEPT | READER, "doubt", "may have been acknowledged", False),
    ({"seen_id": 6} | ACCEPT | READER, "doubt", "this host has seen", False),
    ({"in_doubt_id": 6} | DENIED, "doubt", "denied to /mnt/a", False),
    ({"in_doubt_id": 6} | DENIED | ACCEPT, "doubt", "denied to /mnt/a", False),
    ({"seen_id": 6} | KEY, "refused", "rolled back", False),
    ({"seen_id": 6, "in_doubt_id": 6} | KEY, "refused", "rolled back", False),
    ({"seen_id": 6, "some_away": True} | KEY, "refused", "rolled back", False),
    ({"seen_id": 6, "in_doubt_id": 6, "some_away": True} | KEY, "doubt", "Bring back", False),
    ({"seen_id": 6} | KEY | DENIED, "doubt", "denied", False),
    ({"seen_id": 6} | KEY | ACCEPT, "writable", "gave up", True),
    ({"seen_id": 6} | KEY | ACCEPT | READER, "doubt", "this host has seen", True),
]


@pytest.mark.parametrize(("findings", "opens", "word", "accepts"), TABLE)
def test_how_a_volume_opens(findings, opens, word, accepts):
    decision = decide(Findings(5, **findings))
    ways = {"refused": decision.refusal, "doubt": decision.doubt, "read-only": decision.read_only}
    assert next((way for way, why in ways.items() if why), "writable") == opens
    said = " ".join([*ways.values(), *decision.warnings]).strip()
    assert word in said if word else not said
    assert decision.accepts_loss == accepts
    assert not ("denied" in findings and "--accept-loss" in said)
