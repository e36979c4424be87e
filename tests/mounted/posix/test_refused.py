"""The record of refused writes, against a plain set of bytes."""

import errno

from hypothesis import given
from hypothesis import strategies as st

from fsmount.fuse.refused import RefusedWrites


@given(st.lists(st.tuples(st.booleans(), st.integers(0, 40), st.integers(1, 20))))
def test_exactly_the_bytes_not_written_again_stay_refused(steps):
    refused, model = RefusedWrites(), set()
    for fails, start, size in steps:
        if fails:
            refused.note(1, start, start + size, errno.ENOSPC)
            model.update(range(start, start + size))
        else:
            refused.clear_range(1, start, start + size)
            model.difference_update(range(start, start + size))
        assert bool(refused) == bool(model)
        assert {at for at in range(70) if refused and refused[1].touches(at, at + 1)} == model


def test_scattered_refusals_take_bounded_room_and_none_is_forgotten():
    refused = RefusedWrites()
    for start in range(0, 4000, 2):
        refused.note(1, start, start + 1, errno.EIO)
    assert len(refused[1].spans) <= 256
    assert all(refused[1].touches(start, start + 1) for start in range(0, 4000, 2))
