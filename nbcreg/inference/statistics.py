"""The five statistics and their null laws, for one pair of fits or for a stack of pairs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from .._support.typing import Array
from ..covariance.sandwich import Sandwich
from ..estimation.fit import guarded_inverse
from ..estimation.problem import Problem

METHODS = ("lr", "score", "wald", "wald_godambe", "score_godambe")


@dataclass(frozen=True, eq=False)
class Evidence:
    """What a constraint costs: `gain` in the loss, and `gap`, C b - t at the free fit.

    `null` makes the sandwich at the constrained fit, which only the score tests need.
    """

    nobs: float
    dispersion: Any
    gain: Any
    gap: Array
    free: Sandwich
    null: Callable[[], Sandwich]

    def statistic(self, method: str) -> Any:
        """The likelihood ratio is signed: two fits that selected differently can cross."""
        if method == "wald_godambe":
            return self.nobs * quadratic_form(self.gap, self.free.covariance)
        if method == "score_godambe":
            return self.nobs * quadratic_form(self.null().step, self.null().covariance)
        if method == "wald":
            return self.nobs * quadratic_form(self.gap, self.free.bread) / self.dispersion
        return (
            self.nobs * (2 * self.gain if method == "lr" else self.null().score) / self.dispersion
        )

    def weights(self, method: str, sandwich: Sandwich) -> Array:
        """Return those of the null law's chi2(1) terms: the eigenvalues of Psi^-1 T, or ones."""
        if method.endswith("godambe"):
            return np.ones(self.gap.shape)
        if self.gap.shape[-1] == 1:
            ratios = sandwich.covariance[..., 0] / sandwich.bread[..., 0]
        else:
            ratios = np.maximum(relative_eigen(sandwich.covariance, sandwich.bread)[0][::-1], 0)
        return ratios / np.asarray(self.dispersion)[..., None]


def fitting_factor(problem: Problem, n_columns: Any, columns: Array, directions: Array) -> Any:
    """Return how much V understates a test's variance, as its controls were fitted."""
    # The paper's own tests, and the unpenalized ones, are left as they are.
    corrected = problem.options.bias_correction and problem.covariance.model_based
    if not (problem.options.selects_twice or corrected):
        return 1.0
    factor = 1.0 if problem.likelihood.has_dispersion else 1 / problem.residual_share(n_columns)
    return problem.covariance.fitting_factor(factor, columns, directions)


def quadratic_form(vector: Array, matrix: Array) -> Any:
    if vector.shape[-1] == 1:
        return vector[..., 0] ** 2 / np.maximum(matrix[..., 0, 0], 1e-300)
    return vector @ guarded_inverse(matrix) @ vector


def relative_eigen(matrix: Array, metric: Array) -> tuple[Array, Array]:
    """Solve matrix v = value metric v with v' metric v = 1, even if rounding hurts `metric`."""
    values, vectors = linalg.eigh(metric, check_finite=False)
    whiten = vectors / np.sqrt(np.maximum(values, 1e-15 * values.max() + 1e-300))
    values, vectors = linalg.eigh(whiten.T @ matrix @ whiten, check_finite=False)
    return values, whiten @ vectors
