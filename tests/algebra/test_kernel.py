import os
import runpy
import subprocess
import sys
from pathlib import Path
from random import Random

import pytest
import zfec
from hypothesis import given
from hypothesis import strategies as st

from backends.protocol import StrewfsError
from dispersal.algebra import codes, kernel
from tests.algebra import textbook

ROOT = Path(__file__).parents[2]


def run_python(script, **variables):
    environment = {**os.environ, "STREWFS_KERNEL": "", **variables}
    command = [sys.executable, "-c", script]
    return subprocess.check_output(command, cwd=ROOT, env=environment, text=True).split()


def test_the_c_kernel_is_built():
    assert "portable" in kernel.paths(), "run: python setup.py build_ext --inplace"


@given(
    st.integers(1, 9), st.integers(0, 19), st.integers(0, 300), st.integers(0, 63), st.integers()
)
def test_any_matrix_at_any_length_and_alignment(each_path, columns, rows, length, skew, seed):
    random = Random(seed)
    matrix = [random.randbytes(columns) for _ in range(rows)]
    sources = [memoryview(random.randbytes(skew + length))[skew:] for _ in range(columns)]
    rooms = [bytearray(b"\xaa" * (skew + length + 64)) for _ in range(rows)]
    kernel.multiply(matrix, sources, [memoryview(room)[skew : skew + length] for room in rooms])
    expected = textbook.product(matrix, sources)
    assert rooms == [b"\xaa" * skew + result + b"\xaa" * 64 for result in expected]
    assert kernel.product(matrix, sources) == expected


def test_every_product_of_two_bytes(each_path):
    matrix, source = [bytes([factor]) for factor in range(256)], bytes(range(256))
    assert kernel.product(matrix, [source]) == textbook.product(matrix, [source])


@pytest.mark.parametrize(("k", "m"), [(1, 1), (4, 2), (10, 4), (3, 29), (31, 2)])
def test_encoding_equals_zfec(each_path, k, m):
    for length in (1, 4097, 70_001):
        columns = [Random(column).randbytes(length) for column in range(k)]
        assert codes.reed_solomon(k, m).encode(columns) == zfec.Encoder(k, k + m).encode(columns)


@given(st.binary(max_size=300))
def test_xor_into(each_path, data):
    target = bytearray(data)
    kernel.xor_into(target, data[::-1])
    assert target == textbook.xor(data, data[::-1])


def test_buffers_that_do_not_fit_are_refused(each_path):
    room = memoryview(bytearray(8))
    for matrix, sources, targets in [
        ([b"\1\2"], [b"ab", b"abc"], [bytearray(2)]),
        ([b"\1"], [b"ab"], [bytearray(1)]),
        ([b"\1\2"], [b"ab"], [bytearray(2)]),
        ([b"\1"], [b"ab"], []),
        ([b""], [], [bytearray(0)]),
        ([b"\1"] * 257, [b"a"], [bytearray(1) for _ in range(257)]),
        ([b"\1"], [room[:4]], [room[3:7]]),
        ([b"\1", b"\2"], [b"abcd"], [room[:4], room[3:7]]),
    ]:
        with pytest.raises(ValueError):
            kernel.multiply(matrix, sources, targets)
    with pytest.raises(ValueError):
        kernel.xor_into(bytearray(2), b"abc")
    with pytest.raises((BufferError, ValueError)):
        kernel.multiply([b"\1"], [b"ab"], [b"cd"])


def test_an_unknown_path_is_refused_with_the_known_ones(force_path):
    force_path("mmx")
    with pytest.raises(StrewfsError, match=r"STREWFS_KERNEL='mmx'.*zfec\+numpy"):
        kernel.path()


def test_importing_neither_chooses_a_path_nor_loads_numpy():
    script = """
import os, sys
from dispersal.algebra import codes, fingerprint, kernel, signature
del os.environ["STREWFS_KERNEL"]
signature.signature(codes.reed_solomon(2, 1).encode([b"a", b"b"])[2])
print(kernel.path(), "numpy" in sys.modules, "zfec" in sys.modules)
"""
    assert run_python(script, STREWFS_KERNEL="mmx") == [kernel.paths()[0], "False", "False"]


def test_without_the_extension_zfec_and_numpy_stand_in():
    script = """
import sys
sys.modules["dispersal.algebra._kernel"] = None
from dispersal.algebra import kernel, signature
print(kernel.path(), signature.signature(b"strewfs").hex())
"""
    assert run_python(script) == ["zfec+numpy", textbook.signature(b"strewfs").hex()]


def test_a_failed_compile_does_not_fail_the_build(tmp_path):
    command = [sys.executable, "setup.py", "build_ext", "-b", tmp_path, "-t", tmp_path]
    done = subprocess.run(command, cwd=ROOT, env={**os.environ, "CC": "false"}, capture_output=True)
    assert done.returncode == 0, done.stderr
    assert not list(tmp_path.rglob("*.so"))


def test_the_benchmark_compares_every_primitive(capsys):
    runpy.run_path(ROOT / "contrib/bench/primitives.py")["main"](["--bytes", "640", "--quick"])
    printed = capsys.readouterr().out
    for words in ("encode 4+2", "decode 10+4", "zfec", "SHA-1", "fingerprint", "encrypt-hash-code"):
        assert words in printed
