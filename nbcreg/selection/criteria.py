"""Information criteria, n * loss + cost * columns, and when they end a path."""

import math

import numpy as np

from .._support.tolerances import NEGLIGIBLE, TINY
from .._support.typing import Array
from ..estimation.fit import Fit
from ..estimation.problem import Problem

# A path that is not exhaustive stops this many columns past the criterion's minimum. The design
# "ten" of benchmarks/calibration.py, correlated slopes of alternating sign, needs over half of it.
COLUMNS_PAST_MINIMUM = 24
# No term enters that leaves less than this share of the degrees of freedom.
LEAST_RESIDUAL_SHARE = 0.25
# Keeps the cost finite at a fit that has used up the rows.
_FLOOR_OF_SHARE = 1e-3


def column_cost(criterion: str, nobs: float, n_columns: int) -> float:
    """Return a column's cost, before any scaling by the variance of the score."""
    log_n, log_p = math.log(nobs), math.log(max(n_columns, 1))
    if criterion == "gic":
        return max(log_n, math.log(max(log_n, 1)) * log_p)
    if criterion == "bic":
        return log_n
    # Cross-validation chooses for itself; its lenient cost only sets how far the path goes.
    return 0.5 * (log_n + log_p) if criterion == "calibrated" else 1.0


def cost_rate(problem: Problem, fit: Fit, calibrated: bool = True) -> float:
    """Return what multiplies a column's cost at a fit, with the rows' design effects."""
    loss = problem.loss_at(fit)
    share = max(problem.residual_share(len(fit.columns)), _FLOOR_OF_SHARE)
    rate = problem.likelihood.column_rate(loss, fit, share, calibrated)
    if calibrated:
        rate *= problem.nobs / problem.design.effective_nobs
        rate *= problem.covariance.response_inflation(lambda: loss.row_derivatives()[0])
    return float(rate)


class Criterion:
    """Follows a path and keeps its best fit.

    A calibrated cost, and any cost in a linear model of unknown variance, is multiplied by the
    variance of a null column's score over its curvature. That ratio falls as the fit improves,
    so it is taken at the best fit so far, which another must beat at the mean of their two rates.
    """

    def __init__(self, problem: Problem, null: Fit) -> None:
        self._problem, name = problem, problem.options.criterion
        self._calibrated = name in ("calibrated", "cv")
        self._base = column_cost(name, problem.nobs, problem.n_candidates)
        self._null_size = problem.size(null)
        self.loss_floor, self.best = 0.0, null
        self._cost: float | None = None

    @property
    def cost(self) -> float:
        """Of a column, at the best fit. It takes a pass over the rows, so it waits until needed."""
        if self._cost is None:
            self._cost = self._cost_at(self.best)
        return self._cost

    def _ceiling(self, fit: Fit) -> float:
        """A bound on the cost there, which a score whose variance equals its curvature reaches."""
        problem = self._problem
        if not problem.covariance.independent_rows or not problem.likelihood.has_unit_rate:
            return math.inf
        share = problem.residual_share(max(len(fit.columns), len(self.best.columns)))
        return self._base * max(problem.nobs / problem.design.effective_nobs, 1) / share

    def _cost_at(self, fit: Fit) -> float:
        return max(self._base * cost_rate(self._problem, fit, self._calibrated), NEGLIGIBLE)

    def value(self, fit: Fit) -> float:
        return self._problem.nobs * fit.loss + self.cost * self._problem.size(fit)

    def values(self, fits: list[Fit]) -> Array:
        return np.array([self.value(fit) for fit in fits])

    def consider(self, fit: Fit) -> None:
        gain = self._problem.nobs * (self.best.loss - fit.loss)
        added = self._problem.size(fit) - self._problem.size(self.best)
        if gain > max(added, 1) * self._ceiling(fit):
            self.best, self._cost = fit, None
            return
        # The ratio falls no faster than the loss, which rules out most fits without a pass.
        # A quadratic approximation to the loss can fall below 0, if only by rounding.
        loss_ratio = min(max(fit.loss, 0) / max(self.best.loss, TINY), 1)
        if gain <= added * self.cost * math.sqrt(loss_ratio):
            return
        cost = self._cost_at(fit)
        # A separated fit's ratio is 0, which must not make its columns free.
        if gain > added * (self.cost if fit.separated else math.sqrt(cost * self.cost)):
            self.best, self._cost = fit, cost

    def most_columns(self, exhaustive: bool) -> int:
        """Return how many penalized columns a later model may have and still matter."""
        # No loss is below the floor, so beyond this the columns' cost alone exceeds the best.
        left = self._problem.nobs * max(self.best.loss - self.loss_floor, 0)
        chosen = self._problem.size(self.best) - self._null_size
        spare = math.inf if exhaustive else max(COLUMNS_PAST_MINIMUM, chosen // 2)
        if self._cost is not None or left / self._ceiling(self.best) < spare:
            spare = min(spare, left / self.cost)
        room = self._problem.nobs - self._problem.design.n_absorbed - self._null_size
        return int(min(chosen + spare, room / 2))
