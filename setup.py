"""Builds the C kernel. If that fails the install goes on, and zfec and numpy stand in."""

from glob import glob

from setuptools import Extension, setup

kernel = Extension(
    "dispersal.algebra._kernel",
    sources=sorted(glob("dispersal/algebra/native/*.c")),
    depends=sorted(glob("dispersal/algebra/native/*.h")),
    extra_compile_args=["-O3", "-std=gnu11", "-fvisibility=hidden"],
    optional=True,
)

setup(ext_modules=[kernel])
