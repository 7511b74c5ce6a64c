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
        """Return n times the covariance (r, r) of the sums of the rows' influences."""
        influence = np.array([each.influence for each in self._sums])
        return self.problem.covariance.variance_of(influence) if len(influence) else np.eye(0)

    @cached_property
    def _by_rows(self) -> list[tuple[DegreesOfFreedom, float]]:
        """Each estimate's degrees of freedom and least variance, from its effective rows."""
        return [_rule_for_rows(self.problem, each.weights, each.residuals) for each in self._sums]

    def _degrees(self) -> list[DegreesOfFreedom]:
        if self._is_clustered:
            return [self._by_clusters(each) for each in self._sums]
        return [degrees for degrees, _ in self._by_rows]

    def _by_clusters(self, estimate: WeightedSum) -> DegreesOfFreedom:
        """Return the t degrees of freedom and effective number of clusters of an estimate Σ wᵢyᵢ.

        They show whether a few clusters carry most of the weights w (n,). The cluster covariances
        compute them only for a combination of a regression's coefficients. So the sum is recast as
        a regression with one column for each arm, such as treated and control, that holds wᵢ in the
        arm's rows and 0 elsewhere. That has the leverages of a difference in means, and the
        combination `direction` (1, arms) is all ones. If all weights are 0, both numbers are inf.
        """
        weights = estimate.weights
        if not weights.any():
            return DegreesOfFreedom()
        # The degrees of freedom depend on the weights alone, so any residuals will do.
        comparison = _ComparisonOfMeans(
            weights, residuals=weights, arms=estimate.arms, counts=self.problem.rows.counts
        )
        information, direction = comparison.information_and_direction()
        # The method takes a stack of hypotheses, and here there is one.
        return self.problem.covariance.degrees_of_freedom(information, direction[None])[0]

    def _repaired(self, i: int, variance: float) -> float:
        """Return `variance`, which is n times estimate i's, raised to any floor for few rows.

        That floor is the pooled variance σ² Σ wᵢ² of independent rows, so clusters get none.
        """
        if self._is_clustered:
            return variance
        _, floor = self._by_rows[i]
        return max(variance, self.problem.nobs * floor)

    def _factor(self) -> float:
        return self._given_factor or self.problem.covariance.factor_for_means


def influence_of_sum(problem: RowProblem, weights: Array, residuals: Array, arms: Array) -> Array:
    """Return each row's contribution wᵢeᵢ to the error of Σ wᵢyᵢ, as an array (n,).

    Under CR2 the `residuals` e are first adjusted for their cluster's leverage, as in a difference
    of means between the `arms` (n,), which number the sides of the comparison.
    """
    comparison = _ComparisonOfMeans(weights, residuals, arms, problem.rows.counts)
    return problem.covariance.scores(*comparison.information_and_direction())[0]


class _ComparisonOfMeans(WorkingModel):
    """A weighted sum Σ wᵢyᵢ, seen as a regression on wᵢ within each arm.

    This gives the sum the leverages of a difference in means. CR2 and the degrees of freedom need
    those leverages to see that an arm holds few clusters or few rows.
    """

    def __init__(self, weights: Array, residuals: Array, arms: Array, counts: Array | None) -> None:
        """Recast an estimate Σ wᵢyᵢ as a regression, so that its rows have leverages.

        All arrays have shape (n,), and `arms` numbers each row's side of the comparison, such as
        treated or control. Each arm gets a column that holds the `weights` w in its rows, unless
        those are all 0. A row with frequency weight c, in `counts`, has w divided by √c and its
        residual multiplied by √c, as in weighted least squares. Their product stays the same.
        """
        self._root_counts = 1.0 if counts is None else np.sqrt(counts)
        self._weights = weights
        self._residuals = residuals
        self._arms = arms
        if weights.any():
            self._arms_in_use = np.flatnonzero(np.bincount(arms, weights != 0))
        else:  # One column of zeros is kept, so that the regression is not empty.
            self._arms_in_use = arms[:1]

    def regressors(self) -> Array:
        """Return a column for each arm, (n, arms): wᵢ / √(frequency) in its rows, and else 0."""
        in_arm = self._arms == self._arms_in_use[:, None]
        return (self._weights / self._root_counts * in_arm).T

    @property
    def residuals(self) -> Array:
        return self._residuals * self._root_counts

    def exposures(self, directions: Array) -> Array:
        """Return each row's regressors times the `directions` (r, arms), as (1, n, r)."""
        return (self.regressors() @ directions.T)[None]

    def information_and_direction(self) -> tuple[Information, Array]:
        """Present an estimate Σ wᵢyᵢ in the form that the covariance estimators take from a fit.

        This regression has a column for each arm of the comparison, with wᵢ in that arm's rows. Row
        i's score along a direction d is (xᵢ'd) eᵢ, for its regressors x and residual e. So the
        direction of ones (1, arms), which is returned too, gives the influence wᵢeᵢ. Only the
        scores and the regression are read, so the gradient and the matrices are placeholders.
        """
        n_arms = len(self._arms_in_use)

        def row_scores(directions: Array) -> Array:
            # The exposures are xᵢ'd, as (1, n, r).
            return self.exposures(directions)[0].T * self.residuals

        identity = np.eye(n_arms)
        information = Information(
            gradient=np.zeros(n_arms),
            curvature=identity,
            model_variance=identity,
            row_scores=row_scores,
            working=self,
        )
        return information, np.ones((1, n_arms))


