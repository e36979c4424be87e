import hashlib
from itertools import combinations, product
from random import Random

import pytest
import zfec
from hypothesis import given
from hypothesis import strategies as st

from dispersal.algebra import codes
from dispersal.algebra.codes import BINARY_CODES, TooFewShares
from tests.algebra import textbook

SEED = bytes(range(32))
HIDING = {name: codes.binary(*sizes) for name, sizes in BINARY_CODES.items()} | {
    f"ramp{sizes}": codes.ramp(*sizes) for sizes in [(1, 1, 3), (1, 2, 7), (3, 3, 9), (2, 5, 10)]
}
CODES = HIDING | {
    "1+4": codes.reed_solomon(1, 4),
    "4+2": codes.reed_solomon(4, 2),
    "3+5": codes.reed_solomon(3, 5),
    "secret 4+1": codes.secret(4, 1, SEED),
    "secret 4+4": codes.secret(4, 4, SEED),
}
each_code = pytest.mark.parametrize("code", CODES.values(), ids=CODES)


def encoded(code, length=24, seed=0):
    random = Random(seed)
    columns = [random.randbytes(length) for _ in range(code.data_count + code.random_count)]
    return columns[: code.data_count], code.encode(columns)


def spoiled(share, random):
    """Wrong everywhere, or in one bit."""
    share = bytearray(share)
    if random.random() < 0.5:
        return bytes(byte ^ random.randrange(1, 256) for byte in share)
    share[random.randrange(len(share))] ^= 1 << random.randrange(8)
    return share


def test_the_matrix_is_zfecs_for_every_k():
    for k in range(1, 33):
        identity = [bytes(int(i == j) for j in range(k)) for i in range(k)]
        expected = zfec.Encoder(k, 33).encode(identity)
        assert list(codes.reed_solomon(k, 33 - k).rows) == expected
        assert list(codes.reed_solomon(k, 1).rows) == expected[: k + 1]
    assert codes.ramp(2, 3, 8).rows == codes.reed_solomon(5, 5).rows[2:]


def test_the_8_4_4_code_is_the_papers_equation_3():
    s, x1, x2, x3 = 1, 2, 4, 8
    shares = codes.binary(1, 3, 7).encode([bytes([value]) for value in (s, x1, x2, x3)])
    assert b"".join(shares) == bytes(
        [x1, x2, s ^ x1 ^ x2, x3, s ^ x1 ^ x3, s ^ x2 ^ x3, x1 ^ x2 ^ x3]
    )


@pytest.mark.parametrize("name", BINARY_CODES)
def test_a_binary_code_is_what_its_name_says(name):
    code = HIDING[name]
    inputs = list(product((0, 1), repeat=1 + code.random_count))
    columns = [bytes(column) for column in zip(*inputs, strict=True)]
    weights = sorted(map(sum, zip(columns[0], *code.encode(columns), strict=True)))
    assert f"{code.width + 1},{len(columns)},{weights[1]}" == name


@pytest.mark.parametrize("code", HIDING.values(), ids=HIDING)
def test_every_set_of_hidden_shares_is_independent_of_the_data(code):
    def leaks(rows):
        # Some combination of these shares is free of the random columns but not of the data.
        return textbook.rank(rows) > textbook.rank(row[code.data_count :] for row in rows)

    assert not any(map(leaks, combinations(code.rows, code.hidden)))
    assert any(map(leaks, combinations(code.rows, code.hidden + 1)))


def test_ramp_hides_from_t_backends_but_the_papers_binary_codes_from_two():
    assert codes.ramp(2, 5, 10).hidden == 5
    assert (HIDING["8,4,4"].random_count, HIDING["8,4,4"].hidden) == (3, 2)
    assert (HIDING["15,5,7"].random_count, HIDING["15,5,7"].hidden) == (4, 2)


@each_code
def test_any_needed_shares_give_the_data_and_all_shares(code):
    data, shares = encoded(code)
    for indices in combinations(range(code.width), code.needed):
        some = {index: shares[index] for index in indices}
        assert code.decode(some, range(code.data_count)) == data
        assert code.rebuild(some, range(code.width)) == shares


@each_code
def test_one_share_fewer_is_not_always_enough(code):
    _, shares = encoded(code)
    subsets = combinations(range(code.width), code.needed - 1)
    short = next(indices for indices in subsets if not code.can_decode(indices))
    with pytest.raises(TooFewShares, match=f"{code.needed} are needed"):
        code.decode({index: shares[index] for index in short}, range(code.data_count))


