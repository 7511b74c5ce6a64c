"""The curvature K and the score's variance V at a fit, and the covariance that they give."""

from dataclasses import dataclass

import numpy as np

from .._typing import Array
from ..estimation.design import ALIASED
from ..estimation.options import FitOptions
from ..estimation.problem import Fit, Problem

# A slope whose entry of K^-1 is this many times what collinearity explains may rest on rows that
# the fit predicts perfectly. Ordinary fits stay below 1e3, and separated ones stop above 1e6.
UNBOUNDED = 1e5


@dataclass(frozen=True, eq=False)
class Sandwich:
    """Means over rows, on a fit's columns and then its cutpoints.

    `unbounded` and `aliased` flag the fit's columns whose slopes the data do not determine.
    """

    gradient: Array
    inverse: Array
    variance: Array
    unbounded: Array
    aliased: Array

    def project(self, rows: Array) -> tuple[Array, Array, Array]:
        """Return C K^-1 C', C K^-1 V K^-1 C' and C K^-1 gradient, for C on the first columns."""
        solved = rows @ self.inverse[: rows.shape[1]]
        return (
            solved[:, : rows.shape[1]] @ rows.T,
            solved @ self.variance @ solved.T,
            solved @ self.gradient,
        )

    def slope_covariance(self, nobs: float) -> Array:
        solved = self.inverse[: len(self.unbounded)]
        covariance = solved @ self.variance @ solved.T / nobs
        undetermined = self.unbounded | self.aliased
        covariance[undetermined] = covariance[:, undetermined] = np.nan
        return (covariance + covariance.T) / 2


def dispersion(problem: Problem, options: FitOptions, n_columns: int, loss: float) -> float:
    """Return a fit's error variance: 1, except in the linear model."""
    if not problem.squared:
        return 1.0
    residual_df = max(problem.nobs - n_columns - 1, 1)
    return options.scale or max(2 * loss * problem.nobs / residual_df, 1e-300)


def small_sample_factor(problem: Problem, options: FitOptions, n_parameters: int) -> float:
    n = problem.nobs
    if options.cov_type == "HC0":
        return 1.0
    if n <= n_parameters:
        raise ValueError(
            f"cov_type={options.cov_type!r} needs more rows than the {n_parameters} slopes and "
            f"cutpoints, and there are {n:g}. Use fewer thresholds or columns."
        )
    if options.groups is None:
        return n / (n - n_parameters)
    clusters = int(options.groups.max()) + 1
    return clusters / (clusters - 1) * (n - 1) / (n - n_parameters)


def variance_factor(problem: Problem, options: FitOptions, n_columns: int, scale: float) -> float:
    """Return what turns the kernels' V into the score's variance, given the error variance."""
    if options.cov_type == "nonrobust":
        return scale
    return small_sample_factor(problem, options, n_columns + len(problem.threshold_weights))


def score_factors(problem: Problem, options: FitOptions) -> Array:
    """Return what multiplies each row's score, so that the outer products sum to V."""
    if problem.repeated and options.groups is None:
        return np.sqrt(problem.weights)
    return problem.weights * np.sqrt(problem.nobs)


def make_sandwich(problem: Problem, options: FitOptions, fit: Fit, scale: float) -> Sandwich:
    """Evaluate K and V at `fit`, given the error variance `scale`."""
    at = fit.columns, fit.slopes, fit.cutpoints
    if options.cov_type == "nonrobust":
        gradient, curvature, variance = problem.likelihood().model_information(*at)
    else:
        gradient, curvature, variance = problem.likelihood().robust_information(
            *at, score_factors(problem, options), options.groups
        )
    variance *= variance_factor(problem, options, len(fit.columns), scale)
    inverse = guarded_inverse(curvature)
    inflation = np.abs(inverse.diagonal()[: len(fit.columns)])
    unbounded = aliased = inflation > UNBOUNDED
    if fit.separated:
        unbounded, aliased = np.ones_like(aliased), np.zeros_like(aliased)
    elif unbounded.any():
        collinearity = np.abs(guarded_inverse(problem.design.correlations(fit.columns)).diagonal())
        aliased = collinearity > 30 / ALIASED
        # An outlier or a very good fit flattens K too, but then Newton's method has arrived.
        drifting = np.abs(inverse @ gradient)[: len(aliased)] > 1e-4 * np.abs(fit.slopes)
        flat = inflation / collinearity
        unbounded = ((flat > UNBOUNDED) & drifting | (flat > 1e14)) & ~aliased
    return Sandwich(gradient, inverse, variance, unbounded, aliased)


def guarded_inverse(matrix: Array) -> Array:
    """Invert a semidefinite matrix in place of failing: a null direction comes out huge."""
    return np.linalg.inv(matrix + np.diag(1e-15 * matrix.diagonal() + 1e-20))