def _rule_for_rows(
    problem: RowProblem, weights: Array, residuals: Array
) -> tuple[DegreesOfFreedom, float]:
    """Return the degrees of freedom of Σ wᵢyᵢ for independent rows, and a floor for its variance.

    `weights` w and the `residuals` of y have shape (n,). The estimate has m = (Σ w²)² / Σ w⁴
    effective rows. Its two *sides* are the rows with positive and with negative weights, each with
    Kish's effective size (Σ w)² / Σ w². If m or the smaller side is small, `rule_from_sums` gives
    m - 1 degrees of freedom, and otherwise inf. If a robust variance would be too noisy, given
    those counts and the residuals' kurtosis, the floor is the pooled variance σ² Σ wᵢ², and
    otherwise 0. An estimate that is in effect one row's error gets NaN, for no test.
    """
    counts = problem.rows.counts
    largest = np.abs(weights).max()
    if not largest > 0:
        return DegreesOfFreedom(), 0.0
    # A row with frequency weight c stands for c rows, each with the weight w / c.
    shares = weights**2 if counts is None else weights**2 / counts
    rows = float(
        effective_rows((weights / largest) ** 2 / (1 if counts is None else counts), counts)
    )
    if rows < _LEAST_ROWS:
        return DegreesOfFreedom(math.nan, rows=rows), 0.0
    sides = [np.maximum(sign * weights / largest, 0) for sign in (1, -1)]
    # A mean has one side only, although regression may give some of its rows negative weights. So a
    # side counts only if it has at least half of the other's total weight.
    smaller_side = min(
        kish_rows(side, counts) for side in sides if side.sum() >= 0.5 * max(map(np.sum, sides))
    )

    used = np.abs(weights) > ROUNDING * largest
    n_used = used.sum() if counts is None else counts @ used
    squares = residuals[used] ** 2
    variance = float(np.average(squares, weights=problem.rows.weights[used]))
    kurtosis = np.average((squares / max(variance, TINY)) ** 2, weights=problem.rows.weights[used])
    pooled_variance = variance * float(shares.sum())
    return rule_from_sums(rows, smaller_side, n_used, pooled_variance, kurtosis)


def rule_from_sums(
    rows: float, smaller_side: float, n_used: float, pooled_variance: float, kurtosis: float
) -> tuple[DegreesOfFreedom, float]:
    """Return the degrees of freedom of a comparison Σ wᵢyᵢ, and a floor for its robust variance.

    The comparison is *small* if its smaller side has under `_SMALL_SIDE` effective rows, or the
    estimate has under `FEW_EVENTS`. It then gets t with `rows` - 1 degrees of freedom
    (Satterthwaite, 1946), and otherwise the normal distribution.

    A variance from few rows can be near 0 by chance, so it is at least the pooled one in two cases.
    Otherwise the floor is 0.

    - The comparison is small, and `rows` is also few for a sample of `n_used` (`repair_limit`).
    - The variance is *noisy*. With kurtosis κ, a variance from m rows has only 2m / (κ − 1) degrees
      of freedom. Those of the smaller side are under 2 · `FEW_EVENTS`, and that side has less than
      one in `_UNBALANCED` of the rows. With a skewed outcome, a side that happens to lack large
      values has both a low mean and a low variance, so a test would reject too often.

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
        # The variance is a single estimated scale, so Hotelling's matrix form does not apply.
        return DegreesOfFreedom(rows - 1, hotelling=False, rows=rows), floor
    return DegreesOfFreedom(), floor
