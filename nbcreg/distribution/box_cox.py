"""The Box-Cox power nearest to an estimated transformation."""

import math

import numpy as np
from scipy import optimize
from scipy.special import boxcox

from .._support.tolerances import TINY
from .._support.typing import Array
from .transformation import Transformation

# The power is fitted at these quantiles of the response, within this distance of 0.
_QUANTILES, _LARGEST_POWER = np.linspace(0.01, 0.99, 491), 3
_GRID_STEP = 0.25


class BoxCoxFit:
    """Least squares of g on a Box-Cox power of y + shift, over the middle 98% of the rows."""

    def __init__(self, transformation: Transformation) -> None:
        values, masses, scores = transformation.known_points()
        quantiles = np.searchsorted(np.cumsum(masses), _QUANTILES)
        picked = np.minimum(quantiles, len(values) - 1)
        if len(np.unique(picked)) < 3:
            picked = np.arange(len(values))
        self.shift = 0.0 if values[0] > 0 else float(1 - values[0])
        self._unit = float(np.median(values[picked] + self.shift))
        self._y, self.scores = values[picked], scores[picked]

    def curve(self, power: float, y: Array) -> Array:
        fitted, wanted = (boxcox((v + self.shift) / self._unit, power) for v in (self._y, y))
        slope = np.mean((fitted - fitted.mean()) * self.scores) / max(fitted.var(), TINY)
        return self.scores.mean() + slope * (wanted - fitted.mean())

    def distance(self, power: float) -> float:
        with np.errstate(all="ignore"):
            distance = math.sqrt(np.mean((self.curve(power, self._y) - self.scores) ** 2))
        return distance if math.isfinite(distance) else float(self.scores.std())

    def nearest(self) -> float:
        grid = np.arange(-_LARGEST_POWER, _LARGEST_POWER + _GRID_STEP, _GRID_STEP)
        start = min(grid, key=self.distance)
        bounds = max(start - _GRID_STEP, grid[0]), min(start + _GRID_STEP, grid[-1])
        return float(optimize.minimize_scalar(self.distance, bounds=bounds, method="bounded").x)
