"""The transformation g given the slopes, and the response's distribution that follows from it."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize
from scipy.special import boxcox

from .._support.typing import Array
from ..estimation.links import PROBIT, Link

_REACH = 8.5  # Phi is 0 or 1 to rounding beyond this.
_MOST_NODES = 2**18
# The inverse of an estimated g is rough, so its slope is taken after smoothing by this much.
_SLOPE_BANDWIDTH = 0.2


class SmoothSteps:
    """S(u) = sum_j mass_j F(u - location_j), tabulated by binning and one convolution."""

    def __init__(self, locations: Array, masses: Array, link: Link) -> None:
        self._link, origin, spacing = link, locations.min(), 1 / 64
        while True:
            reach = math.ceil(_REACH / spacing)
            scaled = (locations - origin) / spacing
            cells, cell_of = np.unique(np.floor(scaled), return_inverse=True)
            # Nothing changes across a long gap, so an outlier costs one window and no more.
            gaps = np.minimum(np.diff(cells), 2 * reach + 4)
            slots = np.concatenate([[0], np.cumsum(gaps)]).astype(np.intp)
            if slots[-1] < _MOST_NODES:
                break
            spacing *= 2
        upper_share, length = scaled - cells[cell_of], slots[-1] + 2
        binned = np.bincount(slots[cell_of], masses * (1 - upper_share), length)
        binned += np.bincount(slots[cell_of] + 1, masses * upper_share, length)
        # Binning has already spread each mass, by this much variance on average.
        spread = math.sqrt(max(1 - spacing**2 / 6, 0.25))
        offsets = np.arange(-reach, reach + 1) * spacing / spread
        self.values = np.cumsum(np.convolve(binned, np.diff(link.cdf(offsets), prepend=0)))
        self._density = np.convolve(binned, link.density(offsets) / spread)
        steps = np.arange(len(self.values)) - reach
        nearest = np.searchsorted((slots[1:] + slots[:-1]) / 2, steps)
        self.nodes = origin + spacing * (steps + (cells - slots)[nearest])

    def __call__(self, u: Array) -> Array:
        return np.interp(u, self.nodes, self.values)

    def slope(self, u: Array) -> Array:
        return np.interp(u, self.nodes, self._density)

    def inverse(self, probabilities: Array) -> Array:
        """Invert S, whose masses sum to 1, on the link's scale where it is nearly linear."""
        wanted = self._link.quantile(np.clip(probabilities, 1e-15, 1 - 1e-15))
        known = self._link.quantile(np.clip(self.values, 1e-17, 1 - 1e-16))
        return np.interp(wanted, known, self.nodes)


@dataclass(frozen=True, eq=False)
class Ranks:
    """The response's distinct values, each row's position among them, and which are tied."""

    values: Array
    position: Array
    tied: Array

    @classmethod
    def of(cls, response: Array, counts: Array | None) -> "Ranks":
        values, position = np.unique(response, return_inverse=True)
        return cls(values, position, np.bincount(position, counts) > 1)


class Transformation:
    """Solves mean_i F(g - index_i) = the response's empirical distribution at y.

    A value seen once has the g of its mid-rank. A tied value also owns the whole interval of g
    that its share of the rows spans, so predictions of a discrete response stay on its support.
    """

    def __init__(self, ranks: Ranks, index: Array, weights: Array, link: Link) -> None:
        self.values, self.link = ranks.values, link
        self.masses = np.bincount(ranks.position, weights)
        marginal, below = SmoothSteps(index, weights, link), np.cumsum(self.masses)
        self.scores = marginal.inverse(below - self.masses / 2)
        self._edges = marginal.inverse(below[:-1])
        self._low = np.where(ranks.tied, np.append(self.scores[0], self._edges), self.scores)
        self._high = np.where(ranks.tied, np.append(self._edges, self.scores[-1]), self.scores)

    def forward(self, y: Array) -> Array:
        return np.interp(y, self.values, self.scores)

    def inverse(self, z: Array) -> Array:
        knots = np.column_stack([self._low, self._high]).ravel()
        return np.interp(z, knots, np.repeat(self.values, 2))

    def ceiling(self, y: Array) -> Array:
        """Return the z for which Y <= y exactly when the latent variable is at most z."""
        j = np.clip(np.searchsorted(self.values, y, side="right") - 1, 0, len(self.values) - 2)
        along = np.clip((y - self.values[j]) / (self.values[j + 1] - self.values[j]), 0, 1)
        z = self._high[j] + along * (self._low[j + 1] - self._high[j])
        return np.where(y < self.values[0], -np.inf, np.where(y >= self.values[-1], np.inf, z))

    @cached_property
    def _mean(self) -> SmoothSteps:
        return SmoothSteps(self._edges, np.diff(self.values), self.link)

    @cached_property
    def _smooth_inverse(self) -> SmoothSteps:
        return SmoothSteps(self._edges / _SLOPE_BANDWIDTH, np.diff(self.values), PROBIT)

    def predict(self, index: Array, which: str, at: Array) -> Array:
        """`at` is the probability of a quantile, or the response's value for "cdf"."""
        if which == "mean":
            return self.values[0] + self._mean(index)
        if which == "cdf":
            return self.link.cdf(self.ceiling(at) - index)
        return index if which == "linear" else self.inverse(index + self.link.quantile(at))

    def slope(self, index: Array, which: str, at: Array) -> Array:
        """Return the derivative of `predict` in the index."""
        if which == "mean":
            return self._mean.slope(index)
        if which == "cdf":
            return -self.link.density(self.ceiling(at) - index)
        if which == "linear":
            return np.ones_like(index)
        return (
            self._smooth_inverse.slope((index + self.link.quantile(at)) / _SLOPE_BANDWIDTH)
            / _SLOPE_BANDWIDTH
        )


class PowerFit:
    """Least squares of g on a Box-Cox power of y + shift, over the middle 98% of the rows."""

    def __init__(self, transformation: Transformation) -> None:
        values = transformation.values
        quantiles = np.searchsorted(np.cumsum(transformation.masses), np.linspace(0.01, 0.99, 491))
        picked = np.minimum(quantiles, len(values) - 1)
        if len(np.unique(picked)) < 3:
            picked = np.arange(len(values))
        self.shift = 0.0 if values[0] > 0 else float(1 - values[0])
        self._unit = float(np.median(values[picked] + self.shift))
        self._y, self.scores = values[picked], transformation.scores[picked]

    def curve(self, power: float, y: Array) -> Array:
        fitted, wanted = (boxcox((v + self.shift) / self._unit, power) for v in (self._y, y))
        slope = np.mean((fitted - fitted.mean()) * self.scores) / max(fitted.var(), 1e-300)
        return self.scores.mean() + slope * (wanted - fitted.mean())

    def distance(self, power: float) -> float:
        with np.errstate(all="ignore"):
            distance = math.sqrt(np.mean((self.curve(power, self._y) - self.scores) ** 2))
        return distance if math.isfinite(distance) else float(self.scores.std())

    def nearest(self) -> float:
        start = min(np.linspace(-3, 3, 25), key=self.distance)
        bounds = max(start - 0.25, -3), min(start + 0.25, 3)
        return float(optimize.minimize_scalar(self.distance, bounds=bounds, method="bounded").x)
