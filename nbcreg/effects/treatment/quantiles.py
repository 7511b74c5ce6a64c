"""An arm's quantile, from its adjusted distribution function. No density is estimated."""

import math
from dataclasses import dataclass

import numpy as np

from ..._support.tolerances import ROUNDING
from ..._support.typing import Array
from ...covariance.few_rows import kish_rows
from ...covariance.null_distributions import critical
from ..arm_limits import OrderStatistics, StepCdf, TiedQuantile
from ..estimands import Probability
from ..estimate import Estimate, with_covariance
from .estimator import Estimator

# The slope of the quantile function is taken across the interval of this level.
SLOPE_LEVEL = 0.05
# The normal approximation needs this many effective rows on each side of a quantile.
_LEAST_ROWS_BEYOND = 15


@dataclass(frozen=True, eq=False)
class ArmQuantile:
    """A quantile in one arm.

    Attributes
    ----------
    estimate : Estimate
        The quantile, with the influence function that holds for a continuous response.
    cdf_estimate : Estimate
        The distribution function at the quantile.
    by_ties, by_ranks : ArmLimits
        Limits that hold at a mass point, and limits that hold with few rows.
    is_tied : bool
        Whether a mass point lies so near that the response is not continuous there.
    is_extreme : bool
        Whether few rows lie on one side of the quantile.
    """

    estimate: Estimate
    cdf_estimate: Estimate
    by_ties: TiedQuantile
    by_ranks: OrderStatistics
    is_tied: bool
    is_extreme: bool


class ArmQuantiles:
    """The quantiles of the response in an estimator's arms."""

    def __init__(self, estimator: Estimator) -> None:
        self._estimator = estimator
        self._response = estimator.sample.response
        self._order = np.argsort(self._response)

    def _distribution(self, weights: Array) -> StepCdf:
        """Return the response's distribution function Σ wᵢ1{yᵢ ≤ c} / Σ wᵢ, for (n,) weights."""
        return StepCdf.of_weights(self._response[self._order], weights[self._order])

    def estimate(self, probability: float, arm: int, treated: int, group: int) -> ArmQuantile:
        """Estimate the potential outcome's quantile at the `probability` p, for a quantile effect.

        It is the response's quantile were all target rows in `arm`. The target rows are those of
        the `group` of by=, or for the effect on the treated those of them in the arm `treated`. No
        density is estimated:

        1. The pilot c is the quantile of the arm's rows under their sampling weights, times any
           inverse-propensity weights.
        2. The estimator's covariate-adjusted mean of 1{y ≤ c}, `cdf`, estimates F(c) with a
           standard error s. It is Σ wᵢ1{yᵢ ≤ c} plus an offset from the outcome model. The same
           weights and offset give the distribution function F̂ near c.
        3. The estimate is F̂⁻¹(p). Its influence function is that of F̂(c), times minus the slope
           [F̂⁻¹(p + zs) − F̂⁻¹(p − zs)] / 2zs, for the normal critical value z at `SLOPE_LEVEL`.

        The result holds that estimate and `cdf`, and two fallback intervals for when the delta
        method fails. `by_ties` maps the normal interval for F(c) through F̂⁻¹. It serves if one
        value between the slope's two ends has more probability than zs (`is_tied`). `by_ranks` is a
        pair of order statistics, for when few effective rows lie beyond the quantile
        (`is_extreme`).
        """
        estimator = self._estimator
        problem = estimator.sample.problem
        pilot_weights = estimator.arm_weights(arm, treated) * estimator.sample.groups[group]
        pilot = self._distribution(pilot_weights).quantile(probability)
        at_pilot = Probability(pilot)  # The estimand P(y ≤ c).
        is_below = at_pilot.observed(self._response)
        cdf = estimator.mean(is_below, at_pilot, arm, treated, group)
        n_rows = kish_rows(cdf.weights, problem.rows.counts)
        is_extreme = n_rows * min(probability, 1 - probability) < _LEAST_ROWS_BEYOND

        # Inverting F̂ at p is inverting its weighted sum at p less the offset. That `level` can fall
        # outside [0, 1], hence the absolute value and the clip below.
        level = probability - (cdf.value - cdf.weights @ is_below)
        distribution = self._distribution(cdf.weights)
        binomial_error = math.sqrt(abs(level * (1 - level)) / n_rows)
        cdf_error = float(with_covariance(problem, [cdf]).standard_errors[0])
        if not cdf_error > ROUNDING:  # At the top value, every row is at most the pilot.
            cdf_error = binomial_error
        # Under clusters or lags, the effective rows are divided by the design effect.
        if not problem.covariance.independent_rows and cdf_error > binomial_error:
            n_rows *= (binomial_error / cdf_error) ** 2

        margin = float(critical(SLOPE_LEVEL, np.inf)) * cdf_error
        ends = np.clip(level + np.array([-margin, margin]), 0, 1)
        low, high = distribution.quantile(ends)
        slope = (high - low) / max(np.ptp(ends), ROUNDING)
        return ArmQuantile(
            estimate=cdf.times(factor=-slope, value=float(distribution.quantile(level))),
            cdf_estimate=cdf,
            by_ties=TiedQuantile(distribution, level, cdf_error),
            by_ranks=OrderStatistics(distribution, level, n_rows=max(int(n_rows + ROUNDING), 1)),
            is_tied=distribution.largest_mass_point(low, high) > margin,
            is_extreme=is_extreme,
        )
