"""The sampling error of estimates Σ wᵢyᵢ, such as treatment effects and score tests."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Protocol

import numpy as np

from .._support.tolerances import ROUNDING, TINY
from .._support.typing import Array
from ..estimation.dependence import DegreesOfFreedom
from ..estimation.information import Information, WorkingModel
from ..estimation.problem import RowProblem
from .few_rows import FEW_EVENTS, effective_rows, kish_rows, repair_limit
from .sampling_error import SamplingError

# Below this, an estimate is in effect one row's error.
_LEAST_ROWS = 1.5
# With this many rows in its smaller arm, a 5% test by the normal distribution rejects about 6%.
_SMALL_SIDE = 25
# A comparison is unbalanced if its smaller side has less than one in this many of the rows.
_UNBALANCED = 5


class WeightedSum(Protocol):
    """An estimate Σ wᵢyᵢ. Every array has one entry for each row."""

    @property
    def influence(self) -> Array:
        """Each row's contribution to the estimate's error."""

    @property
    def weights(self) -> Array:
        """The weights wᵢ."""

    @property
    def residuals(self) -> Array:
        """The residuals of y."""

    @property
    def arms(self) -> Array:
        """The side of the comparison that each row is on, numbered from 0."""


class ErrorOfSums(SamplingError):
    """The sampling error of several weighted sums of the same rows.

    Parameters
    ----------
    problem : RowProblem
    sums : sequence of WeightedSum
    factor : float, optional
        The small-sample factor. By default the residuals are taken to be corrected for leverage.
    """

    def __init__(
        self, problem: RowProblem, sums: Sequence[WeightedSum], factor: float | None = None
    ) -> None:
        super().__init__(problem, n_columns=1)
        self._sums = sums
        self._given_factor = factor

    def _variance(self) -> Array:
        influence = np.array([each.influence for each in self._sums])
        return self.problem.covariance.variance_of(influence) if len(influence) else np.eye(0)

    @cached_property
    def _by_rows(self) -> list[tuple[DegreesOfFreedom, float]]:
        return [_rule_for_rows(self.problem, each.weights, each.residuals) for each in self._sums]

    def _degrees(self) -> list[DegreesOfFreedom]:
        if self._is_clustered:
            return [self._by_clusters(each) for each in self._sums]
        return [degrees for degrees, _ in self._by_rows]

    def _by_clusters(self, estimate: WeightedSum) -> DegreesOfFreedom:
        weights = estimate.weights
        if not weights.any():
            return DegreesOfFreedom()
        # The degrees of freedom depend on the weights alone, so any residuals will do.
        comparison = _ComparisonOfMeans(weights, weights, estimate.arms, self.problem.rows.counts)
        information, direction = comparison.information_and_direction()
        return self.problem.covariance.degrees_of_freedom(information, direction[None])[0]

    def _repaired(self, i: int, variance: float) -> float:
        if self._is_clustered:
            return variance
        _, floor = self._by_rows[i]
        return max(variance, self.problem.nobs * floor)

    def _factor(self) -> float:
        return self._given_factor or self.problem.covariance.factor_for_means


def influence_of_sum(problem: RowProblem, weights: Array, residuals: Array, arms: Array) -> Array:
    """Return wᵢ times each residual, which CR2 first adjusts for its cluster's leverage."""
    comparison = _ComparisonOfMeans(weights, residuals, arms, problem.rows.counts)
    return problem.covariance.scores(*comparison.information_and_direction())[0]


