from functools import cache
from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dispersal.algebra import codes
from dispersal.algebra.signature import (
    combine,
    concatenate,
    scan,
    signature,
    signature_each,
    signatures,
    strided,
)
from tests.algebra import textbook
from tests.algebra.collision import colliding

PAGE = Random(0).randbytes(65536)
lengths = st.integers(0, 1600)


@cache
def sample(length):
    data = Random(length).randbytes(length)
    return data, textbook.signature(data)


def test_alpha_is_primitive():
    seen, power = set(), 1
    while power not in seen:
        seen.add(power)
        power = textbook.symbol_times(power, textbook.ALPHA)
    assert len(seen) == 65535


def test_the_stored_form_never_changes():
    assert signature(b"strewfs").hex() == "9db1e4997eb7946b237126c0530eda93"


@given(lengths, st.integers(0, 63))
def test_equals_the_textbook_at_any_length_and_alignment(each_path, length, skew):
    data, expected = sample(length)
    assert signature(memoryview(bytes(skew) + data + b"\xff")[skew:-1]) == expected


@pytest.mark.parametrize("length", [513, 514, 515, 1028, 32 * 514, 32 * 514 + 1, 65536, 150_001])
def test_equals_the_textbook_across_rows_blocks_and_periods(each_path, length):
    data, expected = sample(length)
    assert signature(data) == signature(data + bytes(777)) == expected


@pytest.mark.parametrize("length", [11_263, 11_264, 11_265, 11_519, 11_520, 16_896, 17_153])
@pytest.mark.parametrize("skew", [0, 1, 30])
def test_equals_the_textbook_where_shortening_begins_and_its_ring_wraps(each_path, length, skew):
    data, expected = sample(length)
    assert signature(memoryview(bytes(skew) + data + b"\xff")[skew:-1]) == expected


@given(lengths, st.integers(20, 700))
def test_cells_are_signed_one_by_one(each_path, length, cell_bytes):
    cells = [PAGE[:length][at : at + cell_bytes] for at in range(0, length, cell_bytes)]
    assert signature_each(cells) == [signature(cell) for cell in cells]
    assert signatures(PAGE[:length], cell_bytes) == b"".join(signature_each(cells))


@pytest.mark.parametrize(
    "code",
    [
        codes.reed_solomon(4, 2),
        codes.secret(10, 4, bytes(32)),
        codes.ramp(2, 2, 6),
        codes.binary(1, 3, 7),
    ],
)
def test_signature_of_parity_is_parity_of_signatures(each_path, code):
    columns = [Random(i).randbytes(3001) for i in range(code.data_count + code.random_count)]
    assert signature_each(code.encode(columns)) == code.encode(signature_each(columns))


@given(st.sets(st.integers(0, 32767), min_size=1, max_size=8))
def test_no_change_of_up_to_eight_symbols_is_missed(places):
    # Full rank covers every possible change at these places, not just a sampled one.
    changes = [bytes(2 * place + half) + b"\1" for place in places for half in (0, 1)]
    assert textbook.rank(signature_each(changes)) == len(changes)


def test_nine_symbols_can_collide():
    other = colliding(PAGE)
    assert other != PAGE and len(other) == len(PAGE)
    assert signature(other) == signature(PAGE)


def updated(sig, offset, old, new):
    """The update rule of docs/algebra.md. A part must start on a whole symbol."""
    if offset % 2:
        offset, old, new = offset - 1, b"\0" + old, b"\0" + new
    return combine(((0, sig), (offset, signature(old)), (offset, signature(new))))


@given(st.integers(0, 3000), st.binary(max_size=99))
def test_update_needs_only_the_change(each_path, offset, new):
    page, end = PAGE[:3000], offset + len(new)
    after = page[:offset] + new + page[end:]
    assert updated(signature(page), offset, memoryview(page)[offset:end], new) == signature(after)


@given(lengths, lengths)
def test_concatenation(each_path, symbols, length):
    left, right = PAGE[: 2 * symbols], PAGE[::-1][:length]
    assert concatenate(signature(left), len(left), signature(right)) == signature(left + right)


def test_pages_combine_in_any_order_around_holes(each_path):
    parts = [(3 * 65536, signature(PAGE[:999])), (0, signature(PAGE))]
    assert combine(iter(parts)) == signature(PAGE + bytes(2 * 65536) + PAGE[:999])
    assert combine([(2 * 65535 * 2**40 + 4, signature(b"ab"))]) == signature(b"\0\0\0\0ab")
    assert combine([]) == bytes(16)


@given(st.integers(0, 99), st.integers(0, 60), st.integers(0, 60), st.integers(1, 9))
def test_strided_signs_the_chosen_symbols(length, offset, count, stride):
    data = PAGE[:length]
    starts = [2 * (offset + index * stride) for index in range(count)]
    picked = b"".join(data[at : at + 2].ljust(2, b"\0") for at in starts)
    assert strided(data, offset, count, stride) == textbook.signature(picked)


def test_strided_reaches_an_odd_last_byte_and_takes_huge_numbers():
    assert strided(b"abcde", 0, 2, 2) == signature(b"abe")
    assert strided(b"abcde", 1, 2**80, 2**80) == signature(b"cd")


@given(st.integers(1, 120), st.integers(0, 200), st.sampled_from([b"a", b"ab", b"\0" * 30 + b"a"]))
def test_scan_finds_every_window(each_path, window, start, alphabet):
    data = bytes(Random(start).choices(alphabet, k=321))
    wanted = signature(data[start : start + window])
    windows = signature_each([data[at : at + window] for at in range(len(data) - window + 1)])
    assert scan(data, window, wanted) == [at for at, sig in enumerate(windows) if sig == wanted]


def test_scan_compares_all_components_and_reaches_both_ends(each_path):
    pattern = PAGE[:41]
    data = pattern + PAGE[100:] + pattern
    assert scan(data, 41, signature(pattern)) == [0, len(data) - 41]
    assert scan(data, 41, signature(pattern)[:14] + b"no") == []
    assert scan(pattern, 41, signature(pattern)) == [0]
    assert scan(pattern, 42, signature(pattern)) == []


def test_bad_arguments_are_refused(each_path):
    for call in (
        lambda: combine([(1, bytes(16))]),
        lambda: combine([(-2, bytes(16))]),
        lambda: combine([(0, bytes(15))]),
        lambda: signatures(b"abc", 0),
        lambda: scan(b"abc", 0, bytes(16)),
        lambda: scan(b"abc", 1, b"short"),
        lambda: strided(b"abc", 0, 1, 0),
        lambda: strided(b"abc", -1, 1, 1),
    ):
        with pytest.raises(ValueError):
            call()
