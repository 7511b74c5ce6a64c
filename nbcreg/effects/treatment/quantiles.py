"""An arm's quantile, from its adjusted distribution function. No density is estimated."""

from dataclasses import dataclass

import numpy as np

from ..._support.tolerances import ROUNDING
from ..._support.typing import Array
from ...covariance.null_laws import critical
from ..adjustment import Scored, estimates_of
from ..estimands import Probability
from .augmented import Arms

# The slope of the quantile function is taken across the interval of this level.
SLOPE_LEVEL = 0.05


class Distribution:
    """A step function from weights on sorted `values`. Weights below 0 are evened out."""

    def __init__(self, values: Array, weights: Array) -> None:
        used = np.abs(weights) > ROUNDING * np.abs(weights).max()
        steps = np.cumsum(weights[used]) / weights[used].sum()
        # Sorting is the rearrangement of Chernozhukov, Fernández-Val and Galichon (2010).
        self._values, self._steps = values[used], np.sort(steps)

    def quantile(self, probability: Array | float) -> Array:
        places = np.searchsorted(self._steps, probability - ROUNDING)
        return self._values[np.minimum(places, len(self._values) - 1)]

    def largest_heap(self, low: float, high: float) -> float:
        """Return the largest share that tied rows have at one value between these two."""
        inside = np.flatnonzero((self._values >= low) & (self._values <= high))
        _, first, counts = np.unique(self._values[inside], return_index=True, return_counts=True)
        steps, first = np.append(0, self._steps), inside[first]
        return float(((steps[first + counts] - steps[first]) * (counts > 1)).max())


@dataclass(frozen=True, eq=False)
class ArmQuantile:
    """`error` is that of the distribution function at the quantile."""

    scored: Scored
    weights: Array
    distribution: Distribution
    probability: float
    error: float
    at_heap: bool

    def interval(self, z: float) -> Array:
        """Invert the interval for the distribution function (Chernozhukov et al., 2020)."""
        return self.distribution.quantile(self.probability + z * self.error * np.array([-1, 1]))


class Quantiles:
    def __init__(self, arms: Arms, response: Array) -> None:
        self._arms, self._response = arms, response
        self._order = np.argsort(response)

    def _distribution(self, weights: Array) -> Distribution:
        return Distribution(self._response[self._order], weights[self._order])

    def of(self, probability: float, arm: int, treated: int, group: int) -> ArmQuantile:
        arms, rows = self._arms, self._arms.study.groups[group]
        weights = arms.weights(arm, treated) * (1 if rows is None else rows)
        pilot = Probability(self._distribution(weights).quantile(probability))
        below = arms.mean(pilot.observed(self._response), pilot, arm, treated, group)
        # What the model adds beyond the arm's range moves the whole distribution near the pilot.
        beyond = below.value - below.weights @ pilot.observed(self._response)
        distribution, probability = self._distribution(below.weights), probability - beyond
        found = estimates_of(arms.study.problem, [below])
        # At the top value every row is at most the pilot, and the error would be 0.
        binomial = np.sqrt(abs(probability * (1 - probability)) * (below.weights @ below.weights))
        error = float(found.errors[0]) if found.errors[0] > ROUNDING else float(binomial)
        width = float(critical(SLOPE_LEVEL, np.inf)) * error
        ends = np.clip(probability + np.array([-width, width]), 0, 1)
        value, (low, high) = float(distribution.quantile(probability)), distribution.quantile(ends)
        scored = below.times(-(high - low) / np.ptp(ends), value)
        at_heap = distribution.largest_heap(low, high) > width
        return ArmQuantile(scored, below.weights, distribution, probability, error, at_heap)