class _ComparisonOfMeans(WorkingModel):
    """A weighted sum Σ wᵢyᵢ, seen as a regression on wᵢ within each arm.

    This gives the sum the leverages of a difference in means. CR2 and the degrees of freedom need
    those leverages to see that an arm holds few clusters or few rows.
    """

    def __init__(self, weights: Array, residuals: Array, arms: Array, counts: Array | None) -> None:
        self._root_counts = 1.0 if counts is None else np.sqrt(counts)
        self._weights = weights
        self._residuals = residuals
        self._arms = arms
        if weights.any():
            self._arms_in_use = np.flatnonzero(np.bincount(arms, weights != 0))
        else:
            self._arms_in_use = arms[:1]

    def regressors(self) -> Array:
        in_arm = self._arms == self._arms_in_use[:, None]
        return (self._weights / self._root_counts * in_arm).T

    @property
    def residuals(self) -> Array:
        return self._residuals * self._root_counts

    def exposures(self, directions: Array) -> Array:
        return (self.regressors() @ directions.T)[None]

    def information_and_direction(self) -> tuple[Information, Array]:
        """Return the regression's information, and the (1, arms) direction that sums the arms."""
        n_arms = len(self._arms_in_use)

        def row_scores(directions: Array) -> Array:
            return self.exposures(directions)[0].T * self.residuals

        identity = np.eye(n_arms)
        information = Information(np.zeros(n_arms), identity, identity, row_scores, self)
        return information, np.ones((1, n_arms))


def _rule_for_rows(
    problem: RowProblem, weights: Array, residuals: Array
) -> tuple[DegreesOfFreedom, float]:
    """Apply the rule of `few_rows` to Σ wᵢyᵢ, and return its reference and least variance.

    The rows with positive and with negative weights are the two sides of a comparison. The rule
    applies if the smaller side has under `_SMALL_SIDE` effective rows. The least variance is then
    the pooled one, σ² Σ wᵢ², unless the whole sample is as small.

    That floor also applies if a small side meets heavy-tailed errors. With kurtosis κ, a variance
    from m rows has only 2m / (κ − 1) degrees of freedom, and is smallest when the mean is too.

    Parameters
    ----------
    problem : RowProblem
    weights, residuals : ndarray of shape (n,)
        The weights wᵢ, and the residuals of y.
    """
    counts = problem.rows.counts
    largest = np.abs(weights).max()
    if not largest > 0:
        return DegreesOfFreedom(), 0.0
    shares = weights**2 if counts is None else weights**2 / counts
    rows = float(
        effective_rows((weights / largest) ** 2 / (1 if counts is None else counts), counts)
    )
    if rows < _LEAST_ROWS:
        return DegreesOfFreedom(math.nan, rows=rows), 0.0
    sides = [np.maximum(sign * weights / largest, 0) for sign in (1, -1)]
    # A mean has one side only, although regression may give some of its rows negative weights.
    smaller_side = min(
        kish_rows(side, counts) for side in sides if side.sum() >= 0.5 * max(map(np.sum, sides))
    )

    used = np.abs(weights) > ROUNDING * largest
    n_used = used.sum() if counts is None else counts @ used
    squares = residuals[used] ** 2
    variance = float(np.average(squares, weights=problem.rows.weights[used]))
    kurtosis = np.average((squares / max(variance, TINY)) ** 2, weights=problem.rows.weights[used])
    return rule_from_sums(rows, smaller_side, n_used, variance * float(shares.sum()), kurtosis)


def rule_from_sums(
    rows: float, smaller_side: float, n_used: float, pooled_variance: float, kurtosis: float
) -> tuple[DegreesOfFreedom, float]:
    """Return the reference and the least variance of Σ wᵢyᵢ, by the rule in `_rule_for_rows`.

    Parameters
    ----------
    rows : float
        The estimate's effective number of rows, (Σ w²)² / Σ w⁴.
    smaller_side : float
        Kish's effective number of rows on the smaller side of the comparison.
    n_used : float
        The number of rows whose weight is not 0.
    pooled_variance : float
        σ² Σ wᵢ², for the mean squared residual σ² of those rows.
    kurtosis : float
        The kurtosis of their residuals.
    """
    is_small = smaller_side < _SMALL_SIDE or rows < FEW_EVENTS
    is_noisy = smaller_side < min(FEW_EVENTS * (kurtosis - 1), n_used / _UNBALANCED)
    has_floor = is_noisy or (is_small and rows < repair_limit(n_used))
    floor = pooled_variance if has_floor else 0.0
    if is_small:
        return DegreesOfFreedom(rows - 1, hotelling=False, rows=rows), floor
    return DegreesOfFreedom(), floor
