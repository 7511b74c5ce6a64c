"""Estimands that average several quantiles, such as a trimmed mean."""

from typing import Any, ClassVar

import numpy as np

from .._support.typing import Array
from ..distribution.transformation import Transformation
from .estimands import Functional, Quantile


class QuantileAverage(Functional):
    """The mean of the quantiles at `probabilities`. A subclass gives those, and a `label`.

    Every value and derivative is the mean of the quantiles' own.
    """

    probabilities: ClassVar[Array]
    half_step = Quantile.half_step

    def _mean_of(self, method: str, *arguments: Any) -> Array:
        """Return the mean, over `probabilities`, of what each `Quantile`'s `method` returns."""
        parts = [getattr(Quantile(level), method)(*arguments) for level in self.probabilities]
        return np.mean(parts, axis=0)

    def value(self, g: Transformation, index: Array, scale: Any) -> Array:
        return self._mean_of("value", g, index, scale)

    def smooth_value(self, g: Transformation, index: Array, scale: Any) -> Array:
        return self._mean_of("smooth_value", g, index, scale)

    def slope(self, g: Transformation, index: Array, scale: Any) -> Array:
        return self._mean_of("slope", g, index, scale)

    def scale_slope(self, g: Transformation, index: Array, scale: Any) -> Array:
        return self._mean_of("scale_slope", g, index, scale)

    def edge_gradient(self, g: Transformation, index: Array, scale: Any, weights: Array) -> Array:
        return self._mean_of("edge_gradient", g, index, scale, weights)


def is_made_of_quantiles(functional: Functional) -> bool:
    """Return whether an estimand needs each arm's whole distribution, and not just a mean."""
    return isinstance(functional, Quantile | QuantileAverage)
