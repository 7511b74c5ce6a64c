"""Positions in an array, in the one integer type that the compiled kernels read."""

import numpy as np

from .typing import Array


def as_positions(positions: Array | None) -> Array | None:
    """Return integers as `np.intp`, which is not the default integer of NumPy 1 on Windows."""
    if positions is None or positions.dtype == np.intp:
        return positions
    return positions.astype(np.intp, casting="same_kind")
