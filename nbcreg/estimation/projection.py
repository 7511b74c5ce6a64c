"""Weighted least squares on a few dense columns, beside any absorbed effects."""

import numpy as np

from .._support.tolerances import ROUNDING, TINY
from .._support.typing import Array
from .absorption import Absorption

# A combination of slopes is not identified if this share of it lies along directions with no
# variation. Rounding leaves far less there, and a true gap far more.
_LEAST_UNIDENTIFIED_SHARE = 1e-4


def deviations(columns: Array, weights: Array) -> Array:
    """Return the columns' weighted standard deviations, with inf for a constant column.

    The columns have shape (n, k), and the (n,) weights sum to 1. Dividing by inf turns a constant
    into 0. A constant is told by its range, since rounding may leave its deviation above 0.
    """
    deviation = np.sqrt(weights @ (columns - weights @ columns) ** 2)
    return np.where(np.ptp(columns, axis=0) > 0, deviation, np.inf)


def standardized(columns: Array, weights: Array) -> Array:
    """Return the columns with weighted mean 0 and variance 1. A constant column becomes 0."""
    return (columns - weights @ columns) / deviations(columns, weights)


class Projection:
    """Weighted least squares on some columns and any absorbed effects, for many responses.

    With weights W that sum to 1, and X the columns less their absorbed effects, the slopes are
    b = (X'WX + Λ)⁻X'Wy, where Λ is a diagonal ridge penalty. The columns are whitened once, B = XA
    with A'(X'WX + Λ)A = I, so that each response then costs a few products with B. Collinear
    columns get the solution of least length. A response has shape (n,) or (n, m).

    Parameters
    ----------
    x : ndarray of shape (n, k)
        Columns of about unit variance. No intercept is added.
    weights : ndarray of shape (n,), optional
        The rows' weights, on any scale. They are equal by default.
    absorption : Absorption, optional
        The factors whose effects are fitted beside the columns.
    tolerance : float
        A direction of the columns with a smaller share of the variance is left out.
    ridge : ndarray of shape (k,), optional
        The diagonal of Λ.

    Attributes
    ----------
    weights : ndarray of shape (n,)
        The weights, scaled to sum to 1.
    within : ndarray of shape (n, k)
        The columns X.
    whitening : ndarray of shape (k, rank)
        The matrix A.
    basis : ndarray of shape (n, rank)
        The whitened columns B.
    """

    def __init__(
        self,
        x: Array,
        weights: Array | None = None,
        absorption: Absorption | None = None,
        *,
        tolerance: float = ROUNDING,
        ridge: Array | None = None,
    ) -> None:
        """Whiten the (n, k) columns `x`, so that regressing a response on them takes two products.

        Let X be `x` less its absorbed effects, W the weights and Λ the diagonal `ridge`. From the
        eigendecomposition X'WX + Λ = UEU', the whitening is A = UE^(-1/2) and the basis is XA. An
        eigenvalue below `tolerance` times the largest marks a collinear direction, which is left
        out.
        """
        self.weights = np.full(len(x), 1 / len(x)) if weights is None else weights / weights.sum()
        self.absorption = absorption
        self.within = self._demeaned(x)
        gram = (self.within.T * self.weights) @ self.within
        if ridge is not None:
            gram = gram + np.diag(ridge)
        variances, directions = np.linalg.eigh(gram)
        # The columns had about unit variance. Comparing with at least 1 therefore drops them all if
        # the effects explain them all.
        varies = variances > tolerance * variances.max(initial=1)
        self._null_directions = directions[:, ~varies]
        self.whitening = directions[:, varies] / np.sqrt(variances[varies])
        self.basis = self.within @ self.whitening

    @property
    def rank(self) -> int:
        """The number of independent columns, given the absorbed effects."""
        return self.basis.shape[1]

    def identifies(self, combination: Array) -> bool:
        """Return whether the rows determine `combination @ slopes`, for a (k,) combination.

        They do if it is orthogonal, up to rounding, to the null space of the columns' Gram matrix.
        """
        unidentified = np.linalg.norm(combination @ self._null_directions)
        return bool(unidentified < _LEAST_UNIDENTIFIED_SHARE * np.linalg.norm(combination))

    def coordinates(self, within: Array) -> Array:
        """Return B'Wy, the slopes of a response y on the whitened columns B, with the weights W.

        `within` is y less its absorbed effects, of shape (n,) or (n, m).
        """
        return ((within.T * self.weights) @ self.basis).T

    def slopes(self, response: Array) -> Array:
        """Return the weighted least-squares slopes of a response, of shape (k,) or (k, m).

        They are its slopes on the whitened columns XA, multiplied by the whitening matrix A.
        """
        return self.whitening @ self.coordinates(self.without_effects(response))

    def residuals(self, response: Array) -> Array:
        """Return a response less its fit by the columns and the absorbed effects."""
        within = self.without_effects(response)
        return within - self.basis @ self.coordinates(within)

    def without_effects(self, response: Array) -> Array:
        """Return a response's residuals on the absorbed fixed effects: its within transformation.

        The response has shape (n,) or (n, m), in any units, and so has the result. The effects are
        fitted by least squares with the rows' `weights`. Regressing the result on the columns' own
        residuals gives the slopes of the joint fit (Frisch-Waugh-Lovell).
        """
        if self.absorption is None or not response.size:
            return response
        # The iterative solver's tolerance is absolute, so each response is scaled to unit variance
        # and back. A constant one is scaled by its value.
        size = np.where(np.ptp(response, axis=0), np.std(response, axis=0), abs(response[0]) + TINY)
        return self._demeaned(response / size) * size

    def _demeaned(self, x: Array) -> Array:
        """Return the weighted residuals of `x`, (n,) or (n, k), on any absorbed fixed effects."""
        if self.absorption is None or not x.size:
            return x
        x = np.array(x, float, order="F")
        self.absorption.demean(x.reshape(len(x), -1, order="F"), self.weights)
        return x
