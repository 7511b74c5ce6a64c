"""Compiled kernels. Internal."""

try:
    from . import _core as core
except ImportError as error:
    raise ImportError(
        "nbcreg's compiled kernels were not found. An uncompiled checkout shadows an installed "
        "copy: run `pip install -e .` in the checkout, or start Python in another directory."
    ) from error

__all__ = ["core"]
