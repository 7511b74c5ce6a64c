"""What two fits, with and without a constraint, say against it. The fits may be stacked."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from .._support.tolerances import LAST_DIGIT, TINY
from .._support.typing import Array
from ..covariance.sandwich import Sandwich
from ..estimation.fit import guarded_inverse


@dataclass(frozen=True, eq=False)
class Evidence:
    """The quantities of which the likelihood's tests of Cβ = t are made.

    For a stack of m hypotheses, every array has a leading axis of length m.

    Attributes
    ----------
    nobs : float
    dispersion : float or ndarray
        The error variance in a linear model, and otherwise 1.
    gain : float or ndarray
        The constrained fit's mean loss less the free fit's.
    gap : ndarray of shape (r,)
        Cβ̂ − t at the free fit.
    free : Sandwich
        The sandwich at the free fit.
    null : callable
        Returns the sandwich at the constrained fit, which only the score tests need.
    """

    nobs: float
    dispersion: Any
    gain: Any
    gap: Array
    free: Sandwich
    null: Callable[[], Sandwich]

    def mixture_weights(self, sandwich: Sandwich) -> Array:
        """Return the weights λ (r,) of a test's null distribution Σ λⱼ χ²(1), in decreasing order.

        This is the limit of the likelihood ratio for r restrictions Cβ = t, and of the Wald and
        score statistics that use the Hessian K as their metric. With V for the score's variance,
        the `sandwich` holds the (r, r) matrices `bread` = CK⁻¹C' and `covariance` = CK⁻¹VK⁻¹C'. The
        weights are the eigenvalues of bread⁻¹ covariance / φ, where the `dispersion` φ is the error
        variance of a linear model, and otherwise 1. A correct likelihood makes them all 1.

        `gap` is Cβ̂ − t, and only tells r here. A stack of m tests with r = 1 gives (m, 1).
        """
        if self.gap.shape[-1] == 1:
            ratios = sandwich.covariance[..., 0] / sandwich.bread[..., 0]
        else:
            ratios = np.maximum(relative_eigen(sandwich.covariance, sandwich.bread)[0][::-1], 0)
        return ratios / np.asarray(self.dispersion)[..., None]


def quadratic_form(vector: Array, matrix: Array) -> Any:
    """Return v'M⁻¹v for v (r,) and M (r, r). If r is 1, both may have leading axes of a stack."""
    if vector.shape[-1] == 1:
        return vector[..., 0] ** 2 / np.maximum(matrix[..., 0, 0], TINY)
    return vector @ guarded_inverse(matrix) @ vector


def relative_eigen(matrix: Array, metric: Array) -> tuple[Array, Array]:
    """Solve the generalized eigenproblem A v = λ B v, for A = `matrix` and B = `metric`.

    Both are symmetric, (r, r). The result is the λ (r,) in increasing order, and the v as columns
    (r, r), with v'Bv = 1. B's eigenvalues are kept above rounding error, so it may be near
    singular.
    """
    values, vectors = linalg.eigh(metric, check_finite=False)
    whiten = vectors / np.sqrt(np.maximum(values, LAST_DIGIT * values.max() + TINY))
    values, vectors = linalg.eigh(whiten.T @ matrix @ whiten, check_finite=False)
    return values, whiten @ vectors
