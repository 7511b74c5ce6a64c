"""Build the Cython kernels, an extension for each module. The metadata is in pyproject.toml."""

import os
import sys
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

KERNELS = Path("nbcreg/_kernels")
# Holds Cython's memoryviews once, or each module would compile its own.
SHARED = "nbcreg._kernels._shared"
# The modules whose own loops gain from vectorizing. The rest compile faster without.
LOOPING = {"coarse", "correlations", "cutpoints", "design", "scaled_lasso", "screen", "sparse"}

# NBCREG_CHECKED=1 builds with bounds checks and AddressSanitizer; see docs/architecture.md.
checked = os.environ.get("NBCREG_CHECKED") == "1"


def compiler_flags(level: int) -> list[str]:
    if os.name == "nt":
        return ["/O2", "/std:c11"]
    return ["-O1", "-g", "-fsanitize=address"] if checked else [f"-O{level}", "-g0"]


def extension(name: str, sources: list[Path], level: int, headers: str = "simd.h") -> Extension:
    return Extension(
        name,
        [source.as_posix() for source in sources],
        include_dirs=[KERNELS.as_posix()],
        depends=sorted(header.as_posix() for header in KERNELS.glob(headers)),
        extra_compile_args=compiler_flags(level),
        extra_link_args=["-fsanitize=address"] if checked else [],
    )


def kernel(source: Path) -> Extension:
    name = f"nbcreg._kernels.{source.stem}"
    if source.stem == "runtime":
        return extension(name, [source, KERNELS / "simd.c"], 3, "*.h")
    return extension(name, [source], 3 if source.stem in LOOPING else 2)


if __name__ == "__main__":
    modules = cythonize(
        [*map(kernel, sorted(KERNELS.glob("*.pyx"))), extension(SHARED, [], 1)],
        compiler_directives={
            "language_level": 3,
            "boundscheck": checked,
            "initializedcheck": checked,
            "wraparound": False,
            "cdivision": True,
            "auto_pickle": False,
            "binding": False,
        },
        shared_utility_qualified_name=SHARED,
        build_dir="build/checked" if checked else "build/cython",
        nthreads=os.cpu_count() if sys.platform == "linux" else 0,  # Elsewhere they are spawned.
    )
    setup(ext_modules=modules, options={"build_ext": {"parallel": os.cpu_count()}})
