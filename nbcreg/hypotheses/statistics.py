"""The five statistics and their null laws, for one pair of fits or for a stack of pairs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from .._support.tolerances import LAST_DIGIT, TINY
from .._support.typing import Array
from ..covariance.sandwich import Sandwich
from ..estimation.fit import guarded_inverse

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


def quadratic_form(vector: Array, matrix: Array) -> Any:
    if vector.shape[-1] == 1:
        return vector[..., 0] ** 2 / np.maximum(matrix[..., 0, 0], TINY)
    return vector @ guarded_inverse(matrix) @ vector


def relative_eigen(matrix: Array, metric: Array) -> tuple[Array, Array]:
    """Solve matrix v = value metric v with v' metric v = 1, even if rounding hurts `metric`."""
    values, vectors = linalg.eigh(metric, check_finite=False)
    whiten = vectors / np.sqrt(np.maximum(values, LAST_DIGIT * values.max() + TINY))
    values, vectors = linalg.eigh(whiten.T @ matrix @ whiten, check_finite=False)
    return values, whiten @ vectors
