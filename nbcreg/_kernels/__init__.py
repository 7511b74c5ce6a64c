"""Compiled kernels. Internal. A module's .pxd file lists what it offers to the others."""

from importlib.util import find_spec

if find_spec(f"{__name__}.runtime") is None:
    raise ImportError(
        "nbcreg's compiled kernels were not found. An uncompiled checkout shadows an installed "
        "copy: run `pip install -e .` in the checkout, or start Python in another directory."
    )
