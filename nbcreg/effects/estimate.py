"""One estimate with its influence function, and the arithmetic that carries both along."""

import math
from dataclasses import dataclass, replace

import numpy as np

from .._support.typing import Array
from ..covariance.estimates import Estimates
from ..covariance.weighted_sums import ErrorOfSums, influence_of_sum
from ..estimation.problem import RowProblem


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
    gradient : ndarray of shape (k,), or 0
        For an estimate from a fitted model, its derivatives in the model's parameters. `influence`
        then holds those fixed, and the fit's scores supply the rest.
    """

    value: float
    influence: Array
    weights: Array
    residuals: Array
    arms: Array
    gradient: Array | float = 0.0

    @classmethod
    def of_weighted_sum(
        cls, problem: RowProblem, value: float, weights: Array, residuals: Array, arms: Array
    ) -> "Estimate":
        """Return an estimate Σ wᵢyᵢ that equals `value`, with the influence wᵢ times the residual.

        The arrays have shape (n,), and `arms` numbers each row's side of the comparison. Under CR2
        the residuals are first adjusted for their cluster's leverage.
        """
        influence = influence_of_sum(problem, weights, residuals, arms)
        return cls(value, influence, weights, residuals, arms)

    @classmethod
    def of_mean(cls, values: Array, target: Array, arms: Array) -> "Estimate":
        """Return the mean Σ tᵢvᵢ of `values` (n,), with the influence tᵢ(vᵢ − mean).

        The weights t = `target` sum to 1, and `arms` numbers each row's side of the comparison.
        """
        mean = float(target @ values)
        return cls(mean, target * (values - mean), target, values - mean, arms)

    @classmethod
    def of_model(cls, value: float, direct: Array, gradient: Array) -> "Estimate":
        """Return the estimate of a function of a fitted model.

        `direct` (n,) is each row's influence with the parameters held fixed, and `gradient` (k,) is
        the derivative in them. Outcomes enter only through the fit, so the outcome weights, the
        residuals and the arms are all 0.
        """
        zeros = np.broadcast_to(0, len(direct))
        return cls(value, direct, zeros, zeros, zeros, gradient)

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
        """Add the mean Σ tᵢvᵢ of `values` (n,), under the weights t = `target` that sum to 1.

        The influence gains tᵢ(vᵢ − mean). The values are functions of the covariates, such as
        predictions, so the weights on the outcomes do not change.
        """
        mean = float(target @ values)
        influence = self.influence + target * (values - mean)
        return replace(self, value=self.value + mean, influence=influence)

    def times(self, factor: float, value: float | None = None) -> "Estimate":
        """Return the estimate times `factor`, or a smooth function of it by the delta method.

        For a function, `factor` is its derivative at the estimate, and `value` is its value there.

        Everything that measures the error to first order is multiplied by `factor`: the rows'
        contributions to the error (`influence`, (n,)), their outcomes' coefficients in the estimate
        Σ wᵢyᵢ (`weights`, (n,)), and the derivatives in any fitted model's parameters (`gradient`).
        """
        return replace(
            self,
            value=factor * self.value if value is None else value,
            influence=factor * self.influence,
            weights=factor * self.weights,
            gradient=factor * self.gradient,
        )

    def __add__(self, other: "Estimate") -> "Estimate":
        """Return the sum of two estimates from the same n rows, with what its variance needs.

        Three parts are linear in the estimate, and so add: the rows' contributions to its error
        (`influence`), their outcomes' coefficients in Σ wᵢyᵢ (`weights`), and its derivatives in
        any fitted model's parameters (`gradient`). Both estimates must have the same `arms`, each
        row's side of the comparison, such as treated or control.

        The outcome's `residuals` (n,) do not add. They serve only to estimate the errors' variance
        and kurtosis when few rows carry the weight.
        """
        # Each estimate may come from its own regression. A row keeps its residual from the one in
        # which it weighs more.
        weighs_more_here = np.abs(self.weights) >= np.abs(other.weights)
        return Estimate(
            value=self.value + other.value,
            influence=self.influence + other.influence,
            weights=self.weights + other.weights,
            residuals=np.where(weighs_more_here, self.residuals, other.residuals),
            arms=self.arms,
            gradient=self.gradient + other.gradient,
        )

    def __sub__(self, other: "Estimate") -> "Estimate":
        return self + other.times(-1.0)

    def over(self, divisor: "Estimate") -> "Estimate":
        """Return the ratio R = a / b of this estimate a to the `divisor` b, by the delta method.

        To first order the ratio's error is (error of a − R · error of b) / b. That rule applies to
        `influence` (n,), each row's contribution to the error, and to `gradient`, the derivatives
        in any fitted model's parameters. The two estimates must come from the same rows.

        The `weights` w (n,) of a = Σ wᵢyᵢ serve to count the effective rows behind an estimate, and
        the ratio takes w / b, with b as if known.
        """
        ratio = self.value / divisor.value
        return replace(
            self,
            value=ratio,
            influence=(self.influence - ratio * divisor.influence) / divisor.value,
            weights=self.weights / divisor.value,
            gradient=(self.gradient - ratio * divisor.gradient) / divisor.value,
        )


def with_covariance(problem: RowProblem, estimates: list[Estimate]) -> Estimates:
    """Return the estimates with their joint covariance, under the fit's clusters or lags."""
    return ErrorOfSums(problem, estimates).estimates(np.array([each.value for each in estimates]))