@each_code
def test_every_pattern_within_the_resilience_vector_is_decoded(code):
    data, shares = encoded(code, length=4)
    random, spare = Random(1), code.width - code.needed
    for lost_count in range(spare + 1):
        for present in combinations(range(code.width), code.width - lost_count):
            for wrong_count in range((spare - lost_count) // 2 + 1):
                for wrong in combinations(present, wrong_count):
                    sound = {index: shares[index] for index in present if index not in wrong}
                    forged = {index: spoiled(shares[index], random) for index in wrong}
                    assert code.locate(sound | forged) == set(wrong)
                    assert code.decode(sound, range(code.data_count)) == data


@given(st.sampled_from(["public", "secret", "ramp"]), st.integers(2, 30), st.integers())
def test_liars_are_located_among_32(kind, dimension, seed):
    random = Random(seed)
    code = {
        "public": codes.reed_solomon(dimension, 32 - dimension),
        "secret": codes.secret(dimension, 32 - dimension, random.randbytes(32)),
        "ramp": codes.ramp(dimension - 1, 1, 32),
    }[kind]
    _, shares = encoded(code, seed=seed)
    present = random.sample(range(32), random.randint(dimension, 32))
    wrong = random.sample(present, (len(present) - dimension) // 2)
    answers = {i: spoiled(shares[i], random) if i in wrong else shares[i] for i in present}
    assert code.locate(answers) == set(wrong)
    assert code.coherent(answers) == (not wrong)


def test_single_bits_are_located_in_whole_cells(each_path):
    code = codes.reed_solomon(10, 4)
    shares = dict(enumerate(map(bytearray, encoded(code, 65536)[1])))
    shares[0][65535] ^= 0x80
    shares[12][7] ^= 1
    assert code.locate(shares) == {0, 12}
    shares[5][30_000] ^= 1
    assert code.locate(shares) is None


@each_code
def test_beyond_the_bound_random_damage_accuses_nobody(code):
    _, shares = encoded(code)
    random, count = Random(2), (code.width - code.needed) // 2 + 1
    for _ in range(30):
        forged = {index: random.randbytes(24) for index in random.sample(range(code.width), count)}
        assert code.locate(dict(enumerate(shares)) | forged) is None


@each_code
def test_redundancy_counts_the_independent_checks(code):
    random = Random(3)
    for count in range(code.width + 1):
        indices = random.sample(range(code.width), count)
        checks = count - textbook.rank(code.rows[index] for index in indices)
        assert code.redundancy(indices) == checks
        assert code.coherent({index: random.randbytes(16) for index in indices}) == (checks == 0)


def test_decoding_uses_the_earliest_sufficient_shares():
    code = CODES["4+2"]
    data, shares = encoded(code)
    ordered = {5: shares[5], 1: shares[1], 4: shares[4], 3: shares[3], 0: bytes(24), 2: bytes(24)}
    assert code.decode(ordered, [2, 0]) == [data[2], data[0]]
    assert code.decode(ordered, [1])[0] is shares[1]


def test_data_is_passed_through_and_only_parity_targets_are_written(each_path):
    code = CODES["4+2"]
    data, expected = encoded(code)
    targets = [bytearray(24) for _ in range(6)]
    shares = code.encode(data, targets)
    assert list(map(id, shares)) == list(map(id, data + targets[4:]))
    assert shares == expected and targets[:4] == [bytes(24)] * 4
    assert code.systematic and CODES["secret 4+4"].systematic
    assert not any(hiding.systematic for hiding in HIDING.values())


def test_repair_works_from_shares_that_cannot_give_the_data():
    code = HIDING["8,4,4"]
    _, shares = encoded(code)
    repair_list = {index: shares[index] for index in (0, 1, 3)}
    assert not code.can_decode(repair_list)
    assert code.rebuild(repair_list, [6]) == [shares[6]]
    with pytest.raises(TooFewShares):
        code.rebuild(repair_list, [2])


def test_a_secret_code_is_derived_as_documented():
    stream = hashlib.shake_256(b"strewfs secret code" + SEED).digest(48)
    draws = [int.from_bytes(stream[at : at + 8], "little") for at in range(0, 48, 8)]
    unused = list(range(256))
    points = [unused.pop(draw // 255 % len(unused)) for draw in draws]
    values, code = [draw % 255 + 1 for draw in draws], codes.secret(4, 2, SEED)
    for _ in range(4):
        word = [bytes([value]) for value in values]
        assert code.encode(word[:4]) == word
        values = list(map(textbook.times, values, points))


def test_secret_codes_differ_and_reject_public_codewords():
    public = dict(enumerate(encoded(CODES["4+2"])[1]))
    secrets = {codes.secret(4, 2, Random(seed).randbytes(32)) for seed in range(100)}
    assert len(secrets) == 100
    assert not any(code.coherent(public) for code in secrets)
    assert codes.secret(4, 1, SEED).rows == codes.secret(4, 4, SEED).rows[:5]
    assert "b'" not in repr(codes.secret(4, 2, SEED))


def test_impossible_requests_are_refused():
    with pytest.raises(ValueError, match="8,4,4 on 7 backends"):
        codes.binary(2, 2, 9)
    for call in (
        lambda: codes.reed_solomon(0, 2),
        lambda: codes.ramp(2, 2, 3),
        lambda: codes.secret(4, 2, b"short"),
        lambda: CODES["4+2"].encode([b"a"] * 3),
        lambda: CODES["4+2"].can_decode([-1, 0, 1, 2]),
        lambda: CODES["1+4"].decode({0: b"a"}, [1]),
        lambda: CODES["1+4"].locate({0: b"a", 1: b"ab"}),
    ):
        with pytest.raises(ValueError):
            call()
