"""A step function smoothed by the error's law."""

import math
from functools import cached_property

import numpy as np
from scipy import signal

from .._support.tolerances import LAST_DIGIT
from .._support.typing import Array
from ..estimation.links import Link

_MOST_NODES = 2**16


def _convolve(masses: Array, kernel: Array) -> Array:
    """Direct sums keep the far tails' digits, but are slow on the long grid of a close fit."""
    if len(masses) * len(kernel) < 5e6:
        return np.convolve(masses, kernel)
    result = signal.oaconvolve(masses, kernel)
    return np.maximum(result, 0) if masses.min() >= 0 else result


def _occupied(cells: Array) -> tuple[Array, Array]:
    """Return the distinct whole numbers and each one's place, without a sort if they are close."""
    if not cells.max() < _MOST_NODES:
        return np.unique(cells, return_inverse=True)
    whole = cells.astype(np.intp)
    present = np.bincount(whole) > 0
    return np.flatnonzero(present), (np.cumsum(present) - 1)[whole]


class SmoothSteps:
    """S(u) = sum_j mass_j F(u - location_j), tabulated by binning and one convolution.

    The table has `fineness` nodes to the error's variance.
    """

    def __init__(self, locations: Array, masses: Array, link: Link, fineness: int = 64) -> None:
        self._link, origin, spacing = link, locations.min(), link.variance / fineness
        while True:
            reach = math.ceil(link.reach / spacing)
            scaled = (locations - origin) / spacing
            cells, cell_of = _occupied(np.floor(scaled))
            # Nothing changes across a long gap, so an outlier costs one window and no more.
            gaps = np.minimum(np.diff(cells), 2 * reach + 4)
            slots = np.concatenate([[0], np.cumsum(gaps)]).astype(np.intp)
            if slots[-1] < _MOST_NODES:
                break
            spacing *= 2
        upper_share, length = scaled - cells[cell_of], slots[-1] + 2
        binned = np.bincount(slots[cell_of], masses * (1 - upper_share), length)
        binned += np.bincount(slots[cell_of] + 1, masses * upper_share, length)
        # Binning has already blurred each mass, by this much variance on average.
        narrowing = math.sqrt(max(1 - spacing**2 / 6 / link.variance, 0.25))
        self._binned, self._narrowing = binned, narrowing
        self._offsets = np.arange(-reach, reach + 1) * spacing / narrowing
        steps = np.arange(-reach, length + reach)
        nearest = np.searchsorted((slots[1:] + slots[:-1]) / 2, steps)
        self.nodes = origin + spacing * (steps + (cells - slots)[nearest])
        # With no gap left out, a point's place needs no search.
        self._even_spacing = spacing if cells[-1] == slots[-1] else 0.0

    @cached_property
    def values(self) -> Array:
        return np.cumsum(_convolve(self._binned, np.diff(self._link.cdf(self._offsets), prepend=0)))

    @cached_property
    def _density(self) -> Array:
        return _convolve(self._binned, self._link.density(self._offsets) / self._narrowing)

    def _read(self, table: Array, u: Array) -> Array:
        if not self._even_spacing:
            return np.interp(u, self.nodes, table)
        position = np.clip((u - self.nodes[0]) / self._even_spacing, 0, len(table) - 1)
        below = np.fmin(position, len(table) - 2).astype(np.intp)
        return table[below] + (position - below) * (table[below + 1] - table[below])

    def __call__(self, u: Array) -> Array:
        return self._read(self.values, u)

    def slope(self, u: Array) -> Array:
        return self._read(self._density, u)

    def inverse(self, probabilities: Array) -> Array:
        """Invert S, whose masses sum to 1, on the link's scale where it is nearly linear."""
        wanted = self._link.quantile(np.clip(probabilities, LAST_DIGIT, 1 - LAST_DIGIT))
        known = self._link.quantile(np.clip(self.values, 1e-17, 1 - 1e-16))
        return np.interp(wanted, known, self.nodes)
