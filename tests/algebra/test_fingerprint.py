from functools import cache
from random import Random

import pytest

from dispersal.algebra import codes
from dispersal.algebra.fingerprint import Fingerprinter
from dispersal.algebra.signature import signature
from tests.algebra import textbook
from tests.algebra.collision import colliding

SEED = b"seed"
DATA = Random(1).randbytes(300_000)


@cache
def expected(length):
    return textbook.fingerprint(textbook.points(SEED)[0], DATA[:length])


def test_the_modulus_is_irreducible():
    # Rabin's test: x^(q^16) = x leaves only factors whose degrees divide 16, each once, and
    # x^(q^8) != x then shows one of degree 16.
    x = power = b"\0\1".ljust(16, b"\0")
    for squarings in range(1, 129):
        power = textbook.element_times(power, power)
        assert (power == x) == (squarings == 128)


def test_the_wire_form_never_changes():
    printer = Fingerprinter(SEED)
    assert printer.of(b"strewfs").hex() == "d4d23fab51cf9f0d49180b23093a1b3d"
    assert printer.fold([printer.of(b"strewfs")]).hex() == "a94a4af7ba42d1a285f3c45b7f145741"


@pytest.mark.parametrize("length", [0, 1, 17, 128, 129, 1025, 32768, 32769, 70_001])
def test_equals_the_textbook(each_path, length):
    assert Fingerprinter(SEED).of(memoryview(b"\1" + DATA)[1 : 1 + length]) == expected(length)


def test_fold_equals_the_textbook(each_path):
    elements = [DATA[at : at + 16] for at in range(0, 80, 16)]
    for count in (0, 1, 5):
        folded = Fingerprinter(SEED).fold(elements[:count])
        assert folded == textbook.fold(textbook.points(SEED)[1], elements[:count])
    with pytest.raises(ValueError):
        Fingerprinter(SEED).fold([bytes(15), bytes(17)])


def test_folded_answers_form_a_codeword_and_name_one_flipped_bit(each_path):
    code, printer, random = codes.reed_solomon(4, 2), Fingerprinter(SEED), Random(2)
    stripes = [
        code.encode([random.randbytes(size) for _ in range(4)]) for size in (16, 40_000, 999)
    ]

    def answers():
        return {i: printer.fold([printer.of(stripe[i]) for stripe in stripes]) for i in range(6)}

    assert code.coherent(answers())
    stripes[1][3] = bytearray(stripes[1][3])
    stripes[1][3][33_333] ^= 1
    assert code.locate(answers()) == {3}


def test_fold_depends_on_order_and_seed():
    a, b = DATA[:16], DATA[16:32]
    printer = Fingerprinter(SEED)
    folds = {printer.fold([a, b]), printer.fold([b, a]), Fingerprinter(b"other").fold([a, b])}
    assert len(folds) == 3
    assert printer.fold([a, a]) != bytes(16)


def test_sees_changes_that_signatures_miss():
    cancelling = bytearray(DATA)
    cancelling[5] ^= 1
    cancelling[5 + 2 * 65535] ^= 1
    for changed in (cancelling, colliding(DATA)):
        assert signature(changed) == signature(DATA)
        assert Fingerprinter(SEED).of(changed) != Fingerprinter(SEED).of(DATA)


def test_no_summary_shorter_than_the_data_answers_every_seed():
    # The answers to a few seeds have full rank, so they determine all these bytes, though the
    # bytes lie a whole number of rows, blocks and signature periods apart.
    printers = [Fingerprinter(bytes([seed])) for seed in range(3)]
    offsets = {step * i for step in (1, 128, 514, 32768, 131070, 131072) for i in range(8)}
    answers = [b"".join(p.of(bytes(offset) + b"\1") for p in printers) for offset in offsets]
    assert textbook.rank(answers) == len(offsets)
