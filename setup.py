"""Build the Cython kernels. The metadata is in pyproject.toml."""

import os
from glob import glob

from Cython.Build import cythonize
from setuptools import Extension, setup

# NBCREG_CHECKED=1 builds with bounds checks and AddressSanitizer; see docs/architecture.md.
checked = os.environ.get("NBCREG_CHECKED") == "1"
flags = ["-O1", "-g", "-fsanitize=address"] if checked else ["-O3", "-g0"]

kernels = Extension(
    "nbcreg._kernels._core",
    ["nbcreg/_kernels/_core.pyx"],
    include_dirs=["nbcreg/_kernels"],
    depends=sorted(glob("nbcreg/_kernels/*.h") + glob("nbcreg/_kernels/*.pxi")),
    extra_compile_args=flags,
    extra_link_args=["-fsanitize=address"] if checked else [],
)
directives = {
    "language_level": 3,
    "boundscheck": checked,
    "initializedcheck": checked,
    "wraparound": False,
    "cdivision": True,
    "auto_pickle": False,
}
build_dir = "build/checked" if checked else "build/cython"
setup(ext_modules=cythonize([kernels], compiler_directives=directives, build_dir=build_dir))
