"""One estimate with its influence function, and the arithmetic that carries both along."""

import math
from dataclasses import dataclass, replace

import numpy as np

from .._support.typing import Array
from ..covariance import few_rows
from ..covariance.estimates import Estimates
from ..covariance.null_distributions import degrees_of_freedom
from ..estimation.dependence import DegreesOfFreedom
from ..estimation.information import Information, WorkingModel
from ..estimation.problem import RowProblem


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


@dataclass(frozen=True, eq=False)
class Estimate:
    """An estimate with its influence function. Every array has one entry for each fitted row.

    Attributes
    ----------
    value : float
        The estimate.
    influence : ndarray
        Each row's contribution to the estimation error, so that value − truth ≈ Σ influence.
    weights : ndarray
        The weight wᵢ that the estimate gives to each row's outcome. The weights tell how many rows
        or clusters the estimate rests on.
    residuals : ndarray
        The outcome's residuals, enlarged for their leverage.
    arms : ndarray of int
        The side of the comparison that each row is on.
    """

    value: float
    influence: Array
    weights: Array
    residuals: Array
    arms: Array

    @classmethod
    def of_weighted_sum(
        cls, problem: RowProblem, value: float, weights: Array, residuals: Array, arms: Array
    ) -> "Estimate":
        """Return an estimate Σ wᵢyᵢ, whose influence is wᵢ times the residual.

        Under CR2 the residuals are first adjusted for their cluster's leverage.
        """
        comparison = _ComparisonOfMeans(weights, residuals, arms, problem.rows.counts)
        influence = problem.covariance.scores(*comparison.information_and_direction())[0]
        return cls(value, influence, weights, residuals, arms)

    @classmethod
    def of_mean(cls, values: Array, target: Array, arms: Array) -> "Estimate":
        """Return the mean of `values` under the weights `target`, which sum to 1."""
        mean = float(target @ values)
        return cls(mean, target * (values - mean), target, values - mean, arms)

    @classmethod
    def average(cls, parts: list["Estimate"], shares: Array) -> "Estimate":
        """Return the weighted average of estimates, with `shares` taken as known."""
        shares = shares / shares.sum()
        total = parts[0].times(shares[0])
        for part, share in zip(parts[1:], shares[1:], strict=True):
            total = total + part.times(share)
        return total

    @classmethod
    def unidentified(cls, arms: Array) -> "Estimate":
        """Return the estimate of what the data do not identify: NaN, which rests on no row."""
        zeros = np.zeros(len(arms))
        return cls(math.nan, zeros, zeros, zeros, arms)

    def plus_mean(self, values: Array, target: Array) -> "Estimate":
        """Add the mean of `values`, which are functions of the covariates and not outcomes."""
        mean = float(target @ values)
        influence = self.influence + target * (values - mean)
        return replace(self, value=self.value + mean, influence=influence)

    def times(self, factor: float, value: float | None = None) -> "Estimate":
        """Multiply by a constant, or apply a function with this derivative and this `value`."""
        return replace(
            self,
            value=factor * self.value if value is None else value,
            influence=factor * self.influence,
            weights=factor * self.weights,
        )

    def __add__(self, other: "Estimate") -> "Estimate":
        # A row keeps its residual from the regression in which it weighs more.
        weighs_more_here = np.abs(self.weights) >= np.abs(other.weights)
        return Estimate(
            self.value + other.value,
            self.influence + other.influence,
            self.weights + other.weights,
            np.where(weighs_more_here, self.residuals, other.residuals),
            self.arms,
        )

    def __sub__(self, other: "Estimate") -> "Estimate":
        return self + other.times(-1.0)

    def over(self, divisor: "Estimate") -> "Estimate":
        """Return the ratio, by the delta method. It rests on the rows that its numerator does."""
        ratio = self.value / divisor.value
        influence = (self.influence - ratio * divisor.influence) / divisor.value
        return replace(self, value=ratio, influence=influence, weights=self.weights / divisor.value)

    def degrees_of_freedom(self, problem: RowProblem) -> DegreesOfFreedom:
        """Return the degrees of freedom of the estimate's variance, under the fit's covariance."""
        if not self.weights.any():
            return DegreesOfFreedom()
        # The degrees of freedom depend on the weights alone, so any residuals will do.
        comparison = _ComparisonOfMeans(self.weights, self.weights, self.arms, problem.rows.counts)
        information, direction = comparison.information_and_direction()
        return degrees_of_freedom(problem, information, direction[None], 1)[0]


def with_covariance(problem: RowProblem, estimates: list[Estimate]) -> Estimates:
    """Return the estimates with their joint covariance, under the fit's clusters or lags.

    Without clusters, the rule of `covariance.few_rows` applies to each estimate.
    """
    joint = Estimates.of_scores(
        np.array([estimate.value for estimate in estimates]),
        np.array([estimate.influence for estimate in estimates]),
        problem.covariance,
        [estimate.degrees_of_freedom(problem) for estimate in estimates],
        problem.covariance.factor_for_means,
    )
    if problem.covariance.n_clusters is not None:
        return joint
    for i, estimate in enumerate(estimates):
        reference, floor = few_rows.of_weighted_sum(problem, estimate.weights, estimate.residuals)
        if math.isfinite(reference.rows):
            joint.degrees[i] = few_rows.fewer_degrees(reference, joint.degrees[i])
        joint.covariance[i, i] = max(joint.covariance[i, i], floor)
    return joint
