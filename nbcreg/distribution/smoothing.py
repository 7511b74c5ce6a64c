"""Fast evaluation of a step function that is smoothed by the error's distribution."""

import math
from functools import cached_property

import numpy as np
from scipy import signal

from .._support.tolerances import LAST_DIGIT
from .._support.typing import Array
from ..estimation.links import Link

# The grid is made coarser until it has fewer nodes than this.
_MAX_NODES = 2**16
# A convolution that needs more multiplications than this is done by Fourier transform.
_MAX_DIRECT_PRODUCTS = 5e6


def _convolve(masses: Array, kernel: Array) -> Array:
    """Convolve by direct sums, which are accurate far into the tails, unless that is too slow."""
    if len(masses) * len(kernel) < _MAX_DIRECT_PRODUCTS:
        return np.convolve(masses, kernel)
    result = signal.oaconvolve(masses, kernel)
    # The Fourier transform's rounding must not turn a sum of positive terms negative.
    return np.maximum(result, 0) if masses.min() >= 0 else result


def _unique_bins(bins: Array) -> tuple[Array, Array]:
    """Return `np.unique(bins, return_inverse=True)`, with no sort if the numbers are small."""
    if not bins.max() < _MAX_NODES:
        return np.unique(bins, return_inverse=True)
    integers = bins.astype(np.intp)
    is_occupied = np.bincount(integers) > 0
    return np.flatnonzero(is_occupied), (np.cumsum(is_occupied) - 1)[integers]


class SmoothSteps:
    """The function S(u) = Σⱼ massⱼ · F(u - locationⱼ), where F is the error's distribution.

    With the rows' indices x'β as locations and their weights as masses, S is the marginal
    distribution function of g(y). Summing directly would cost a pass over all locations for each
    u. Instead the masses are binned linearly on a grid, convolved once with F, and interpolated,
    as in binned kernel density estimation.

    Parameters
    ----------
    locations, masses : arrays of shape (steps,)
        Where each step is, and its height. Heights may be negative.
    link : Link
        The distribution F.
    fineness : int
        The grid's spacing is the error's variance divided by this.

    Attributes
    ----------
    nodes : array
        The grid. It is evenly spaced, except that it skips long stretches where S is flat.
    """

    def __init__(self, locations: Array, masses: Array, link: Link, fineness: int = 64) -> None:
        origin = locations.min()
        spacing = link.variance / fineness
        while True:
            reach = math.ceil(link.reach / spacing)  # F is 0 or 1 beyond this many nodes.
            positions = (locations - origin) / spacing
            bins, bin_of_step = _unique_bins(np.floor(positions))
            # S is flat across a long gap between occupied bins, so such a gap is shortened. An
            # outlier then adds few nodes. `slots` are the bins' positions on the shortened grid.
            gaps = np.minimum(np.diff(bins), 2 * reach + 4)
            slots = np.concatenate([[0], np.cumsum(gaps)]).astype(np.intp)
            if slots[-1] < _MAX_NODES:
                break
            spacing *= 2

        # Each mass is split between the nodes on either side of it, which keeps its mean.
        n_slots = slots[-1] + 2
        upper_share = positions - bins[bin_of_step]
        self._binned = np.bincount(slots[bin_of_step], masses * (1 - upper_share), n_slots)
        self._binned += np.bincount(slots[bin_of_step] + 1, masses * upper_share, n_slots)

        # That split adds a variance of spacing² / 6 on average, so F is narrowed to make up for it.
        self._link = link
        self._narrowing = math.sqrt(max(1 - spacing**2 / 6 / link.variance, 0.25))
        self._kernel_points = np.arange(-reach, reach + 1) * spacing / self._narrowing

        # A node's true position restores the gaps that were cut before its nearest occupied bin.
        node_slots = np.arange(-reach, n_slots + reach)
        nearest_bin = np.searchsorted((slots[1:] + slots[:-1]) / 2, node_slots)
        self.nodes = origin + spacing * (node_slots + (bins - slots)[nearest_bin])
        self._even_spacing = spacing if bins[-1] == slots[-1] else None

    @cached_property
    def values(self) -> Array:
        """S at the nodes."""
        increments = np.diff(self._link.cdf(self._kernel_points), prepend=0)
        return np.cumsum(_convolve(self._binned, increments))

    @cached_property
    def _derivatives(self) -> Array:
        """The derivative of S at the nodes."""
        return _convolve(self._binned, self._link.density(self._kernel_points) / self._narrowing)

    def _interpolate(self, table: Array, u: Array) -> Array:
        """Interpolate linearly in a table of values at the nodes. An even grid needs no search."""
        if self._even_spacing is None:
            return np.interp(u, self.nodes, table)
        position = np.clip((u - self.nodes[0]) / self._even_spacing, 0, len(table) - 1)
        below = np.fmin(position, len(table) - 2).astype(np.intp)
        return table[below] + (position - below) * (table[below + 1] - table[below])

    def __call__(self, u: Array) -> Array:
        """Return S(u)."""
        return self._interpolate(self.values, u)

    def slope(self, u: Array) -> Array:
        """Return the derivative of S at u."""
        return self._interpolate(self._derivatives, u)

    def inverse(self, probabilities: Array) -> Array:
        """Return the u at which S equals each probability. The masses must sum to 1.

        The interpolation is in F⁻¹(S), which is nearly linear in u even in the tails.
        """
        targets = self._link.quantile(np.clip(probabilities, LAST_DIGIT, 1 - LAST_DIGIT))
        at_nodes = self._link.quantile(np.clip(self.values, 1e-17, 1 - 1e-16))
        return np.interp(targets, at_nodes, self.nodes)
