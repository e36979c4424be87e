"""The C sources built other ways: under sanitizers, and for ARM."""

import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path
from random import Random

import pytest

from dispersal.algebra import fallback, kernel

HERE = Path(__file__).parent
NATIVE = HERE.parents[1] / "dispersal/algebra/native"
WARNINGS = ["-std=gnu11", "-Wall", "-Wextra", "-Wno-unused-parameter", "-Werror"]


def require(*programs):
    if missing := [program for program in programs if not shutil.which(program)]:
        pytest.skip(f"not installed: {' '.join(missing)}")


def test_no_path_trips_address_or_undefined_behaviour_sanitizer(tmp_path):
    require("gcc")
    library = tmp_path / "_kernel.so"
    flags = ["-O1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-shared", "-fPIC"]
    headers = ["-isystem", sysconfig.get_path("include")]
    sources = NATIVE.glob("*.c")
    subprocess.run(["gcc", *WARNINGS, *flags, *headers, *sources, "-o", library], check=True)
    runtime = subprocess.check_output(["gcc", "-print-file-name=libasan.so"], text=True).strip()
    variables = {"LD_PRELOAD": runtime, "ASAN_OPTIONS": "detect_leaks=0", "PYTHONMALLOC": "malloc"}
    command = [sys.executable, HERE / "workout.py", library]
    done = subprocess.run(command, env=os.environ | variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.split() == kernel.paths()[:-1]


def driver_results(data, length):
    sources = [data[1 + 7 * s :][:length] for s in range(5)]
    for count in range(1, 12):
        yield from fallback.product([data[t : 5 * count : count] for t in range(count)], sources)
    yield fallback.signature(sources[0])
    yield fallback.fingerprint(fallback.fingerprint_tables(data[:16]), sources[0])
    yield fallback.fold(data[:16], data[1 : 1 + length % 9 * 16])


def test_neon_gives_the_same_bytes_under_qemu(tmp_path):
    require("aarch64-linux-gnu-gcc", "qemu-aarch64")
    sources = [path for path in NATIVE.glob("*.c") if path.name != "module.c"]
    build = ["aarch64-linux-gnu-gcc", *WARNINGS, "-O3", "-static", "-I", NATIVE, HERE / "driver.c"]
    subprocess.run([*build, *sources, "-o", tmp_path / "driver"], check=True)
    data = Random(0).randbytes(1 << 18)
    lengths = [0, 1, 15, 16, 17, 63, 64, 65, 129, 514, 515, 544, 2049, 11264, 11519, 65536, 140_001]
    command = ["qemu-aarch64", tmp_path / "driver", "neon", *map(str, lengths)]
    output = subprocess.check_output(command, input=data)
    same = output == b"".join(part for n in lengths for part in driver_results(data, n))
    assert same
