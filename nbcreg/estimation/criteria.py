"""Information criteria, n * loss + cost * columns, and when they end a path."""

import math

import numpy as np

from .._typing import Array
from .options import FitOptions
from .problem import Fit, Problem

# A path that is not bound to be exhaustive ends this many columns past its best model. Half
# as many missed ten correlated slopes of alternating sign in one sample of twenty.
PATIENCE = 24


def column_cost(criterion: str, nobs: float, n_columns: int) -> float:
    """Return a column's cost, before any scaling by the variance of the score."""
    log_n, log_p = math.log(nobs), math.log(max(n_columns, 1))
    if criterion == "gic":
        return max(log_n, math.log(max(log_n, 1)) * log_p)
    if criterion == "bic":
        return log_n
    # Cross-validation chooses for itself; its lenient cost only sets how far the path goes.
    return 0.5 * (log_n + log_p) if criterion == "calibrated" else 1.0


class Criterion:
    """Follows a path and keeps its best fit.

    A calibrated cost, and any cost in a linear model of unknown variance, is multiplied by the
    variance of a null column's score over its curvature. That ratio falls as the fit improves,
    so it is taken at the best fit so far, which another must beat at the mean of their two rates.
    """

    def __init__(self, problem: Problem, options: FitOptions, null: Fit) -> None:
        self._problem, self._options = problem, options
        self._calibrated = options.criterion in ("calibrated", "cv")
        self._base = column_cost(options.criterion, problem.nobs, problem.design.n_usable)
        self._likelihood = problem.likelihood()
        self._null_size = len(null.columns)
        self.loss_floor = 0.0
        self.best, self.cost = null, self._cost_at(null)

    def _cost_at(self, fit: Fit) -> float:
        problem, ratio = self._problem, 1.0
        residual_share = max(1 - (len(fit.columns) + 1) / problem.nobs, 1e-3)
        if problem.squared:
            ratio = self._options.scale or 2 * fit.loss / residual_share
        elif self._calibrated:
            ratio = self._likelihood.score_ratio(fit.columns, fit.slopes, fit.cutpoints)
            ratio /= residual_share
        if self._calibrated:
            ratio *= problem.nobs / problem.effective_nobs * self._cluster_inflation(fit)
        return max(self._base * ratio, 1e-12)

    def _cluster_inflation(self, fit: Fit) -> float:
        problem, size = self._problem, len(fit.columns)
        if problem.clustering is None:
            return 1.0
        at = fit.columns, fit.slopes, fit.cutpoints
        factor = np.sqrt(problem.weights / problem.nobs) if problem.repeated else problem.weights
        together = self._likelihood.robust_information(*at, problem.weights, self._options.groups)
        apart = self._likelihood.robust_information(*at, factor, None)
        # The cutpoints' block sums to the variance of the rows' scores in the index.
        effect = together[2][size:, size:].sum() / max(apart[2][size:, size:].sum(), 1e-300)
        return float(problem.clustering.inflation(effect)[problem.design.usable].mean())

    def value(self, fit: Fit) -> float:
        return self._problem.nobs * fit.loss + self.cost * len(fit.columns)

    def values(self, fits: list[Fit]) -> Array:
        return np.array([self.value(fit) for fit in fits])

    def consider(self, fit: Fit) -> None:
        gain = self._problem.nobs * (self.best.loss - fit.loss)
        added = len(fit.columns) - len(self.best.columns)
        # The ratio falls no faster than the loss, which rules out most fits without a pass.
        if gain <= added * self.cost * math.sqrt(min(fit.loss / max(self.best.loss, 1e-300), 1)):
            return
        cost = self._cost_at(fit)
        # A separated fit's ratio is 0, which must not make its columns free.
        if gain > added * (self.cost if fit.separated else math.sqrt(cost * self.cost)):
            self.best, self.cost = fit, cost

    def most_columns(self, exhaustive: bool) -> int:
        """Return how many penalized columns a later model may have and still matter."""
        # No loss is below the floor, so beyond this the columns' cost alone exceeds the best.
        spare = self._problem.nobs * (self.best.loss - self.loss_floor) / self.cost
        chosen = len(self.best.columns) - self._null_size
        if self._calibrated or self._problem.squared or not exhaustive:
            spare = min(spare, max(PATIENCE, chosen // 2))
        return int(min(chosen + spare, (self._problem.nobs - self._null_size) / 2))
