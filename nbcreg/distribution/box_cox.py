"""Find the Box-Cox power that is closest to an estimated transformation."""

import math

import numpy as np
from scipy import optimize
from scipy.special import boxcox

from .._support.tolerances import TINY
from .._support.typing import Array
from .transformation import Transformation

# The power is fitted at these quantiles of the response. The tails are left out as too noisy.
_QUANTILES = np.linspace(0.01, 0.99, 491)
# The search covers the powers from minus this to plus this, at first on a grid.
_MAX_POWER = 3
_GRID_STEP = 0.25


class BoxCoxFit:
    """The least-squares approximation of the estimated g by a Box-Cox transformation.

    For a power λ, g(y) is regressed on ((y + shift)^λ - 1) / λ, or on log(y + shift) if λ = 0,
    at evenly spaced quantiles that cover the middle 98% of the response.

    Attributes
    ----------
    shift : float
        0 for a positive response, and otherwise the constant that moves its minimum to 1.
    scores : array
        The estimated g at those quantiles.
    """

    def __init__(self, transformation: Transformation) -> None:
        values, shares, scores = transformation.known_points()
        positions = np.searchsorted(np.cumsum(shares), _QUANTILES)
        positions = np.minimum(positions, len(values) - 1)
        if len(np.unique(positions)) < 3:  # Every power would fit two points exactly.
            positions = np.arange(len(values))
        self.shift = 0.0 if values[0] > 0 else float(1 - values[0])
        self.scores = scores[positions]
        self._y = values[positions]
        self._median = float(np.median(self._y + self.shift))

    def _box_cox(self, power: float, y: Array) -> Array:
        """Transform y. Dividing by the median avoids overflow, and leaves the fit unchanged."""
        return boxcox((y + self.shift) / self._median, power)

    def curve(self, power: float, y: Array) -> Array:
        """Return, at `y`, the Box-Cox curve with this power that best approximates g."""
        regressor = self._box_cox(power, self._y)
        covariance = np.mean((regressor - regressor.mean()) * self.scores)
        slope = covariance / max(regressor.var(), TINY)
        return self.scores.mean() + slope * (self._box_cox(power, y) - regressor.mean())

    def distance(self, power: float) -> float:
        """Return the root mean square difference between g and the curve with this power.

        A power that overflows gets the distance of a flat line, the worst that a fit can have.
        """
        with np.errstate(all="ignore"):
            distance = math.sqrt(np.mean((self.curve(power, self._y) - self.scores) ** 2))
        return distance if math.isfinite(distance) else float(self.scores.std())

    def nearest(self) -> float:
        """Return the power with the smallest distance, by refining the best point of a grid."""
        grid = np.arange(-_MAX_POWER, _MAX_POWER + _GRID_STEP, _GRID_STEP)
        best = min(grid.tolist(), key=self.distance)
        bounds = max(best - _GRID_STEP, grid[0]), min(best + _GRID_STEP, grid[-1])
        return float(optimize.minimize_scalar(self.distance, bounds=bounds, method="bounded").x)
