"""Who can pass a challenge without the data: the row of docs/security.md, at its thresholds."""

import os
import re

import pytest

from tests.node.asking import challenge
from tests.node.stripes import flipped, make
from tests.support.security_table import MODES, cell, count_of, threshold
from tests.support.volumes import LAYOUTS

ROW = "Who can pass a challenge"


def passes(rig, made, held):
    """Whether a challenge clears the stripe if, by index, nodes hold these payloads instead."""
    made.plant(rig.stores)
    for index, payload in held.items():
        store = rig.stores[made.stripe.placement[index]]
        store.objects[made.stripe.name(index)] = made.fragment(index, bytes(payload))
    return not challenge([made.coder], rig.backends, os.urandom)


def nearest_codeword(made):
    """Payloads for the last m+1 nodes that fit those of the others, under the public code."""
    layout, true = made.stripe.layout, made.payloads
    first = layout.needed - 1
    shares = dict(enumerate(true[:first]))
    moved = range(first, layout.width)
    payloads = layout.code().rebuild(shares | {first: flipped(true[first], 5)}, moved)
    return dict(zip(moved, payloads, strict=True))


@pytest.mark.parametrize("mode", MODES)
def test_nodes_that_move_to_another_codeword(rig, mode):
    made, count = make(0, layout=LAYOUTS[mode][0]), threshold(ROW, mode)
    held = nearest_codeword(made)
    assert passes(rig, made, {})
    if count is None:
        zeros = dict.fromkeys(range(made.stripe.layout.width), bytes(len(made.payloads[0])))
        assert not passes(rig, made, held) and not passes(rig, made, zeros)
    else:
        assert len(held) == count and passes(rig, made, held)
        assert not passes(rig, made, dict(list(held.items())[: count - 1]))


@pytest.mark.parametrize("mode", MODES)
def test_nodes_that_rebuild_what_another_has_dropped(rig, mode):
    layout = LAYOUTS[mode][0]
    made, last = make(0, layout=layout), layout.width - 1

    def rebuilt_by(count):
        """Those who are too few must guess the rest."""
        guess = bytes(len(made.payloads[0]))
        shares = {at: made.payloads[at] if at < count else guess for at in range(last)}
        return {last: layout.code().rebuild(shares, [last])[0]}

    if threshold(ROW, mode) is None:
        assert not passes(rig, made, rebuilt_by(last))
    else:
        count = count_of(re.search(r"or (\S+) that rebuild", cell(ROW, mode))[1], mode)
        assert passes(rig, made, rebuilt_by(count))
        assert not passes(rig, made, rebuilt_by(count - 1))


def test_a_guess_at_a_secret_code_needs_one_of_255_factors_for_each_parity(rig):
    assert "1 in 255^m" in cell(ROW, "key")
    made = make(0, layout=LAYOUTS["key"][0])
    k, width = made.stripe.layout.k, made.stripe.layout.width
    right = {0: 1} | {index: made.coder.code.rows[index][0] for index in range(k, width)}

    def changed_by(factors):
        true = made.payloads
        return {at: bytes([true[at][0] ^ by]) + true[at][1:] for at, by in factors.items()}

    assert passes(rig, made, changed_by(right))
    for index in range(k, width):
        assert not passes(rig, made, changed_by(right | {index: right[index] % 255 + 1}))
    drawn = {make(number, 16, made.stripe.layout).coder.code.rows[k][0] for number in range(3000)}
    assert drawn == set(range(1, 256))
